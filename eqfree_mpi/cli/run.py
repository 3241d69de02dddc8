"""`eqfree run`: a user's script, as a job that can stop and go on."""

import argparse
import math
import runpy
import sys
import time

from eqfree_mpi.cli.exit_codes import DONE, FAILURE
from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.parallel.agreement import Comm, errors_shared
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
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as end:
        if isinstance(end.code, int | None):
            return end.code or DONE
        print(end.code, file=sys.stderr)
        return FAILURE
    return DONE
