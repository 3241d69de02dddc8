"""A cycle's states between its nodes, with their errors."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Shooting
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.newton.finder import RootFinder
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.state import ExactState
from eqfree_mpi.solvers.sampling import largest_error, student_factor

#: About so many times are reported. Without noise they draw a smooth curve. With noise each costs
#: many runs.
EXACT_POINTS = 240
NOISY_POINTS = 32
#: The root's error is carried along the cycle in so many of its largest directions. Without noise
#: they are random ones.
EXACT_AXES = 2
NOISY_AXES = 4
#: The runs at each time. With fewer, their noise would be too poorly known.
RUNS = 16
#: That noise may take this share of the tolerance. The root's error has the rest.
NOISE_SHARE = 0.6


class Waveform(NamedTuple):
    #: On (time, component), at even times from the first node on; with one standard error.
    states: Array
    errors: Array
    #: On the largest error, and the part of that which comes from the root's.
    bound: float
    carried: float


def states_along(
    residuals: Residuals, shooting: Shooting, points: list[Array], count: int, plan: Plan
) -> Array:
    """On (point, mean or deviation, time, component), with so many times in each segment."""
    size, parts = shooting.model.size, np.arange(1, count) / count
    lists = [
        [own.shortened(part) for own in shooting.requests(point) for part in parts]
        for point in points
    ]
    found = []
    for point, images in zip(points, residuals.images(lists, plan), strict=True):
        rows = np.array(images).reshape(shooting.segments, count - 1, len(images[0]), -1)
        nodes = rows[:, :1, :, size:] if shooting.implicit else np.zeros_like(rows[:, :1])
        if not shooting.implicit:
            nodes[:, 0, 0] = shooting.nodes(point)
        found.append(np.concatenate([nodes, rows[..., :size]], 1).reshape(-1, *nodes.shape[2:]))
    return np.array(found).swapaxes(1, 2)


def measured_waveform(finder: RootFinder[Any], shooting: Shooting, tol: float) -> Waveform:
    residuals, root, point = finder.residuals, finder.root, finder.unknowns_at_root()
    exact = isinstance(finder.state, ExactState)
    count = max(-(-(EXACT_POINTS if exact else NOISY_POINTS) // shooting.segments), 2)
    axes, rest = error_axes(finder)
    stretch = 1 / np.abs(axes / finder.linearisation().units).max(axis=1).clip(1e-300)
    beside = [
        residuals.admissible(point + by * axis) for by, axis in zip(stretch, axes, strict=True)
    ]
    # A bound may have cut a step short.
    stretch = np.linalg.norm(beside - point, axis=1) / np.linalg.norm(axes, axis=1).clip(1e-300)
    plan = finder.audit_plan(0)
    centre, *others = states_along(residuals, shooting, [point, *beside], count, plan)
    changes = (others - centre) / stretch.clip(1e-300)[:, None, None, None]
    seen = np.maximum(changes[:, 0] ** 2 - np.sum(changes[:, 1:] ** 2, axis=1), 0).sum(axis=0)
    carried = np.sqrt(seen + np.repeat(shooting.nodes(rest) ** 2, count, axis=0))
    carried[::count] = np.maximum(carried[::count], shooting.nodes(root.error))
    gain = max(float(carried.max() / max(root.error.max(), 1e-300)), 1)

    if noise_bound(centre):
        excess = (noise_bound(centre) / (NOISE_SHARE * tol)) ** 2
        largest = residuals.map.sampler.particle_range[1]
        runs = max(RUNS, int(excess * plan.cost / largest) + 1)
        # Smaller realizations than the search's would have a larger bias.
        size = max(excess * plan.cost / runs * np.sqrt(2), finder.audit_plan(1).particles.max())
        (centre,) = states_along(
            residuals, shooting, [point], count, finder.sample_plan(runs, size)
        )
    errors = np.hypot(carried, np.linalg.norm(centre[1:], axis=0))
    bound = float(np.hypot(gain * root.bound, noise_bound(centre)))
    return Waveform(centre[0], errors, bound, gain * root.bound)


def rough_waveform(finder: RootFinder[Any], shooting: Shooting) -> Waveform:
    """Enough to count its turns. The root's error is not carried along it."""
    count, bound = max(-(-NOISY_POINTS // shooting.segments), 2), finder.root.bound
    point, plan = finder.unknowns_at_root(), finder.audit_plan(0)
    (sample,) = states_along(finder.residuals, shooting, [point], count, plan)
    errors = np.linalg.norm(sample[1:], axis=0)
    return Waveform(sample[0], errors, float(np.hypot(bound, noise_bound(sample))), bound)


def error_axes(finder: RootFinder[Any]) -> tuple[Array, Array]:
    """Moves of the unknowns by one standard error along its largest directions; and the standard
    error that those leave in each unknown."""
    state, linear, error = finder.state, finder.linearisation(), finder.root.error
    if isinstance(state, ExactState):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (EXACT_AXES, len(error)))
        return linear.move_for(signs * error), 0 * error
    pool = state.pool
    noise = pool.rows[:, 1:] * pool.particles[:, None, None] / pool.particles.sum()
    shifts = linear.solve(finder.residuals.residual(noise).reshape(-1, len(error))).shift
    _, sizes, directions = np.linalg.svd(shifts, full_matrices=False)
    axes = (sizes[:, None] * directions)[:NOISY_AXES]
    axes *= error.max() / max(np.linalg.norm(shifts, axis=0).max(), 1e-300)
    return linear.move_for(axes), np.sqrt(np.maximum(error**2 - np.sum(axes**2, axis=0), 0))


def interpolated(states: Array, phases: Array, degree: int = 5) -> Array:
    """At these shares of the period."""
    places, closed = np.linspace(0, 1, len(states) + 1), np.vstack([states, states[:1]])
    spline = scipy.interpolate.make_interp_spline(places, closed, degree, bc_type="periodic")
    return np.asarray(spline(phases % 1))


def turns(waveform: Waveform, tol: float) -> int:
    """How often the cycle goes round a shorter one, as far as the tolerance tells. The bound may be
    far smaller, but it lacks the simulator's own steps, which differ from turn to turn."""
    states = waveform.states
    phases = np.arange(len(states)) / len(states)
    for count in range(len(states) // 4, 1, -1):
        later, rough = (interpolated(states, phases + 1 / count, degree) for degree in (5, 3))
        allowed = 2 * max(waveform.bound, tol) + 4 * np.abs(later - rough).max()
        if np.abs(later - states).max() < min(allowed, np.ptp(states, axis=0).max() / 4):
            return count
    return 1


def noise_bound(sample: Array) -> float:
    """On the largest error of its mean."""
    deviations = sample[1:].reshape(len(sample) - 1, sample[0].size)
    if not deviations.any():
        return 0.0
    largest = largest_error(deviations.T, np.zeros(sample[0].size))
    return largest * float(student_factor(len(deviations) - 1))
