"""The predictor: how far the next step goes, and whether the last one stayed on the branch."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation.points import Metric, Point, Role, padded, upward
from eqfree_mpi.solvers.continuation.progress import FIRST_STEP, BranchProgress, Purpose, Target
from eqfree_mpi.solvers.newton.finder import LinearSolution
from eqfree_mpi.solvers.newton.multipliers import Multipliers
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState, Root

#: A tenth of the interval. Ten points draw a curve, and show the trend of its multipliers.
MAX_STEP = 0.1
#: The angle, in radians, by which the branch is to turn in a step. A circle then takes 25 points.
TURN = 0.25
#: A step that turns by more than this, beyond what noise explains, may have jumped and is refused.
MAX_TURN = 0.6
#: The step out of a bifurcation may end so many steps aside, as branches cross at any angle.
MAX_SIDEWAYS = 3.0
#: With noise, a step over a branch point ends at least this far beyond it, where the corrector is
#: regular again.
MIN_LEAP = 0.08
#: Another branch may cross near a point that has a multiplier so close to +1.
NEUTRAL = 0.1
#: The metric's extent stays above this share of the solution's size. Otherwise the rounding of a
#: flat branch would look like turns.
MIN_EXTENT_RATIO = 0.02
#: It also stays above this many times the error that a point has at the run's tolerance, so that
#: ordinary points need no tighter one.
MIN_EXTENT_OVER_ERROR = 100.0


class Arrival(NamedTuple):
    """Where a step ended."""

    #: Without its multipliers.
    point: Point
    #: The angle by which the branch turned. It is above MAX_TURN only if noise cannot explain that,
    #: and infinite after a jump.
    turn: float


def given_point(position: Array, along: Array, across: Array, extent: float) -> Point:
    """A branch point of an earlier run, as the start of the other branch."""
    along = (metric := Metric(len(position), extent)).unit(along)
    tangent = metric.unit(across - metric.dot(across, along) * along)
    bare = _bare_point(Root(position, 0 * position, 0.0), tangent, 0.0)
    return bare._replace(mode=along, role=Role.GIVEN, step_size=FIRST_STEP, extent=extent)


def first_target(guess: Array, direction: Array) -> Target:
    """The branch is first followed in this direction."""
    return Target(guess, direction, Purpose.FIRST, 0, FIRST_STEP, 1.0, audited=True)


def size_of(position: Array, change: float) -> float:
    """Of a solution that changes by so much along the branch. Beyond that and beyond `scale`, its
    size is an offset, which would hide the branch's turns."""
    return float(min(np.abs(position[SOLUTION]).max(), max(change, 1)))


def first_size(position: Array, tangent: Array, tol: float, bound: float) -> float:
    """The size of the solution, or of its change over the interval; or 1, if both are about 0."""
    change = np.abs(tangent[SOLUTION]).max() / max(abs(tangent[PARAMETER]), 1e-300)
    size, change = size_of(position, change), min(change, 1)
    clear = size > min(10 * tol, 1e3 * bound + 1e-14)
    return float(max(size, change)) if clear or change > 10 * tol else 1.0


def given_size(position: Array, tol: float) -> float:
    """The same at a given branch point, where nothing is known of the other branch's changes."""
    size = float(np.abs(position[SOLUTION]).max())
    return size if size > 10 * tol else 1.0


def onward(progress: BranchProgress, tol: float) -> Target | None:
    """The next point at the front; or None, at the end of the interval."""
    slot, last = len(progress.points), progress.points[-1]
    if last.role is Role.GIVEN:
        step, tangent = 2 * progress.front.step_size, last.metric.unit(last.tangent)
        anchor, leeway = last.position + step * tangent, MAX_SIDEWAYS * step
        return Target(anchor, tangent, Purpose.NEXT, slot, step, last.extent, leeway=leeway)
    # A leap is checked at an interpolated position, from which a healed problem cannot be run.
    may_leap = isinstance(progress.search, NoisyState) and not progress.offset.any()
    if may_leap and not progress.front.jumps and (across := _across_a_tip(progress)):
        return across
    extent = _next_extent(last, progress.largest, tol)
    return along_tangent(progress.points, _clear_of_crossings(progress), extent)


