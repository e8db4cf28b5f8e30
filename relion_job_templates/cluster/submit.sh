#!/bin/bash
# RELION's "Queue submit command", in place of sbatch. Options before the script go to sbatch.
#
# A job that is refused, cancelled while it waits or lost with its node runs no code of its own. So a second,
# tiny job follows it, and leaves the failure marker if there is none.
set -u
directory=$(dirname "${*: -1}")

if ! id=$(sbatch --parsable "$@"); then
    echo "relion-racer: Slurm refused the job. Check the queue name and the submission script." >>"$directory/run.err"
    touch "$directory/RELION_JOB_EXIT_FAILURE"
    exit 1
fi
id=${id%%;*}
echo "$id" >"$directory/slurm_job_id"
echo "Submitted batch job $id"

# The site may refuse a job without the user's account or partition. Only those are passed on: with any request for
# resources, the marker job would wait for a GPU or a whole node.
options=(--nodes=1 --ntasks=1 --cpus-per-task=1 --time=1 --mem=50M)
site='--(account|partition|qos|reservation|clusters|wckey)'
previous=
for word in "${@:1:$#-1}"; do
    [[ $word =~ ^($site(=|$)|-[ApqM]) || $previous =~ ^($site|-[ApqM])$ ]] && options+=("$word")
    previous=$word
done
sbatch "${options[@]}" --quiet --job-name=racer-marker --dependency="afterany:$id" \
    --chdir="$directory" --output=/dev/null --error=/dev/null <<END_OF_SCRIPT
#!/bin/bash
$(grep -E "^#SBATCH +(${site}[= ]|-[ApqM])" "${*: -1}")
# A later submission owns the directory if the id has changed.
[ "\$(cat slurm_job_id)" = "$id" ] || exit 0
compgen -G "RELION_JOB_EXIT_*" >/dev/null || touch RELION_JOB_EXIT_FAILURE
END_OF_SCRIPT
