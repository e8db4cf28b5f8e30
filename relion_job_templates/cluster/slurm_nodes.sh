#!/bin/bash
# RELION's "Standard submission script" for several nodes. It needs the extra "mpi".
# An External job has no field for MPI, so set the nodes here. For GPUs add, for example, --gres=gpu:1.
#SBATCH --job-name=XXXnameXXX
#SBATCH --partition=XXXqueueXXX
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=XXXthreadsXXX
#SBATCH --mem=8G
#SBATCH --time=2:00:00
#SBATCH --output=XXXoutfileXXX
#SBATCH --error=XXXerrfileXXX
#SBATCH --open-mode=append

export CUDA_DEVICE_ORDER=PCI_BUS_ID # as Slurm counts

# "srun --mpi=list" shows what your Slurm offers.
launcher="srun --mpi=pmix --kill-on-bad-exit --cpus-per-task=XXXthreadsXXX"

# A rank that is killed cannot leave a marker, and RELION would wait for ever.
trap 'compgen -G "XXXnameXXX/RELION_JOB_EXIT_*" >/dev/null || touch "XXXnameXXX/RELION_JOB_EXIT_FAILURE"' EXIT
trap 'wait; exit 1' TERM

# Keep the command alone on its line: RELION replaces all of that line.
command=$(cat <<'END_OF_COMMAND'
XXXcommandXXX
END_OF_COMMAND
)
eval "exec $launcher $command" &
wait $!
