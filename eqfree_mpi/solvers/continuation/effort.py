"""How precisely a noisy point is sought, and with what steps and samples its search begins.

A point's *effort* is 1 if it is within the tolerance by itself, and goes as its samples. Most
points get less. They only have to show the way, and `shared_fit` gives the rest of their precision.
"""

from dataclasses import replace

import numpy as np

from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation.points import Point
from eqfree_mpi.solvers.continuation.progress import BranchProgress, PastSearch, Purpose, Target
from eqfree_mpi.solvers.newton.certificate import ALONE, AMONG_NEIGHBOURS
from eqfree_mpi.solvers.newton.state import NoisyState, Root

#: A point may be off by this share of a step. With more, its error hides turns and jumps.
MAX_BLUR = 0.33
#: And by so many tolerances. With more, the fit would need as many samples again.
MAX_ROUGHNESS = 3.3
#: A very short step is made up to this many times as precise as the tolerance asks.
MAX_SHARPNESS = 10.0
#: The first point has no neighbour to show what is harmless. It may be off by twice the tolerance,
#: up to this share of `scale`.
MAX_FIRST_ERROR = 0.02
#: A point is rough only if its samples would take more runs than this, of the largest size. A later
#: visit costs about as many.
FREE_RUNS = 100
#: Where that takes no more runs, stencils get this share of the samples' particles, so that their
#: multipliers need no refining.
STENCIL_SHARE = 0.6
#: They also get this share of the particles that are asked for the multipliers, which their noise
#: enters to second order.
KEPT_SHARE = 0.1
#: A subspace costs about as much as so many whole stencils.
SUBSPACE_STENCILS = 10
#: Its first sample is this much larger than the neighbour's had to be, as a second one would cost
#: another subspace.
SAMPLE_MARGIN = 1.5
#: The noise at a point is taken to be at least this share of the mean variance at so many
#: neighbours. They have enough runs together to see an event of probability 1/40.
NOISE_SHARE, NEIGHBOURS = 0.7, 6
#: The fewest runs may give more than was asked for. That counts up to this factor, as a point on an
#: edge has no error at all.
MAX_SURPLUS = 100.0


class Effort:
    """For a run with noise, whose realizations have at most `largest` particles."""

    def __init__(self, progress: BranchProgress, tol: float, largest: int) -> None:
        self._progress, self._tol, self._largest = progress, tol, largest

    def least(self, target: Target, search: NoisyState) -> float:
        """An edge, a noise floor or a failure calls for a point that is precise by itself."""
        front, beside = self._progress.front, self._progress.points[max(target.slot - 1, 0) :][:2]
        on_floor = search.holds_size or self._progress.modulus is not None
        if target.purpose is Purpose.FIRST:
            is_inside = LOW_END + 1e-9 < target.place < HIGH_END - 1e-9
            rough = np.clip(MAX_FIRST_ERROR / self._tol, 1, 2) if is_inside and not on_floor else 1
            return float(rough**-2.0)
        distance, near = target.step_size, self._neighbour(target)
        if target.purpose is Purpose.BETWEEN and not target.spectrum_particles:
            distance = 2 * min(target.metric.length(p.position - target.anchor) for p in beside)
        # How far off a point would be at the effort 1, as a share of that distance.
        blur = (
            target.metric.uncertainty(near.error) * self._tol / max(near.bound * distance, 1e-300)
        )
        if target.purpose is Purpose.NEXT and blur > 1:
            # A step within its own error could turn onto another branch unseen.
            return float(min(blur, MAX_SHARPNESS) ** 2)
        has_trouble = front.failures or front.nearing or any(point.misses for point in beside)
        is_ordinary = target.purpose in (Purpose.NEXT, Purpose.BETWEEN)
        if not (target.purpose.repeats or (is_ordinary and not has_trouble and not on_floor)):
            return 1.0
        roughness = np.clip(MAX_BLUR / max(blur, 1e-300), 1, MAX_ROUGHNESS)
        free = FREE_RUNS * self._largest / max(near.sample_cost, 1)
        return float(max(roughness**-2, min(free, 1)))

    def primed(self, search: NoisyState, target: Target, is_full: bool) -> NoisyState:
        """A search that has not begun, with what the points beside its target have taught.
        `is_full` is whether it measures every direction."""
        progress, near, size = self._progress, self._neighbour(target), len(search.guess)
        distances = [
            target.metric.length(p.position - target.anchor) for p in progress.past_searches
        ]
        nearest = [progress.past_searches[index] for index in np.argsort(distances)[:NEIGHBOURS]]
        if not target.purpose.extends:
            search = _with_steps_of(search, near, nearest[0] if nearest else None)
        # Towards an edge the noise fades too quickly for the neighbours to tell of it.
        front = progress.front
        has_neighbours = len(nearest) >= NEIGHBOURS / 2 and not (front.failures or front.nearing)
        variances = [past.variance for past in nearest]
        runs = (AMONG_NEIGHBOURS if has_neighbours else ALONE).stencil
        expected = near.sample_cost * target.effort
        sites = 4 * (size if is_full else SUBSPACE_STENCILS)
        stencil_particles = max(
            min(search.stencil_particles, near.cost * target.effort / (4 * size)),
            min(STENCIL_SHARE * expected / (4 * size), runs * self._largest),
            KEPT_SHARE * target.spectrum_particles / sites,
        )
        return replace(
            search,
            has_neighbours=has_neighbours,
            expected_particles=expected,
            least_variance=NOISE_SHARE * np.mean(variances, axis=0) if has_neighbours else None,
            stencil_runs=runs,
            stencil_particles=stencil_particles,
            # A subspace has to cover its sample, so that comes first.
            sample_particles=0.0 if is_full else max(SAMPLE_MARGIN * expected, 1.0),
        )

    def noted(self, point: Point, search: NoisyState, root: Root) -> Point:
        """With the effort that it has reached, and what its samples cost."""
        assert search.pool
        lacking = (root.bound / self._tol) ** 2
        effort = np.clip(1 / max(lacking, 1e-300), point.effort, MAX_SURPLUS * point.effort)
        return point._replace(effort=effort, sample_cost=search.pool.particles.sum() * lacking)

    def remember(self, search: NoisyState, root: Root, is_full: bool) -> None:
        assert search.lengths is not None
        assert search.pool
        axes = np.zeros((0, len(search.lengths)))
        if is_full:
            axes = np.diag(search.lengths) if search.axes is None else search.axes
        pool = search.pool
        variances = pool.particles[:, None] * np.sum(pool.rows[:, 1:, : len(root.value)] ** 2, 1)
        variance = np.average(variances, 0, pool.runs)
        steps = PastSearch(root.value, search.lengths, axes, search.stencil_particles, variance)
        self._progress.past_searches = [*self._progress.past_searches, steps]

    def _neighbour(self, target: Target) -> Point:
        return self._progress.points[target.slot - (not target.purpose.repeats)]


def _with_steps_of(search: NoisyState, near: Point, past: PastSearch | None) -> NoisyState:
    """The last search may have been far away."""
    if search.slow_modes is not None:
        modes = np.vstack([near.mode, near.tangent, search.slow_modes[:-1]])
        search = replace(search, slow_modes=modes)
    if past is None:
        return search
    search = replace(search, lengths=past.lengths, axes=past.axes if past.axes.size else None)
    return replace(search, ceilings=None, stencil_particles=past.particles)
