"""A dense, rough Jacobian of the residual, from one small evolver call for each unknown."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, Tuning
from eqfree_mpi.solvers.coarse_map import SearchMap
from eqfree_mpi.solvers.fixed_point.tuned.progress import SearchProgress
from eqfree_mpi.solvers.fixed_point.tuned.secants import Secants


def differencing_samples(tuning: Tuning, progress: SearchProgress, noise: float) -> Array:
    """The particles with which each stratum adds about this much noise to the state."""
    worst = np.einsum("snn->sn", progress.unit_noise).max(axis=1)
    return np.clip(worst / noise**2, 0.1 / noise**2, tuning.most_for_differencing)


def differencing_plan(coarse_map: SearchMap, progress: SearchProgress, noise: float) -> Plan:
    return coarse_map.plan(
        differencing_samples(coarse_map.sampler.tuning, progress, noise), realizations=6
    )


def refresh_jacobian(coarse_map: SearchMap, progress: SearchProgress, state: Array) -> None:
    """Probe the Jacobian at this state, unless it is known nearby.

    The probes are cosines. Each moves all components at once, and so stands further above the
    noise than a move of one component would.
    """
    tuning = coarse_map.sampler.tuning
    if progress.jacobian.size and np.abs(state - progress.probed_at).max() < tuning.stale:
        return
    plan = differencing_plan(coarse_map, progress, tuning.fine_noise)
    secants = Secants(coarse_map, state, plan)
    probes = dct(np.eye(len(state)), norm="ortho", axis=0)
    jacobian = np.array([secants(probe) for probe in probes]).T @ probes
    progress.jacobian = checked_where_weakest(jacobian, Secants(coarse_map, state, plan))
    progress.probed_at = state


def checked_where_weakest(jacobian: Array, product: Callable[[Array], Array]) -> Array:
    """Noise and curvature in the probes can make the Jacobian nearly singular, and its inverse
    useless. So its least singular value is at least half of what an independent product gives."""
    left, values, right = np.linalg.svd(jacobian)
    measured = left[:, -1] @ product(right[-1])
    return jacobian + max(measured / 2 - values[-1], 0) * np.outer(left[:, -1], right[-1])