def along_tangent(points: list[Point], step: float, extent: float) -> Target | None:
    """A step from the last point, which stays within the interval; or None, at its end."""
    slot, last = len(points), points[-1]
    tangent = Metric(len(last.position), extent).unit(last.tangent)
    target = Target(last.position + step * tangent, tangent, Purpose.NEXT, slot, step, extent)
    rise = tangent[PARAMETER]
    room = HIGH_END - last.place if rise > 0 else last.place - LOW_END
    if room < 1e-9 and rise:
        return None
    # The last step may be a little longer than the others, so that no tiny one is left.
    if room < 1.3 * step * abs(rise):
        anchor, direction = last.position + room / abs(rise) * tangent, upward(len(tangent))
        anchor[PARAMETER] = HIGH_END if rise > 0 else LOW_END
        return target._replace(
            anchor=anchor, direction=np.sign(rise) * direction, purpose=Purpose.LAST, audited=True
        )
    return target


def next_step_size(step_size: float, turn: float) -> float:
    return min(step_size * float(np.clip(TURN / max(turn, 1e-9), 0.5, 1.6)), MAX_STEP)


def arrival(
    target: Target, before: Point | None, root: Root, slope: LinearSolution, least_error: float
) -> Arrival:
    """`slope` is the Jacobian's tangent at the root, whose error is at least this angle. `before`
    is the point that the step began at."""
    metric, position = target.metric, root.value
    tangent = metric.unit(slope.value)
    off, blur = metric.length(position - target.anchor), metric.uncertainty(root.error)
    # The point's own error turns the tangent too.
    noise = max(metric.length(slope.error) / metric.length(slope.value), least_error)
    error = float(np.hypot(noise, blur / max(2 * target.step_size, MAX_STEP)))
    turn = np.inf if off > target.leeway + blur else 0.0
    if before and before.role is not Role.GIVEN and target.purpose is not Purpose.ACROSS:
        chord, blur = position - before.position, (blur + metric.uncertainty(before.error)) / 2
        length = max(metric.length(chord), 1e-300)
        # On an arc, the chord's direction is midway between the two tangents.
        turn = 2 * max(
            metric.length(chord / length - metric.unit(before.tangent))
            - 2 * before.tangent_error
            - blur / length,
            metric.length(chord / length - tangent) - 2 * error - blur / length,
            (off - blur) / target.step_size - 2 * before.tangent_error,
        )
        # Where the Jacobian's tangent is noisy, the chord is the better guide. But the chord lags
        # behind the tangent by half of the turn.
        seen = metric.length(tangent - metric.unit(before.tangent))
        lag = max(TURN, seen - 2 * np.hypot(noise, before.tangent_error)) / 2
        share = noise**2 / (noise**2 + lag**2 + (blur / length / 2) ** 2)
        tangent = metric.unit((1 - share) * tangent + share * chord / length)
        error *= np.sqrt(1 - share)
        # Only a certain turn refuses a step, but the next is sized for the likeliest.
        seen = metric.length(tangent - metric.unit(before.tangent))
        likeliest = np.sqrt(max(seen**2 - 4 * (error**2 + before.tangent_error**2), 0))
        turn = max(turn, min(likeliest, MAX_TURN))
    point = _bare_point(root, tangent, error)
    point = point._replace(step_size=target.step_size, extent=target.extent, effort=target.effort)
    return Arrival(point, turn)


def with_doubted_tangent(points: list[Point]) -> list[Point]:
    """After a step was refused. No shorter step would pass if the last tangent is to blame. But
    beside a multiplier of +1, a strict test is all that keeps the step off another branch."""
    last = points[-1]
    if np.abs(last.multipliers - 1).min() < NEUTRAL:
        return points
    return [
        *points[:-1],
        last._replace(tangent_error=float(np.hypot(last.tangent_error, TURN / 2))),
    ]


