"""The least and the greatest value of each component on a cycle, with their errors.

A *phase* is a time from the first node, in segments. Runs from the nodes to a few even phases are
followed by runs to wherever an extreme may still lie.
"""

import math

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Shooting
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.continuation.points import Outline
from eqfree_mpi.solvers.cycles.peaks import SampledCycle
from eqfree_mpi.solvers.cycles.waveform import error_axes, noise_bound
from eqfree_mpi.solvers.newton.solver import Finder
from eqfree_mpi.solvers.sampling import Z

#: The first runs end at about so many even phases. A spike between two of them that leaves no trace
#: at either is missed; each one more costs half a segment.
FIRST_PHASES = 24
#: So many rounds resolve a jump that takes a thousandth of a gap.
MAX_ROUNDS = 12
#: The shares of the tolerance for the gap between a run and the true extreme, and for the runs'
#: noise. The error of the nodes has the rest.
PLACING_SHARE = 0.1
NOISE_SHARE = 0.45
#: The runs that choose the phases may have this many times the variance. On common random numbers
#: their noise is nearly the same at nearby phases, but much more of it would misplace an extreme.
MAX_PLACING_EXCESS = 3.0
#: With fewer runs at a phase, their noise would be too poorly known.
MIN_RUNS = 8


def measured_outline(finder: Finder, shooting: Shooting, tol: float) -> Outline:
    """Of the cycle at the finder's root."""
    point, linear, root = finder.unknowns_at_root(), finder.linearisation(), finder.root
    runs = _Runs(finder, shooting)
    phases, placing = runs.phases_of_extremes(tol)
    axes, rest = error_axes(finder)
    # Each axis is stretched to a differencing step, so that its effect stands above the noise.
    stretch = 1 / np.abs(axes / linear.units).max(axis=1).clip(1e-300)
    beside = [finder.residuals.admissible(point + move) for move in stretch[:, None] * axes]
    stretch = np.linalg.norm(beside - point, axis=1) / np.linalg.norm(axes, axis=1).clip(1e-300)
    # On fresh random numbers, as the runs that chose the phases are biased outwards.
    distinct, where = np.unique(phases, return_inverse=True)
    chosen = ..., where.reshape(phases.shape), np.arange(phases.shape[1])
    centre, *others = runs.states([point, *beside], distinct, runs.rough)[chosen]
    changes = (others - centre) / stretch.clip(1e-300)[:, None, None, None]
    if runs.precise is not runs.rough:
        (centre,) = runs.states([point], distinct, runs.precise)[chosen]
    seen = np.maximum(changes[:, 0] ** 2 - np.sum(changes[:, 1:] ** 2, axis=1), 0).sum(axis=0)
    carried = np.sqrt(seen + shooting.nodes(rest).max(axis=0) ** 2)
    gain = float(carried.max() / max(root.error.max(), 1e-300))
    period = np.eye(1, len(point), shooting.layout.index("period"))[0]
    return Outline(
        extremes=centre[0],
        errors=np.sqrt(carried**2 + np.sum(centre[1:] ** 2, axis=0) + (placing / Z) ** 2),
        bound=math.hypot(gain * root.bound, noise_bound(centre)) + float(placing.max()),
        gain=gain,
        # A longer period carries the end of each segment further along the flow.
        flows=-shooting.nodes(linear.coefficients(period) @ linear.responses),
        offsets=shooting.nodes(point - root.value) * shooting.implicit,
    )


class _Runs:
    """From the nodes of a root."""

    def __init__(self, finder: Finder, shooting: Shooting) -> None:
        self._finder, self._segments, self._size = finder, shooting.segments, shooting.model.size
        # Smaller realizations than the search's would have a larger bias.
        self.rough = finder.sample_plan(MIN_RUNS, finder.audit_plan(1).particles.max())
        #: Once the phases have been found, the samples that bring the noise within its share.
        self.precise = self.rough

    def states(
        self, points: list[Array], phases: Array, plan: Plan, stream: int | None = None
    ) -> Array:
        """On (point, mean or deviation, phase, component). The phases are above 0."""
        residuals, starts = self._finder.residuals, np.ceil(phases).astype(int) - 1
        lists = []
        for point in points:
            whole = residuals.problem.requests(point)
            parts = zip((whole[start] for start in starts), phases - starts, strict=True)
            lists += [[own.shortened(part) for own, part in parts]]
        return np.array(residuals.images(lists, plan, stream))[..., : self._size].swapaxes(1, 2)

    def phases_of_extremes(self, tol: float) -> tuple[Array, Array]:
        """On (least or greatest, component); and by how much the state there may fall short."""
        point, count = self._finder.unknowns_at_root(), -(-FIRST_PHASES // self._segments)
        phases = np.arange(1, count * self._segments + 1) / count
        stream = self._finder.residuals.fresh_stream()
        (sample,) = self.states([point], phases, plan := self.rough, stream)
        if (excess := (noise_bound(sample) / (NOISE_SHARE * tol)) ** 2) > 1:
            self.precise = self._enlarged(excess)
        if excess > MAX_PLACING_EXCESS:
            plan = self._enlarged(excess / MAX_PLACING_EXCESS)
            (sample,) = self.states([point], phases, plan, stream)
        course = SampledCycle.of(phases, sample[0], float(np.linalg.norm(sample[1:], axis=0).max()))
        for _ in range(MAX_ROUNDS):
            if not len(new := course.wanted(PLACING_SHARE * tol + course.noise / 2)):
                break
            course = course.with_states(new, self.states([point], new, plan, stream)[0, 0])
        best = course.phases[[course.states.argmin(axis=0), course.states.argmax(axis=0)]]
        return best, course.shortfalls()[0].max(axis=1).clip(0)

    def _enlarged(self, factor: float) -> Plan:
        """By larger realizations if it may be, which takes no more runs."""
        finder, particles = self._finder, factor * self.rough.cost
        runs = max(math.ceil(particles / finder.residuals.map.sampler.particle_range[1]), MIN_RUNS)
        return finder.sample_plan(runs, np.sqrt(2) * particles / runs)
