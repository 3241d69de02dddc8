"""`eqfree solve`."""

import argparse
import logging

import numpy as np

from eqfree_mpi import exact
from eqfree_mpi.api import self_similar
from eqfree_mpi.cli.main import DONE, NOT_CONVERGED
from eqfree_mpi.ensemble.agreement import Comm
from eqfree_mpi.files.result import Result
from eqfree_mpi.problem import BurgersLevy

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    result = self_similar(
        BurgersLevy(arguments.rho, arguments.initial, arguments.scheme),
        method=arguments.method,
        tol=arguments.tol,
        seed=arguments.seed,
        comm=comm,
        output=arguments.output,
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        max_minutes=arguments.max_minutes,
        max_particles=arguments.max_particles,
        petsc_options=arguments.petsc_options,
    )
    log.info("the result is in %s", arguments.output)
    if comm.rank == 0:
        print(summary(result))
    return DONE if result.converged else NOT_CONVERGED


def summary(result: Result) -> str:
    """The result beside the theory. Only here, after the run, does the exact profile come in."""
    about, rho = result.attributes, result.rho
    profile = (rho, result.size, result.mass_cdf)
    true_error = f"{exact.ks_distance(*profile):.2e}  (KS distance from the exact profile"
    if about["scheme"] == "published":
        true_error += f", as pinned; {exact.fitted_ks_distance(*profile):.2e} at the best scale"
    estimate = f"{result.error_estimate:.2e}" if np.isfinite(result.error_estimate) else "none"
    spread = f" +- {about['rho_uncertainty']:.1g}, from the table" * (about["rho_uncertainty"] > 0)
    rows = {
        "status": "converged" if result.converged else f"NOT CONVERGED: {about['verdict']}",
        "rho": f"{rho:g}{spread}",
        "beta": f"{result.beta:.5f} +- {result.beta_error:.5f}  (theory {rho / (1 + rho):.5f})",
        "estimated error": f"{estimate}  (tolerance {about['tol']:g})",
        "true error": f"{true_error})",
        "cost": f"{about['particles']:.2e} particles, {about['evolver_calls']} evolver calls, "
        f"{about['seconds']:.1f} s",
    }
    return "\n".join(f"{name:<17}{text}" for name, text in rows.items())
