"""The exact answer to a finished run, for its summary and its plot."""

import numpy as np
import scipy

from eqfree_mpi import exact
from eqfree_mpi.equations.kinetics import bertoin_mass, groeneboom_mass
from eqfree_mpi.model import Array
from eqfree_mpi.models.markov.flux import Flux
from eqfree_mpi.results.distributions import Evolution, Result, SizeResult
from eqfree_mpi.results.kinetics import Kinetics


def is_additive(result: SizeResult) -> bool:
    return bool(result.attributes.get("kernel", "additive") == "additive")


def beta_is_forced(result: Result) -> bool:
    """Under a fat tail's closure, β comes out right even with no collisions."""
    return result.attributes["scheme"] == "banded" and result.rho < 1


def exact_profile(result: Result) -> Array | None:
    """F at the result's sizes. Of the other kernels, only the constant one has a formula."""
    if is_additive(result):
        return exact.mass_cdf(result.rho, result.size)
    return (
        scipy.special.gammainc(2, result.size)
        if result.attributes["kernel"] == "constant"
        else None
    )


def exact_cdf(result: Evolution) -> Array | None:
    """The additive kernel's F on (time, size). It is NaN, for unknown, within 1% of an atom."""
    if not is_additive(result):
        return None
    x = np.log(result.size)
    atoms = x[:-1][np.diff(x) < 5e-5]
    known = np.abs(x[:, None] - atoms).min(axis=1, initial=np.inf) > 0.01
    data = result.initial_lower, result.initial_upper, result.initial_mass
    cdf = np.full(result.mass_cdf.shape, np.nan)
    cdf[:, known] = [exact.evolved_mass_cdf(*data, tau, result.size[known]) for tau in result.tau]
    return cdf


def exact_jump_density(result: Kinetics) -> Array | None:
    """On the result's times and bins. For white noise it is known only under a quadratic flux."""
    curvature = _curvature(result)[0]
    if np.ptp(curvature) > 1e-9 * curvature[0]:
        return None
    mass = bertoin_mass if result.attributes["initial"] == "brownian" else groeneboom_mass
    below = [
        mass(*pair) for pair in zip(result.size_edges, curvature[0] * result.time, strict=True)
    ]
    return np.diff(below) / np.diff(result.size_edges**2 / 2)


def exact_drift(result: Kinetics) -> Array:
    """On (time, cell): the solution of ∂b/∂t = −f″(u) b², with f″ averaged over the cell."""
    first = result.initial_drift if result.initial_drift.size else np.inf
    return 1 / (1 / first + result.time[:, None] * _curvature(result))


def _curvature(result: Kinetics) -> Array:
    # Brownian data has one unbounded cell, and a quadratic flux.
    edges = np.nan_to_num(result.cell_edges, posinf=1, neginf=-1)
    return np.diff(Flux(result.attributes["flux"]).speed(edges)) / np.diff(edges)
