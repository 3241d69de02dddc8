#!/bin/bash
# One profile. The default takes a few core-seconds, and `eqfree bench` sizes a larger one.
# Arguments go to `eqfree solve`:
#     sbatch --ntasks 256 jobs/solve.sbatch --rho 1 --tol 3e-5 -o rho1.h5
#SBATCH --job-name=eqfree-solve
#SBATCH --ntasks=8
#SBATCH --time=00:15:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

run "$RANKS" solve --rho 0.5 --tol 1e-4 -o "profile-$SLURM_JOB_ID.h5" "$@"
