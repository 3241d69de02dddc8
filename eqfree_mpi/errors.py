"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """An argument or a file is wrong, and no work was done. The message names the cause."""


class RunError(RuntimeError):
    """The program or the machine failed. The message names the cause."""


class Interrupted(Exception):
    """A signal or the time limit stopped the run. It can be resumed from its checkpoint."""
