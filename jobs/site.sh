# All that differs between clusters. Every job script sources this file: edit it for your site.
# Give the account and the partition to sbatch, or set SBATCH_ACCOUNT and SBATCH_PARTITION.

# The modules that were loaded for `make install`.
# module load openmpi hdf5-parallel petsc python

# The program.
EQFREE=${EQFREE:-$JOBS/../.venv/bin/eqfree}

# The launcher, to which `-n RANKS` is added: "mpirun" or "srun --mpi=pmix", for example.
LAUNCHER=${LAUNCHER:-mpirun}

# A job stops by its own clock this many seconds before its time limit, if no signal came first.
MARGIN=${MARGIN:-60}

# A job that has been requeued this often gives up.
MAX_RESTARTS=${MAX_RESTARTS:-50}
