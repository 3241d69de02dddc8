"""`eqfree solve`."""

import argparse

from eqfree_mpi.cli.long_runs import conclude, shared_options
from eqfree_mpi.errors import InputError
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.problems import BurgersLevy, Coagulation
from eqfree_mpi.runs.self_similar import self_similar


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    arguments.scheme = arguments.scheme or "banded"
    result = self_similar(
        _problem(arguments),
        eigenvalues=arguments.eigenvalues,
        method=arguments.method,
        petsc_options=arguments.petsc_options,
        comm=comm,
        **shared_options(arguments),
    )
    return conclude(result, arguments, comm)


def _problem(arguments: argparse.Namespace) -> BurgersLevy | Coagulation:
    if arguments.kernel == "additive":
        if arguments.rho is None:
            raise InputError("give --rho, or another --kernel (see `eqfree solve --help`)")
        return BurgersLevy(arguments.rho, arguments.initial, arguments.scheme)
    if arguments.rho is not None or arguments.scheme != "banded":
        raise InputError("--rho and --scheme apply to the additive kernel only")
    return Coagulation(arguments.kernel, arguments.initial)
