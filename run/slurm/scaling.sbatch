#!/usr/bin/env bash
# Usage: sbatch [SLURM OPTION...] run/slurm/scaling.sbatch strong|weak POINTS OUT [BENCH OPTION...]
# A scaling sweep over 1, 2, 4, ... ranks up to the whole allocation, or over the counts listed in LAMBERT_RANKS.
# POINTS is the edge of the whole grid in a strong sweep, and of each rank's share in a weak one.
#SBATCH --job-name=lambert-scaling
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
set -uo pipefail

if (($# < 3)) || [[ ! $1 =~ ^(strong|weak)$ ]]; then
    echo "usage: sbatch scaling.sbatch strong|weak POINTS OUT [BENCH OPTION...]" >&2
    exit 2
fi
if [[ $1 == strong ]]; then size=(--points "$2"); else size=(--points-per-rank "$2"); fi
out=$3
# Slurm runs a copy of this file, so the checkout is known only as the folder that the job was submitted from.
PATH=${LAMBERT_VENV:-$SLURM_SUBMIT_DIR/.venv}/bin:$PATH

total=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}
per_node=$(((total + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
doublings() {
    for ((count = 1; count < total; count *= 2)); do echo $count; done
    echo "$total"
}

# A count that fails, such as one rank on a grid too large for its node, does not cost the rest of the sweep.
status=0
for ranks in ${LAMBERT_RANKS:-$(doublings)}; do
    srun --ntasks="$ranks" --nodes=$(((ranks + per_node - 1) / per_node)) \
        lambert-hpc bench scaling "${size[@]}" --out "$out" "${@:4}" && continue
    status=$?
    echo "The run on $ranks ranks ended with status $status." >&2
done
srun --ntasks=1 --nodes=1 lambert-hpc bench merge "$out" --out "$out" || status=$?
exit $status
