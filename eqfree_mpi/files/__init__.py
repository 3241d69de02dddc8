"""Results, checkpoints and input tables. docs/files.md gives their formats."""
