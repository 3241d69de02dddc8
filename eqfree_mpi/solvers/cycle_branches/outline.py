"""The least and the greatest value of each component on a cycle, with their errors.

A *phase* is a time from the first node, in segments. Runs from the nodes to a few even phases are
followed by runs to where the cycle moves fast, and to where a spline expects the extremes.
"""

import math

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Shooting
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.continuation.points import Outline
from eqfree_mpi.solvers.cycles.waveform import error_axes, noise_bound
from eqfree_mpi.solvers.newton.solver import Finder
from eqfree_mpi.solvers.sampling import Z

#: The first runs end at about so many even phases. A spike between two of them that leaves no trace
#: at either is missed; each one more costs half a segment.
FIRST_PHASES = 24
#: A gap is halved if the state changes by more than this share of the cycle's extent in it. Across
#: a larger change a spline misplaces an extreme.
MAX_CHANGE = 0.25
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
#: The spline is searched at so many places in each gap, which finds its extremes to a thousandth.
REFINEMENT = 16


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

    def states(self, points: list[Array], phases: Array, plan: Plan) -> Array:
        """On (point, mean or deviation, phase, component). The phases are above 0."""
        residuals, starts = self._finder.residuals, np.ceil(phases).astype(int) - 1
        lists = []
        for point in points:
            whole = residuals.problem.requests(point)
            parts = zip((whole[start] for start in starts), phases - starts, strict=True)
            lists += [[own.shortened(part) for own, part in parts]]
        return np.array(residuals.images(lists, plan))[..., : self._size].swapaxes(1, 2)

    def phases_of_extremes(self, tol: float) -> tuple[Array, Array]:
        """On (least or greatest, component); and by how much the state there may fall short."""
        point, count = self._finder.unknowns_at_root(), -(-FIRST_PHASES // self._segments)
        phases = np.arange(1, count * self._segments + 1) / count
        (sample,) = self.states([point], phases, plan := self.rough)
        if (excess := (noise_bound(sample) / (NOISE_SHARE * tol)) ** 2) > 1:
            self.precise = self._enlarged(excess)
        if excess > MAX_PLACING_EXCESS:
            (sample,) = self.states(
                [point], phases, plan := self._enlarged(excess / MAX_PLACING_EXCESS)
            )
        states, noise = sample[0], float(np.linalg.norm(sample[1:], axis=0).max())
        for _ in range(MAX_ROUNDS):
            expected, lacking = _beyond_samples(phases, states)
            changes = np.abs(states - np.roll(states, 1, axis=0)).max(axis=1)
            is_fast = changes > MAX_CHANGE * np.ptp(states, axis=0).max() + 2 * Z * noise
            middles = phases - np.diff(phases, prepend=0) / 2
            wanted = np.append(
                middles[is_fast], expected[lacking > PLACING_SHARE * tol + noise / 2]
            )
            if not len(new := np.setdiff1d(wanted, phases)):
                break
            order = np.argsort(phases := np.append(phases, new))
            states = np.vstack([states, self.states([point], new, plan)[0, 0]])[order]
            phases = phases[order]
        best = phases[[states.argmin(axis=0), states.argmax(axis=0)]]
        return best, _beyond_samples(phases, states)[1]

    def _enlarged(self, factor: float) -> Plan:
        """By larger realizations if it may be, which takes no more runs."""
        finder, particles = self._finder, factor * self.rough.cost
        runs = max(math.ceil(particles / finder.residuals.map.sampler.particle_range[1]), MIN_RUNS)
        return finder.sample_plan(runs, np.sqrt(2) * particles / runs)


def _beyond_samples(phases: Array, states: Array) -> tuple[Array, Array]:
    """The phases of a spline's extremes, and how far they lie beyond those of the states."""
    knots = np.append(0, phases)
    spline = scipy.interpolate.CubicSpline(knots, np.vstack([states[-1], states]), 0, "periodic")
    shares = np.arange(REFINEMENT) / REFINEMENT
    fine = (phases[:, None] - np.outer(np.diff(knots), shares)).ravel()
    values = spline(fine)
    lacking = [states.min(axis=0) - values.min(axis=0), values.max(axis=0) - states.max(axis=0)]
    return fine[[values.argmin(axis=0), values.argmax(axis=0)]], np.maximum(lacking, 0)
