"""What a command prints at its end. Only here, after the run, do exact answers come in."""

import math

import numpy as np

from eqfree_mpi import exact
from eqfree_mpi.kinds import KINDS, find
from eqfree_mpi.report.judge import (
    beta_is_forced,
    exact_cdf,
    exact_jump_density,
    exact_profile,
    is_additive,
)
from eqfree_mpi.results.distributions import Evolution, Result
from eqfree_mpi.results.kinetics import Kinetics
from eqfree_mpi.results.stored import Stored


def summary(result: Stored) -> str:
    about, bound = result.attributes, result.error_estimate
    estimate = f"{bound:.2e}" if math.isfinite(bound) else "none"
    rows = {
        "status": "converged" if result.converged else f"NOT CONVERGED: {about['verdict']}",
        **find(KINDS[about["command"]].summary)(result),
        "estimated error": f"{estimate}  (tolerance {about['tol']:g})",
        "cost": f"{about['particles']:.2e} particles, {about['evolver_calls']} evolver calls, "
        f"{about['seconds']:.1f} s",
    }
    return "\n".join(f"{name:<16} {line}" for name, line in rows.items())


def profile(result: Result) -> dict[str, str]:
    rows = _burgers(result) if is_additive(result) else _self_preserving(result)
    if result.attributes["method"] == "newton" and result.attributes["scheme"] != "published":
        rows["solver"] = (
            "Newton-GMRES; a probed Jacobian, as its preconditioner, does most of the converging"
        )
    for index, (value, error) in enumerate(
        zip(result.eigenvalues, result.eigenvalue_error, strict=True)
    ):
        rows[f"eigenvalue {index + 1}"] = (
            f"{value if value.imag else value.real:.4f} +- {error:.1e}"
        )
    return rows | ({"stability": result.stability} if result.eigenvalues.size else {})


def _self_preserving(result: Result) -> dict[str, str]:
    power = result.attributes["homogeneity"]
    rows = {
        "kernel": f"{result.attributes['kernel']}, of homogeneity {power:.4g}",
        "growth exponent": f"{result.growth_exponent:.4f} +- {result.growth_exponent_error:.1e}  "
        f"(theory {1 / (1 - power):.4f})",
        "geometric std": f"{result.geometric_std:.4f} +- {result.geometric_std_error:.1e}  "
        "(of the diameters, by number)",
    }
    if (truth := exact_profile(result)) is not None:
        error = np.abs(result.mass_cdf - truth).max()
        rows["true error"] = f"{error:.2e}  (KS distance from the exact profile)"
    return rows


def _burgers(result: Result) -> dict[str, str]:
    about, rho = result.attributes, result.rho
    profile = (rho, result.size, result.mass_cdf)
    true_error = f"{exact.ks_distance(*profile):.2e}  (KS distance from the exact profile"
    if about["scheme"] == "published":
        true_error += f", as pinned; {exact.fitted_ks_distance(*profile):.2e} at the best scale"
    spread = f" +- {about['rho_uncertainty']:.1g}, from the table" * (about["rho_uncertainty"] > 0)
    origin = "forced by the closure, so only a check" if beta_is_forced(result) else "measured"
    rows = {
        "rho": f"{rho:g}{spread}",
        "beta": f"{result.beta:.5f} +- {result.beta_error:.1e}  "
        f"({origin}; theory {rho / (1 + rho):.5f})",
        "true error": f"{true_error})",
    }
    if about["scheme"] == "published":
        rows["our choices"] = (
            "sizes from 1e-14 to 1e4, a floor on a trial's length, and smaller samples for "
            "Newton's products; see docs/paper.md"
        )
    return rows


def evolution(result: Evolution) -> dict[str, str]:
    rows = {"total number": f"{result.total_number:.6g}", "total mass": f"{result.total_mass:.6g}"}
    truth = exact_cdf(result)
    for row, cdf in enumerate(result.mass_cdf):
        line = f"tau {result.tau[row]:<9.4g} median size {np.interp(0.5, cdf, result.size):<12.4g}"
        if truth is not None:
            line += f"true error {np.nanmax(np.abs(cdf - truth[row])):.2e}"
        rows[f"time {result.time[row]:.8g}"] = line.rstrip()
    return rows


def generator(result: Kinetics) -> dict[str, str]:
    describe = _chain if result.state.size else _shocks
    rows = {f"time {time:.8g}": describe(result, row) for row, time in enumerate(result.time)}
    return {"flux": result.attributes["flux"]} | rows


def _chain(result: Kinetics, row: int) -> str:
    largest = result.generator[row].max()
    gap = np.abs(result.generator[row] - result.generator_lax[row]).max() / largest
    return f"largest rate {largest:<10.4g}true error {gap:.2e} of that, from the Lax equation"


def _shocks(result: Kinetics, row: int) -> str:
    line = "shock moments " + " ".join(f"{moment:.5g}" for moment in result.shock_moments[row])
    if result.variance.size:
        line += f"; variance {result.variance[row]:.5g}"
    if (truth := exact_jump_density(result)) is not None:
        weights = np.diff(result.size_edges[row] ** 2)
        gap = np.abs(result.jump_density[row] - truth[row]) @ weights / (truth[row] @ weights)
        line += f"; true error of the jump density {gap:.1e} of its mass"
    return line
