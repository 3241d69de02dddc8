"""How a command can end. docs/usage.md explains each."""

DONE, FAILURE, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75
