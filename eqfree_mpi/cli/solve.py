"""`eqfree solve`."""

import argparse

from eqfree_mpi import exact
from eqfree_mpi.cli.summary import conclude, shared_options
from eqfree_mpi.ensemble.agreement import Comm
from eqfree_mpi.files.result import Result
from eqfree_mpi.problem import BurgersLevy
from eqfree_mpi.solve_job import self_similar


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    result = self_similar(
        BurgersLevy(arguments.rho, arguments.initial, arguments.scheme),
        method=arguments.method,
        petsc_options=arguments.petsc_options,
        comm=comm,
        **shared_options(arguments),
    )
    return conclude(result, arguments, comm, _rows)


def _rows(result: Result) -> dict[str, str]:
    """Only here, after the run, does the exact profile come in."""
    about, rho = result.attributes, result.rho
    profile = (rho, result.size, result.mass_cdf)
    true_error = f"{exact.ks_distance(*profile):.2e}  (KS distance from the exact profile"
    if about["scheme"] == "published":
        true_error += f", as pinned; {exact.fitted_ks_distance(*profile):.2e} at the best scale"
    spread = f" +- {about['rho_uncertainty']:.1g}, from the table" * (about["rho_uncertainty"] > 0)
    return {
        "rho": f"{rho:g}{spread}",
        "beta": f"{result.beta:.5f} +- {result.beta_error:.1e}  (theory {rho / (1 + rho):.5f})",
        "true error": f"{true_error})",
    }
