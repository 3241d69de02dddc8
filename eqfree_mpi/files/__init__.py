"""Results and checkpoints as HDF5. docs/files.md gives their formats."""
