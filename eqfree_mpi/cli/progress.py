"""Progress from one rank: a bar on a terminal, and plain lines in a log."""

import logging
import math
import os
import sys
import time
from pathlib import Path

_WIDTH = 24
#: A long evolver call writes a line to a log this often.
_HEARTBEAT_SECONDS = 60.0


def set_up_logging(speaks: bool, quiet: bool, tol: float | None) -> None:
    logger = logging.getLogger("eqfree_mpi")
    logger.setLevel(logging.WARNING if quiet else logging.DEBUG)
    handler = _Bar(tol or 1e-3) if _on_terminal() else _Lines()
    logger.handlers = [handler if speaks else logging.NullHandler()]
    logger.propagate = False


def _on_terminal() -> bool:
    hydra = "MPI_LOCALRANKID" in os.environ
    if "OMPI_COMM_WORLD_SIZE" not in os.environ and not hydra:
        return sys.stderr.isatty()
    # A rank's own streams lead to mpirun, so what counts is where mpirun's lead.
    try:
        launcher = str(os.getppid())
        if hydra:
            # MPICH's has a proxy in between.
            launcher = Path(f"/proc/{launcher}/stat").read_text().rsplit(")", 1)[1].split()[1]
        return os.readlink(f"/proc/{launcher}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


class _Lines(logging.StreamHandler):
    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.DEBUG or time.monotonic() > self._last + _HEARTBEAT_SECONDS:
            self._last = time.monotonic()
            super().emit(record)


class _Bar(logging.Handler):
    """The bar fills as the error falls from 1 to the tolerance, on a logarithmic scale."""

    def __init__(self, tol: float) -> None:
        super().__init__()
        self._tol = tol
        self._error = 1.0
        self._line = ""

    def emit(self, record: logging.LogRecord) -> None:
        note = ""
        if step := getattr(record, "step", None):
            known = math.isfinite(step.error_estimate)
            self._error = step.error_estimate if known else max(10 * self._tol, step.residual)
            self._line = f"{step.kind}, {step.particles:.1e} particles"
            self._line += f", error {step.error_estimate:.1e}" if known else ""
        elif (done := getattr(record, "call_done", None)) is not None:
            note = f", call {done:.0%}" if done < 1 else ""
        else:
            self._line = ""
            sys.stderr.write(f"\r\x1b[K{record.getMessage()}\n")
        if self._line:
            share = min(max(math.log(self._error) / math.log(self._tol), 0), 1)
            bar = "#" * int(share * _WIDTH)
            # The cursor goes back, so that whatever is printed next replaces the bar.
            sys.stderr.write(f"\r[{bar:<{_WIDTH}}] {self._line}{note}\x1b[K\r")
        sys.stderr.flush()
