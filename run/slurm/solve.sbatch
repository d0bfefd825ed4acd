#!/usr/bin/env bash
# Usage: sbatch [SLURM OPTION...] run/slurm/solve.sbatch SCENARIO OUT [SOLVE OPTION...]
# A solve that may outlast its time limit: it writes a checkpoint 5 minutes before, and goes back into the queue.
#SBATCH --job-name=lambert-solve
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

if (($# < 2)); then
    echo "usage: sbatch solve.sbatch SCENARIO OUT [SOLVE OPTION...]" >&2
    exit 2
fi
# Slurm runs a copy of this file, so the checkout is known only as the folder that the job was submitted from.
PATH=${LAMBERT_VENV:-$SLURM_SUBMIT_DIR/.venv}/bin:$PATH

# SIGTERM means cancelled or preempted. Outlive it while the ranks write, and leave any requeueing to Slurm.
ended_by_slurm=
trap 'ended_by_slurm=1' TERM
trap : USR1

srun lambert-hpc solve "$1" --out "$2" --resume "${@:3}"
status=$?

if ((status == 75)) && [[ -z $ended_by_slurm ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < ${LAMBERT_MAX_RESTARTS:-20})); then
        scontrol requeue "$SLURM_JOB_ID" && exit 0
    fi
    echo "The job was not requeued. Submit it again to go on from the checkpoint in $2." >&2
fi
exit $status