def closes(points: list[Point]) -> bool:
    """Whether the last step passed the first point, in the direction in which that was left."""
    if len(points) < 5:
        return False
    start, (before, last), metric = points[0], points[-2:], points[-1].metric
    # The plane across the first point is passed, however the errors turn a short step.
    tangent, chord = metric.unit(start.tangent), last.position - before.position
    behind, ahead = (metric.dot(each.position - start.position, tangent) for each in (before, last))
    if not behind < 0 <= ahead:
        return False
    passing = before.position + chord * behind / (behind - ahead)
    # An arc is this far from its chord at most.
    near = metric.length(chord) * MAX_TURN / 8 + metric.uncertainty(start.error + last.error)
    aligned = metric.dot(tangent, metric.unit(last.tangent)) > 0.5
    return aligned and metric.length(passing - start.position) < near


def retraced(points: list[Point]) -> int | None:
    """The index of an earlier point that the last one passes again, the other way round.

    One poor point can turn the tangent round. That looks like the tip of a pitchfork, but the two
    sides of a pitchfork are apart, and those of a fold differ in their stability.
    """
    *before, last = points
    metric = last.metric
    index = int(np.argmin([metric.length(each.position - last.position) for each in before]))
    old = before[index]
    there, gap = metric.unit(old.tangent), last.position - old.position
    apart = metric.length(gap - metric.dot(gap, there) * there)
    bend = metric.length(there + metric.unit(last.tangent))
    blur = metric.uncertainty(old.error) + metric.uncertainty(last.error)
    alike = old.clear and last.clear and old.unstable == last.unstable
    same_arc = bend < TURN and apart <= blur + bend * metric.length(gap) / 2
    return index if alike and same_arc else None


def _bare_point(root: Root, tangent: Array, tangent_error: float) -> Point:
    """With no multipliers yet."""
    none, zeros = padded(Multipliers(np.zeros(0, complex), np.zeros(0))), 0 * root.value
    position, error, bound, systematic = root
    point = Point(position, error, bound, tangent, tangent_error, 0.0, zeros, none, zeros)
    return point._replace(systematic=systematic)


def _next_extent(last: Point, largest: float, tol: float) -> float:
    """It changes gradually, so that the steps on either side of a point are of like length."""
    change, error = (np.sqrt(np.mean(each[SOLUTION] ** 2)) for each in (last.tangent, last.error))
    slope = change / max(abs(last.tangent[PARAMETER]), 1e-300)
    # A small extent moves the error into the parameter, which must not shrink the extent further.
    own = last.bound * last.error[SOLUTION].max() / max(last.error.max(), 1e-300)
    error *= min(tol / max(own, 1e-300), 10)
    least = max(MIN_EXTENT_RATIO * largest, min(MIN_EXTENT_OVER_ERROR * error, max(largest, 1)))
    return float(np.clip(max(min(slope, largest), least), last.extent / 2, 1.3 * last.extent))


def _clear_of_crossings(progress: BranchProgress) -> float:
    """The step size, changed so as not to end where another branch is expected to cross. A shorter
    step is no cure for a failure there, so every other attempt leaps, each time further."""
    step, failures = progress.front.step_size, progress.front.failures
    # A precise corrector comes as close as it likes, and follows a branch that only nearly crosses.
    precise = isinstance(progress.search, ExactState) and not progress.search.step_control
    # After a jump, the other branch is known not to cross.
    distance = None if precise or progress.front.jumps else _to_crossing(progress.points)
    if distance is None or (failures and not failures % 2):
        return step
    if failures and distance < 2 * MAX_STEP:
        return distance + max(distance, MIN_LEAP) * (1 + failures / 8)
    if distance > 2 * max(step, MIN_LEAP):
        return step
    if distance > 1.25 * max(step, MIN_LEAP):
        return min(distance - MIN_LEAP, step)
    return max(distance + max(distance, MIN_LEAP), step)


