"""`eqfree evolve`."""

import argparse

import numpy as np

from eqfree_mpi.cli.summary import conclude, shared_options
from eqfree_mpi.ensemble.agreement import Comm
from eqfree_mpi.evolve_job import evolve
from eqfree_mpi.files.result import Evolution
from eqfree_mpi.judge import exact_cdf


def run(arguments: argparse.Namespace, comm: Comm) -> int:
    result = evolve(
        arguments.initial,
        arguments.times,
        rate=arguments.rate,
        projective=arguments.projective,
        comm=comm,
        **shared_options(arguments),
    )
    return conclude(result, arguments, comm, _rows)


def _rows(result: Evolution) -> dict[str, str]:
    """Only here, after the run, does the exact solution come in."""
    rows = {"total number": f"{result.total_number:.6g}", "total mass": f"{result.total_mass:.6g}"}
    errors = np.nanmax(np.abs(result.mass_cdf - exact_cdf(result)), axis=1)
    for time, tau, cdf, error in zip(result.time, result.tau, result.mass_cdf, errors, strict=True):
        median = np.interp(0.5, cdf, result.size)
        rows[f"time {time:.8g}"] = (
            f"tau {tau:<9.4g}median size {median:<12.4g}true error {error:.2e}"
        )
    return rows
