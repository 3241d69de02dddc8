"""The predictor: how far the next step goes, and whether the last one stayed on the branch."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.continuation.corrector import Slope
from eqfree_mpi.solvers.continuation.points import Metric, Point, filled, upward
from eqfree_mpi.solvers.continuation.progress import (
    BETWEEN,
    FIRST,
    INSTEAD,
    LAST,
    NEXT,
    BranchProgress,
    Target,
)

FIRST_STRIDE, LONGEST_STRIDE, SHORTEST_STRIDE = 0.05, 0.1, 1e-7
#: The angle by which the branch is to turn in a step, beyond what noise explains; and that at which
#: the step is refused.
BEND, MOST_BEND = 0.25, 0.6
#: The step out of a bifurcation may end so many strides aside, as branches cross at any angle.
SIDEWAYS = 3.0
#: With noise, a step over a crossing ends at least this far beyond it.
LEAP = 0.08
#: So many points predict it.
RECENT = 4
#: A branch with this share of the parameter in its tangent is more than a step from a fold.
STRAIGHT_ON = 0.75
#: The metric's extent changes by at most these factors in a step. It stays above this share of the
#: state's size, and so many times the error that it would have at the tolerance.
FALLING, RISING, FLATTEST, ABOVE_ERROR = 0.5, 1.3, 0.02, 100.0


def origin(state: Array, along: Array, across: Array, extent: float) -> Point:
    """A branch point of an earlier run, as the start of the other branch."""
    along = (metric := Metric(len(state), extent)).unit(along)
    tangent = metric.unit(across - metric.dot(across, along) * along)
    nothing = filled(np.zeros(0))
    return Point(state, 0 * state, tangent, along, nothing, nothing, extent=extent)


def first_size(state: Array, tangent: Array, tol: float, bound: float) -> float:
    """That of the state, or of its change over the interval; or 1, if neither stands out."""
    size = np.abs(state[:-1]).max()
    change = min(np.abs(tangent[:-1]).max() / max(abs(tangent[-1]), 1e-300), 1)
    clear = size > min(10 * tol, 1e3 * bound + 1e-14)
    return float(max(size, change)) if clear or change > 10 * tol else 1.0


def onward(progress: BranchProgress, points: list[Point]) -> Target | None:
    """The next point at the end; or None, at the edge of the interval. The first leg goes down."""
    slot, up = len(points), upward(len(progress.state))
    if not points:
        return Target(progress.state, -up, FIRST, slot, FIRST_STRIDE, 1.0)
    last, stride = points[-1], _clear_of_crossings(points, progress)
    extent = _next_extent(last, progress.largest)
    if not last.orientation:
        extent, stride = last.extent, stride * LONGEST_STRIDE / FIRST_STRIDE
    tangent = Metric(len(up), extent).unit(last.tangent)
    target = Target(last.state + stride * tangent, tangent, NEXT, slot, stride, extent)
    if not last.orientation:
        return target._replace(leeway=SIDEWAYS * stride)
    edge = 2.0 if tangent[-1] > 0 else 1.0
    left = (edge - last.state[-1]) * np.sign(tangent[-1] or 1)
    if left < 1e-9 and tangent[-1]:
        return None
    if left < 1.3 * stride * abs(tangent[-1]):
        anchor = np.append((last.state + left / abs(tangent[-1]) * tangent)[:-1], edge)
        return target._replace(anchor=anchor, direction=np.sign(tangent[-1]) * up, purpose=LAST)
    return target


def after(stride: float, bend: float) -> float:
    return min(stride * float(np.clip(BEND / max(bend, 1e-9), 0.5, 1.6)), LONGEST_STRIDE)


def judged(progress: BranchProgress, slope: Slope) -> tuple[Point, float]:
    """The corrector's answer as a point, without its stability; and by what angle it is off."""
    metric, target, state = progress.metric, progress.target, progress.answer
    tangent = metric.unit(slope.tangent)
    wobble = metric.length(slope.error) / metric.length(slope.tangent)
    off, blur = metric.length(state - target.anchor), metric.blur(progress.answer_error)
    # The state's own error turns the tangent too.
    wobble = float(np.hypot(wobble, blur / max(target.stride, LONGEST_STRIDE / 2) / 2))
    bend = np.inf if off > target.leeway + blur else 0.0
    if (
        target.purpose not in (FIRST, BETWEEN, INSTEAD)
        and (last := progress.points[-1]).orientation
    ):
        chord, before = state - last.state, metric.unit(last.tangent)
        length, blur = max(metric.length(chord), 1e-300), (blur + metric.blur(last.error)) / 2
        # On an arc, the chord's direction is midway between the two tangents.
        bend = max(
            2 * (metric.length(chord / length - before) - blur / length - 2 * last.wobble),
            2 * (metric.length(chord / length - tangent) - blur / length - 2 * wobble),
            2 * (off - blur) / target.stride - 4 * last.wobble,
        )
        # Where the Jacobian's tangent is noisy, the chord is the better guide.
        doubt = np.hypot(BEND / 2, blur / length / 2)
        share = wobble**2 / (wobble**2 + doubt**2)
        tangent = metric.unit((1 - share) * tangent + share * chord / length)
        wobble *= np.sqrt(1 - share)
    nothing = filled(np.zeros(0))
    point = Point(state, progress.answer_error, tangent, 0 * state, nothing, nothing)
    extent = progress.largest if target.purpose == FIRST else target.extent
    point = point._replace(stride=target.stride, extent=extent, effort=target.effort)
    return point._replace(bound=progress.error_estimate, wobble=wobble), bend


