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

# The site may refuse a job without the user's account or partition. Their requests for resources are overridden.
options=("${@:1:$#-1}" --nodes=1 --ntasks=1 --cpus-per-task=1 --time=1)
[[ " $*" == *" --mem-per-"* ]] || options+=(--mem=50M)
[[ " $*" == *" --gres"* ]] && options+=(--gres=none)
sbatch "${options[@]}" --quiet --job-name=racer-marker --dependency="afterany:$id" \
    --chdir="$directory" --output=/dev/null --error=/dev/null <<END_OF_SCRIPT
#!/bin/bash
$(grep -E '^#SBATCH +(--(account|partition|qos|reservation|clusters|wckey)[= ]|-[ApqM])' "${*: -1}")
# A later submission owns the directory if the id has changed.
[ "\$(cat slurm_job_id)" = "$id" ] || exit 0
compgen -G "RELION_JOB_EXIT_*" >/dev/null || touch RELION_JOB_EXIT_FAILURE
END_OF_SCRIPT
