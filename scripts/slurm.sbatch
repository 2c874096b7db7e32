#!/usr/bin/env bash
# sbatch scripts/slurm.sbatch job.toml [options of vpt-hpc run]
# Shortly before the time limit the run saves its progress, and the job queues itself again.
# Set the size with sbatch's own options, after asking `vpt-hpc plan`.
#
#   VPT_HPC  how to start vpt-hpc, such as "apptainer exec vpt-hpc.sif vpt-hpc"
#
#SBATCH --job-name=vpt-hpc
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

read -ra command <<<"${VPT_HPC:-.venv/bin/vpt-hpc}"
srun "${command[@]}" run "$@"
status=$?

stopped_with_progress_saved=75
if [ "$status" -eq "$stopped_with_progress_saved" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
