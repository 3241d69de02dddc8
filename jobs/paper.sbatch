#!/bin/bash
# The paper's figures and the table. Arguments go to `eqfree paper`:
#     sbatch jobs/paper.sbatch -o paper
# The published scheme has 8 trials a call, so more ranks would idle; each takes up to 2 GB.
#SBATCH --job-name=eqfree-paper
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

run "$RANKS" paper "$@"
