"""`eqfree bench`: speed as ratios measured in one run, and the size of a job."""

import argparse
import logging

from eqfree_mpi.bench import evolver, other_runs, races, scaling
from eqfree_mpi.cli.exit_codes import DONE
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.agreement import Comm, on_root
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.runs.self_similar import self_similar
from eqfree_mpi.runs.self_similar_inputs import BurgersLevy

#: The default tolerance. A solve to it warms everything up, and gives the bands that are timed.
PILOT_TOL = 1e-3


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    logging.getLogger("eqfree_mpi").setLevel(logging.WARNING)
    problem, tol = BurgersLevy(arguments.rho), Options().goal(arguments.tol).tol
    if arguments.sleeper:
        other_runs.report_sleeper(comm, tol)
        return DONE
    alone = stack.mpi().COMM_SELF
    on_root(comm, lambda: races.report(arguments.pysdm, arguments.partmc, alone, arguments.races))
    if arguments.races:
        return DONE
    on_root(comm, lambda: evolver.report(self_similar(problem, tol=PILOT_TOL, comm=alone), alone))
    scaling.report(problem, tol, comm)
    on_root(comm, lambda: other_runs.project_all(alone, arguments.long))
    return DONE
