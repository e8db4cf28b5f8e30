#!/bin/bash
# RELION's "Standard submission script" for one GPU node. Set the time and the memory to suit your cluster.
#SBATCH --job-name=XXXnameXXX
#SBATCH --partition=XXXqueueXXX
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=XXXthreadsXXX
#SBATCH --gres=gpu:1
#SBATCH --mem=8G
#SBATCH --time=2:00:00
#SBATCH --output=XXXoutfileXXX
#SBATCH --error=XXXerrfileXXX
#SBATCH --open-mode=append

export CUDA_DEVICE_ORDER=PCI_BUS_ID # as Slurm counts

# RELION waits for ever without a marker, so leave one if the job could not.
trap 'compgen -G "XXXnameXXX/RELION_JOB_EXIT_*" >/dev/null || touch "XXXnameXXX/RELION_JOB_EXIT_FAILURE"' EXIT
trap 'kill %1; wait; exit 1' TERM

# RELION replaces the whole line that holds the command, so nothing else may stand on it.
command=$(cat <<'END_OF_COMMAND'
XXXcommandXXX
END_OF_COMMAND
)
eval "exec env $command" &
wait $!