def on_a_crossing(progress: BranchProgress, point: Point) -> bool:
    """Whether a noisy step may have ended at a branch point, and so could slide off."""
    if progress.target.purpose != NEXT or progress.failures or progress.deterministic:
        return False
    last = progress.points[-1]
    neutral = np.abs(point.multipliers - 1) < 2 * point.multiplier_errors
    return bool(last.decided and neutral.any() and abs(last.tangent[-1]) > STRAIGHT_ON)


def closes(points: list[Point], metric: Metric) -> bool:
    """Whether the last step passed the first point, in the direction in which that was left."""
    if len(points) < 5:
        return False
    start, chord = points[0], points[-1].state - points[-2].state
    way, length = start.state - points[-2].state, metric.length(chord)
    share = metric.dot(way, chord) / length**2
    # An arc is this far from its chord at most.
    near = length * MOST_BEND / 8 + metric.blur(start.error + points[-1].error)
    aligned = metric.dot(metric.unit(start.tangent), chord) > length / 2
    return aligned and 0 < share <= 1 and metric.length(way - share * chord) < near


def _next_extent(last: Point, largest: float) -> float:
    change, error = (np.sqrt(np.mean(each[:-1] ** 2)) for each in (last.tangent, last.error))
    slope = np.clip(change / max(abs(last.tangent[-1]), 1e-300), FLATTEST * largest, largest)
    wanted = max(slope, min(ABOVE_ERROR * error * last.strictness, max(largest, 1)))
    return float(np.clip(wanted, FALLING * last.extent, RISING * last.extent))


def _clear_of_crossings(points: list[Point], progress: BranchProgress) -> float:
    """The stride, changed so as not to end where another branch is expected to cross."""
    stride, metric = progress.stride, points[-1].metric
    recent = [point for point in points[-RECENT:] if point.orientation]
    if len(recent) < 2 or progress.failures:
        return stride
    before, last = recent[-2:]
    index, length = (
        int(np.abs(last.multipliers - 1).argmin()),
        metric.length(last.state - before.state),
    )
    # A line through the gaps to +1. Near points count most, as far as their noise allows.
    back = np.array([metric.length(point.state - last.state) for point in recent])
    gaps, errors = np.array(
        [(1 - p.multipliers[index].real, p.multiplier_errors[index]) for p in recent]
    ).T
    weights = 1 / (errors + np.ptp(gaps) * ((back / back.max()) ** 3 / 4 + 1e-3) + 1e-9)
    pace, gap = np.polyfit(back, gaps, 1, w=weights)
    if last.multipliers[index].imag or gap * pace <= 0:
        return stride
    distance = gap / pace
    rises = [metric.unit(point.tangent)[-1] for point in (before, last)]
    folding = (rises[1] + (rises[1] - rises[0]) * distance / length) * rises[1] < 0.85 * rises[
        1
    ] ** 2
    if folding or distance > 2 * stride:
        return stride
    if distance > 1.25 * stride:
        return float(distance - 0.8 * stride)
    return float(max(distance + max(distance, 0 if progress.deterministic else LEAP), stride))
