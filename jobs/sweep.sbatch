#!/bin/bash
# An array over rho, which is the task's number times RHO_STEP. Arguments go to `eqfree solve`:
#     sbatch --ntasks 16 jobs/sweep.sbatch --tol 1e-4
# At the default tolerance each takes under a second, and one rank is enough.
#SBATCH --job-name=eqfree-sweep
#SBATCH --array=1-10
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=00:15:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%A_%a.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

rho=$(LC_ALL=C awk -v task="$SLURM_ARRAY_TASK_ID" -v step="${RHO_STEP:-0.1}" 'BEGIN {print task * step}')
mkdir -p "sweep-$SLURM_ARRAY_JOB_ID"
run "$RANKS" solve --rho "$rho" -o "sweep-$SLURM_ARRAY_JOB_ID/rho-$rho.h5" "$@"
