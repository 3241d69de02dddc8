"""`eqfree evolve`."""

import argparse

from eqfree_mpi.cli.long_runs import conclude, shared_options
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.evolve import evolve


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    result = evolve(
        arguments.initial,
        arguments.times,
        kernel=arguments.kernel,
        rate=arguments.rate,
        projective=arguments.projective,
        comm=comm,
        **shared_options(arguments),
    )
    return conclude(result, arguments, comm)
