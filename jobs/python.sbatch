#!/bin/bash
# A Python script of your own, with its arguments. Each of its runs needs an `output`:
#     sbatch --ntasks 64 jobs/python.sbatch docs/examples/liquid.py
#SBATCH --job-name=eqfree-python
#SBATCH --ntasks=32
#SBATCH --time=01:00:00
#SBATCH --requeue
# The warning has to come at least one run of the simulator before the time limit.
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

# SLURM runs a copy of this file, so ask it where the original is.
JOBS=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/^ *Command=/s/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$JOBS/common.sh" || exit 1

run "$RANKS" run "$@"
