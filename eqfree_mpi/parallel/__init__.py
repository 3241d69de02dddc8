"""The ensemble, which shares realizations among the ranks; and loading MPI, PETSc and HDF5."""
