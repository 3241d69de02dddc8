"""`eqfree run`: a user's script, as a job that can stop and go on."""

import argparse
import math
import runpy
import sys
import time

from eqfree_mpi.cli.exit_codes import DONE, FAILURE
from eqfree_mpi.errors import InputError, Interrupted, RunError, check_number
from eqfree_mpi.parallel import waiting
from eqfree_mpi.parallel.agreement import Comm, errors_shared
from eqfree_mpi.parallel.teams import GRACE_SECONDS
from eqfree_mpi.runs.engine.options import FOR_ALL_RUNS


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    script, minutes = arguments.script, arguments.max_minutes
    with errors_shared(comm):
        if not script.is_file():
            raise InputError(f"the script {script} is not a file")
    minutes = math.inf if minutes is None else check_number("max_minutes", minutes, 1e-6, math.inf)
    FOR_ALL_RUNS.resume, FOR_ALL_RUNS.deadline = arguments.resume, time.monotonic() + 60 * minutes
    sys.argv[:] = str(script), *arguments.words
    sys.path.insert(0, str(script.absolute().parent))
    ends = comm.Dup()
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as end:
        if end.code:
            _leave_together(ends, end)
        if not isinstance(end.code, int | None):
            print(end.code, file=sys.stderr)
        return (end.code or DONE) if isinstance(end.code, int | None) else FAILURE
    except (InputError, RunError, Interrupted) as error:
        _leave_together(ends, error)
        raise
    return DONE


def _leave_together(ends: Comm, cause: BaseException) -> None:
    """A verb fails on all ranks, but the script's own code may on one, while the others wait."""
    if not waiting.until(ends.Ibarrier().Test, GRACE_SECONDS):
        waiting.abort(ends, f"eqfree: failed: rank {ends.rank} alone ended with {cause!r}")
