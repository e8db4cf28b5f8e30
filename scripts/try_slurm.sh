#!/bin/bash
# Run the Slurm templates through RELION's queue submission, on a private one-node Slurm that listens on loopback.
# Run as root, with Debian's slurm-wlm and relion, and with relion-racer and mpi4py on the PATH.
set -euo pipefail
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
trap 'kill $(cat "$work"/*.pid)' EXIT

export SLURM_CONF=$work/slurm.conf
host=$(hostname -s)
mkdir state spool
cat >slurm.conf <<END
ClusterName=racer
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
NodeName=$host NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=8000
PartitionName=gpu Nodes=ALL Default=YES State=UP
END
mungekey --keyfile munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
    --log-file="$work/munge.log" --seed-file="$work/munge.seed"
slurmctld
slurmd

relion-racer demo project >/dev/null
relion-racer templates templates
cd project
rm -r External
printf '\ndata_pipeline_general\n\n_rlnPipeLineJobCounter 1\n\n' >default_pipeline.star
# This Slurm has no GPU and one node.
sed -i '/#SBATCH --gres/d; s/--nodes=2/--nodes=1/; s/--ntasks-per-node=1/--ntasks-per-node=2/' ../templates/cluster/slurm_*.sh

await() {
    for _ in $(seq 900); do
        eval "$1" && return
        sleep 0.2
    done
    echo "Timed out, in $work: $1" >&2
    exit 1
}

number=0
# try WHAT TEMPLATE EXECUTABLE SBATCH_OPTION PHRASE_TO_CANCEL_AT MARKER
try() {
    job=External/job00$((++number))
    sed -e "s|^in_part .*|in_part particles.star|; s|^do_queue .*|do_queue Yes|; s|^nr_threads .*|nr_threads 1|" \
        -e "s|^qsubscript .*|qsubscript $work/templates/cluster/$2|; s|^fn_exe .*|fn_exe $3|" \
        -e "s|^qsub .*|qsub \"$work/templates/cluster/submit.sh $4\"|" \
        ../templates/relion3.1/centre_particles_job.star >job.star
    relion_pipeliner --addJobFromStar job.star >/dev/null
    timeout 240 relion_pipeliner --RunJobs "$job/" --sec_wait_after 0 >>pipeliner.log 2>&1 &
    if [ -n "$5" ]; then
        await "grep -qs '$5' $job/run.out $job/slurm_job_id"
        scancel "$(cat "$job/slurm_job_id")"
    fi
    wait $!
    await "[ -z \"\$(squeue -h)\" ]"
    [ "$(cd "$job" && echo RELION_JOB_EXIT_*)" = "RELION_JOB_EXIT_$6" ]
    echo "$1: $6"
}

try "One node" slurm_gpu.sh relion-racer "" "" SUCCESS
try "Cancelled while running" slurm_gpu.sh relion-racer "" Learning FAILURE
try "Cancelled while waiting" slurm_gpu.sh relion-racer --hold "[0-9]" FAILURE
try "A missing container engine" slurm_gpu.sh "$work/templates/cluster/in_container.sh" "" "" FAILURE
try "Two ranks" slurm_nodes.sh relion-racer "" "" SUCCESS
grep "Rank 1" "$job/run.out"
try "Two ranks, cancelled" slurm_nodes.sh relion-racer "" Learning FAILURE
