"""Microscopic models. They know arrays and random keys, and nothing of MPI, PETSc or files."""
