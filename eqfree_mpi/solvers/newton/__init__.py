"""Newton–GMRES for any `Problem`, with or without noise. docs/solvers.md has the method."""
