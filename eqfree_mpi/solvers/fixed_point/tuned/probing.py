"""A dense, rough Jacobian of the residual, from one small evolver call for each unknown."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, Tuning
from eqfree_mpi.solvers.coarse_map import SearchMap
from eqfree_mpi.solvers.fixed_point.tuned.certificate import RESOLVED
from eqfree_mpi.solvers.fixed_point.tuned.progress import SearchProgress
from eqfree_mpi.solvers.fixed_point.tuned.secants import Secants

#: The relative error that is wanted of the least singular value, and the rounds that it may take.
WEAK_ERROR, MOST_ROUNDS = 0.13, 6
#: A call of such a round takes at most this share of the particles that are left.
WEAK_SHARE = 0.03
#: The least singular value of a rough Jacobian. Slower modes wait until the rest has settled.
ROUGH_FLOOR = 0.15


def differencing_samples(tuning: Tuning, progress: SearchProgress, noise: float) -> Array:
    """The particles with which each stratum adds about this much noise to the state."""
    worst = np.einsum("snn->sn", progress.unit_noise).max(axis=1)
    return np.clip(worst / noise**2, 0.1 / noise**2, tuning.most_for_differencing)


def differencing_plan(coarse_map: SearchMap, progress: SearchProgress, noise: float) -> Plan:
    return coarse_map.plan(
        differencing_samples(coarse_map.sampler.tuning, progress, noise), realizations=6
    )


def probed(secants: Secants, size: int) -> Array:
    """The probes are cosines. Each moves all components at once, and so stands further above the
    noise than a move of one component would. They are one batch."""
    places = np.arange(size)
    probes = np.cos(np.pi / size * np.outer(places, places + 0.5))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    stretch = secants.step / np.abs(probes).max(axis=1, keepdims=True)
    return (secants.changes(list(stretch * probes)) / stretch).T @ probes


def rough_jacobian(secants: Secants, size: int) -> Array:
    """Far from the fixed point, only to precondition. Noise must not make it singular."""
    left, values, right = np.linalg.svd(probed(secants, size))
    return left * np.maximum(values, ROUGH_FLOOR) @ right


def refresh_jacobian(coarse_map: SearchMap, progress: SearchProgress, state: Array) -> None:
    """Probe the Jacobian at this state, unless it is known nearby."""
    tuning = coarse_map.sampler.tuning
    if progress.weakest.size and np.isfinite(moved := state - progress.probed_at).all():
        along = _along(progress.weakest, moved)
        near = np.abs(moved - along).max() < tuning.stale
        if near and np.abs(along).max() < 2 * tuning.weak_step:
            # The weakest slope is known only as far as it was differenced.
            since = np.abs(_along(progress.weakest, state - progress.weakest_at)).max()
            if since >= min(progress.weakest_span, tuning.stale):
                measure_weakest(coarse_map, progress, state)
            return
    plan = differencing_plan(coarse_map, progress, tuning.fine_noise)
    progress.jacobian = probed(Secants(coarse_map, state, plan), len(state))
    progress.probed_at = state
    measure_weakest(coarse_map, progress, state)


def measure_weakest(coarse_map: SearchMap, progress: SearchProgress, state: Array) -> None:
    """The probes' noise may swamp the least singular value, on which the error bar depends most.

    So its direction is differenced again, over a longer step and then on more samples, until that
    value stands above the noise. Each round also corrects the direction, as inverse iteration does.
    """
    tuning, faint = coarse_map.sampler.tuning, coarse_map.sampler.faint_mode(state)
    progress.weakest_at = state
    if faint and progress.faint_mode.size:
        # It was measured where it stood out more. Here it would be lost in the noise.
        _impose(progress, progress.faint_mode / faint.slopes)
        return
    samples = differencing_samples(tuning, progress, tuning.fine_noise)
    most, affordable = 1.0, max(WEAK_SHARE * coarse_map.room()[0] / samples.sum(), 1)
    left, values, right = np.linalg.svd(progress.jacobian)
    for _ in range(MOST_ROUNDS):
        direction, largest = right[-1], np.abs(right[-1]).max()
        variances = left[:, -1] @ progress.unit_noise @ left[:, -1] * largest**2 / 2
        probe_noise = np.sqrt(variances @ (1 / samples))
        # Over this half step, a probe's samples would just do.
        needed = probe_noise / (0.9 * WEAK_ERROR * max(values[-1], 1e-100))
        half = float(np.clip(needed, tuning.step / 2, tuning.weak_step))
        effort = float(np.clip((needed / half) ** 2, 1, min(most, affordable)))
        plan = coarse_map.plan(effort * samples, realizations=6)
        ends = [side * half / largest * direction for side in (1, -1)]
        above, below = Secants(coarse_map, state, plan).changes(ends)
        misfit = (above - below) / 2 * largest / half - progress.jacobian @ direction
        progress.jacobian = progress.jacobian + np.outer(misfit, direction)

        left, values, right = np.linalg.svd(progress.jacobian)
        # As far as the direction has turned, its slope is still that of the probes.
        turn = np.sqrt(max(1 - (right[-1] @ direction) ** 2, 0))
        noise = np.sqrt(variances @ (1 / plan.by_stratum)) / half
        error, least = (
            np.hypot(noise, turn * 2 * probe_noise / tuning.step),
            max(values[-1], 1e-100),
        )
        progress.weakest, progress.weakest_error = right[-1], float(error / least)
        progress.weakest_span = half
        progress.weakest_bend = float(
            left[:, -1] @ (above + below) * largest / (2 * least * half**2)
        )
        if error <= 1.2 * WEAK_ERROR * least or (effort == affordable and error < 1.5 * noise):
            break
        most = 8 * effort

    if least < 2 * error:
        # Not even its sign is known. Newton is to move no further than for a mode that decays.
        _impose(progress, right[-1] / (2 * error))
    elif faint and progress.weakest_error <= RESOLVED:
        progress.faint_mode, progress.weakest_bend = faint.slopes * right[-1] / least, 0.0


def _impose(progress: SearchProgress, mode: Array) -> None:
    """Make this the Jacobian's weakest direction: a mode that decays, with a residual of 1."""
    progress.weakest = weakest = mode / np.linalg.norm(mode)
    others = progress.jacobian - np.outer(progress.jacobian @ weakest, weakest)
    left = np.linalg.svd(others)[0][:, -1]
    slope = np.copysign(1 / np.linalg.norm(mode), left @ weakest)
    progress.jacobian = others + slope * np.outer(left, weakest)


def _along(direction: Array, move: Array) -> Array:
    return (direction @ move) * direction
