#!/bin/bash
# One profile on several nodes. Arguments go to `eqfree solve`:
#     sbatch --nodes 4 jobs/solve.sbatch --rho 0.7 --tol 1e-4 -o rho07.h5
#SBATCH --job-name=eqfree-solve
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

run "$RANKS" solve --rho 0.5 --tol 1e-4 -o "profile-$SLURM_JOB_ID.h5" "$@"
