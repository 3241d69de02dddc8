#!/bin/bash
# Strong scaling: the same solve on 1, 2, 4, ... and all ranks. Arguments go to `eqfree solve`:
#     sbatch --nodes 4 jobs/scaling.sbatch --tol 3e-5
#SBATCH --job-name=eqfree-scaling
#SBATCH --nodes=1
#SBATCH --exclusive
#SBATCH --time=00:15:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"
counts=()
for ((ranks = 1; ranks < RANKS; ranks *= 2)); do counts+=("$ranks"); done
counts+=("$RANKS")

for ranks in "${counts[@]}"; do
    run "$ranks" solve --rho 1 --tol 1e-4 --quiet "$@" -o "$folder/ranks-$ranks.h5" \
        >"$folder/ranks-$ranks.txt" || exit
done
for ranks in "${counts[@]}"; do
    echo "$ranks $(awk '/^cost/ {print $(NF - 1)}' "$folder/ranks-$ranks.txt")"
done | LC_ALL=C awk 'NR == 1 {one = $2; print "ranks,seconds,speedup,efficiency"}
    {printf "%d,%s,%.2f,%.2f\n", $1, $2, one / $2, one / $2 / $1}' | tee "$folder/scaling.csv"