def _across_a_tip(progress: BranchProgress) -> Target | None:
    """The side branch of a pitchfork is a parabola, at whose tip a noisy corrector is singular.

    Towards the tip dp/ds falls as the distance s, and |log μ| as s². At a fold both fall as s.
    """
    recent, _ = _recent(progress.points, MAX_STEP)
    last, earlier, metric = recent[0], recent[-1], recent[0].metric
    mode = last.mode * (1 - upward(len(last.mode)))
    mode = metric.unit(mode * np.sign(metric.dot(mode, last.tangent)))
    critical = np.array([p.multipliers[p.critical] for p in (last, earlier)])
    along = np.array([metric.dot(point.tangent, mode) for point in (last, earlier)])
    if progress.front.failures or critical.imag.any() or min(*critical.real, *along) <= 0:
        return None
    slope, earlier_slope = np.array([last.tangent[PARAMETER], earlier.tangent[PARAMETER]]) / along
    rate, earlier_rate = np.log(critical.real)
    share = slope * earlier_slope / max(earlier_slope**2, 1e-300)
    if not (0 < share < 0.9 and 0 < rate * earlier_rate < share**1.4 * earlier_rate**2):
        return None
    if _heads_for_fold(progress.points, 0.5):
        return None
    # The multipliers give the distance more precisely than the tangents do.
    share = np.sqrt(rate / earlier_rate)
    distance = metric.dot(last.position - earlier.position, mode) * share / (1 - share)
    if not 0 < distance < 2 * MAX_STEP or abs(slope) > 1:
        return None
    anchor, slot = last.position + 2 * distance * mode, len(progress.points)
    return Target(anchor, mode, Purpose.ACROSS, slot, 2 * distance, last.extent, leeway=distance)


def _to_crossing(points: list[Point]) -> float | None:
    """The distance at which a real multiplier is expected to pass +1, unless that is at a fold."""
    recent, back = _recent(points, 3 * MAX_STEP)
    last = points[-1]
    index = last.critical
    if len(recent) < 2 or last.multipliers[index].imag:
        return None
    rows = [(1 - point.multipliers[index].real, point.spectrum.errors[index]) for point in recent]
    gaps, errors = np.array(rows).T
    # A line through the gaps. Near points count most, as far as their noise allows.
    weights = 1 / (errors + np.ptp(gaps) * ((back / back.max()) ** 3 / 4 + 1e-3) + 1e-9)
    slope, gap = np.polyfit(back, gaps, 1, w=weights)
    if gap * slope <= 0:
        return None
    # Towards a fold the branch steepens as 1/|log μ|. Towards a branch point it keeps its slope.
    angles = np.arccos(np.minimum([abs(last.metric.unit(p.tangent)[PARAMETER]) for p in recent], 1))
    least = np.tan(max(angles[0] - 2 * last.tangent_error, 0))
    most = np.tan(np.minimum(angles + [2 * point.tangent_error for point in recent], 1.5))
    rates = np.abs(np.log(np.maximum(1 - gaps, 1e-9)))
    steepens = (rates > 1.3 * rates[0]) & (least**2 * rates[0] > most**2 * rates)
    slows = np.cos(angles[0]) < np.cos(angles).max() / 2
    return None if steepens.any() or slows or _heads_for_fold(points, 1) else float(gap / slope)


def _heads_for_fold(points: list[Point], power: float) -> bool:
    """On the way to a branch point, the forcing falls as this power of the critical multiplier's
    distance from 1. On the way to a fold it hardly falls."""
    recent = _recent(points, 3 * MAX_STEP)[0]
    gaps = np.array([abs(point.multipliers[point.critical] - 1) for point in recent])
    if gaps.max() <= 1.5 * gaps[0]:
        return False
    # Beside the circle, the gap is within its own error.
    expected = (max(gaps[0], gaps.max() / 10) / gaps.max()) ** power
    return bool(recent[0].forcing > expected**0.5 * recent[gaps.argmax()].forcing)


def _recent(points: list[Point], reach: float) -> tuple[list[Point], Array]:
    """From the last point back, as far as the first that is beyond reach; and their distances."""
    recent: list[Point] = []
    back = [0.0]
    for point in reversed(points):
        if point.role is Role.GIVEN or back[-1] > reach:
            break
        recent.append(point)
        back.append(points[-1].metric.length(point.position - points[-1].position))
    return recent, np.array(back[1:])
