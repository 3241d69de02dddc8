"""Microscopic simulators, each as a `Sampler`. They know nothing of MPI, PETSc or files."""
