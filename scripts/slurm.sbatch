#!/usr/bin/env bash
# sbatch scripts/slurm.sbatch job.toml [options of vpt-hpc run]
# Shortly before the time limit the run saves its progress, and the job queues itself again.
# Set the size with sbatch's own options, after asking `vpt-hpc plan`.
#
#   VPT_HPC         how to start vpt-hpc, such as "apptainer exec vpt-hpc.sif vpt-hpc"
#   VPT_REQUEUES    how often the job may queue itself again (default: 20)
#   SLURM_MPI_TYPE  srun's --mpi (default: the site's, or else pmix, which suits Open MPI)
#
#SBATCH --job-name=vpt-hpc
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

if scontrol show config | grep -E '^MpiDefault *= *(none|\(null\))' >/dev/null; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi

# With KillOnBadExit, the first rank to end would have the others killed, and their status would
# hide its own. They get two minutes instead, so that a lost rank still ends the job.
read -ra command <<<"${VPT_HPC:-.venv/bin/vpt-hpc}"
srun --kill-on-bad-exit=0 --wait=120 "${command[@]}" run "$@"
status=$?

stopped_with_progress_saved=75
if [ "$status" -eq "$stopped_with_progress_saved" ]; then
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "${VPT_REQUEUES:-20}" ]; then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not queued again after ${SLURM_RESTART_COUNT:-0} restarts. If the runs solve no" \
            "points, raise --time. Submit the same command to go on." >&2
    fi
fi
exit "$status"
