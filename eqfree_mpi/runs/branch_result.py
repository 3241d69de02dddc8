"""From the tracer's points to a `Branch`, in the model's own units."""

import copy
import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.user.parameter import Parameter
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.solvers.continuation.boundary import Boundary
from eqfree_mpi.solvers.continuation.crossings import BifurcationKind, Crossing
from eqfree_mpi.solvers.continuation.points import Point
from eqfree_mpi.solvers.continuation.progress import BranchProgress, Ending
from eqfree_mpi.solvers.continuation.review import crossings, unstable_counts
from eqfree_mpi.solvers.continuation.shared_fit import SharedFit
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.verdicts import CONVERGED, Status

log = logging.getLogger(__name__)

#: After these verdicts the branch is whole, and its list of bifurcations is known to be.
_BOUNDED = (Status.CONVERGED, Status.IMPRECISE, Status.BIASED_LIFT)
#: A bifurcation's error rests on the branch being smooth between its points. Where the tolerance
#: has room, the estimate allows for this many times as much; and without noise, where smoothness
#: is all of the error, for the second factor.
LOCATION_MARGIN, EXACT_MARGIN = 2.0, 5.0


class Located(NamedTuple):
    #: The index of the point before it.
    after: int
    bifurcation: Bifurcation
    #: On its error, as a share of the interval.
    bound: float


class BranchReport:
    def __init__(
        self, scale: Array, varied: Parameter, through: Bifurcation | None, tol: float
    ) -> None:
        self._scale, self._varied, self._through, self._tol = scale, varied, through, tol

    def units(self, place: float) -> Array:
        """From a change of position there to changes of the state and the parameter."""
        return np.append(self._scale, self._varied.slope_at(place))

    def given_bound(self) -> float:
        """On the error of the branch point that the run starts from, as a share of the interval."""
        slope = self._varied.slope_at(self._varied.first_place)
        return float(Z * self._through.parameter_error / slope) if self._through else 0.0

    def _given_error(self) -> Array:
        assert self._through
        error = self._through.state_error
        return error if error.size else np.nan * self._through.state

    def branch(self, progress: BranchProgress, count: int, attributes: dict[str, Any]) -> Branch:
        """With so many multipliers at each point."""
        progress = copy.copy(progress)
        if not progress.reversed:
            progress.turn_around()
        parts = [part for part in (progress.floor_points, progress.points) if part]
        fit = SharedFit(self._tol)
        points = [point for part in parts for point in fit.points(part)]
        own = [point for point in points if point.certified]
        if not own:
            return Branch(error_estimate=np.inf, attributes=attributes)
        located = sorted(self._bifurcations(progress), key=lambda each: each.after)
        sharpest = min(own, key=lambda point: point.spectrum.errors[0])
        is_flat = not located and len(own) > 2 and all(_alike(sharpest, point) for point in own)
        if progress.verdict == CONVERGED and is_flat:
            warning = (
                f"nothing changed with {self._varied.name}. Does the model read it in each run, "
                "and not only when it is made?"
            )
            log.warning(warning)
            attributes = attributes | {
                "warning": "; ".join(filter(None, [attributes["warning"], warning]))
            }

        bounds = [max(p.bound, p.lift_bias) for p in own] + [each.bound for each in located]
        margin = LOCATION_MARGIN if any(p.spectrum.particles for p in own) else EXACT_MARGIN
        bounds += [p.outline.bound for p in own if p.outline]
        bounds += [min(margin * each.bound, self._tol) for each in located]
        whole = progress.verdict and progress.verdict.status in _BOUNDED
        positions, errors = np.array([(point.position, point.error) for point in own]).swapaxes(
            0, 1
        )
        places, count = positions[:, PARAMETER], min(count, len(self._scale))
        values = np.array([point.multipliers[:count] for point in own])
        # Only certified points are in the result. The last entry is for "before the first".
        own_index = np.append(np.cumsum([p.certified for p in points]) - 1, -1)
        columns: dict[str, Any] = {
            f"bifurcation_{name.lstrip('_')}": np.array(
                [getattr(e.bifurcation, name) for e in located]
            )
            for name in ("parameter", "parameter_error", "state", "state_error", "_directions")
        }
        branch = Branch(
            parameter=self._varied.value_at(places),
            parameter_error=errors[:, PARAMETER] * self._varied.slope_at(places),
            state=positions[:, SOLUTION] * self._scale,
            state_error=errors[:, SOLUTION] * self._scale,
            unstable=np.array([n for part in parts for n in unstable_counts(part)], np.int64),
            in_doubt=np.array([not point.clear for point in own], np.int8),
            eigenvalue_real=values.real,
            eigenvalue_imag=values.imag,
            eigenvalue_error=np.array(
                [np.hypot(p.spectrum.errors[:count], p.spectrum.bias) for p in own]
            ),
            bifurcation_after=own_index[[each.after for each in located]].astype(np.int64),
            bifurcation_kind=np.array([each.bifurcation.kind for each in located], "S16"),
            error_estimate=max(*bounds, progress.time_step_bias) if whole else np.inf,
            attributes=attributes,
            **columns,
        )
        return self._completed(branch, own, [each.bifurcation for each in located])

    def _completed(self, branch: Branch, points: list[Point], found: list[Bifurcation]) -> Branch:
        """With what only another kind of solution has."""
        return branch

    def _bifurcations(self, progress: BranchProgress) -> list[Located]:
        points, first = progress.points, len(progress.floor_points)
        located = [self._located(e.after, e.name, e) for e in crossings(progress.floor_points)]
        located += [self._located(first + e.after, e.name, e) for e in crossings(points)]
        backwards = [point.reversed() for point in reversed(points)]
        ends = (
            (progress.back, backwards, first - 1),
            (progress.front, points, first + len(points) - 1),
        )
        for end, towards, after in ends:
            if end.edge and end.kind is not Ending.OPEN:
                boundary = Boundary(towards, end.edge, progress.modulus, end.threshold)
                located.append(self._located(after, BifurcationKind.BOUNDARY.value, boundary))
        if self._through:
            start = points[progress.origin]
            directions = np.array([start.tangent, start.mode]) * self.units(start.place)
            given = replace(self._through, _directions=directions, state_error=self._given_error())
            located.append(Located(progress.origin, given, self.given_bound()))
        return located

    def _located(self, after: int, kind: str, found: Crossing | Boundary) -> Located:
        place, cautious = found.parameter
        error = found.standard_error if isinstance(found, Crossing) else cautious
        error, units = error + found.bias / Z, self.units(place)
        value, state = float(self._varied.value_at(place)), found.position[SOLUTION] * self._scale
        bifurcation = Bifurcation(
            kind,
            value,
            error * units[PARAMETER],
            state,
            found.directions * units,
            found.position_error[SOLUTION] * self._scale,
        )
        return Located(after, bifurcation, Z * cautious + found.bias)


def branch_settings(varied: Parameter, through: Bifurcation | None) -> dict[str, Any]:
    """Those that say which branch a run follows."""
    settings = {"parameter_name": varied.name, "low": varied.low, "high": varied.high}
    given = digest(through._directions) if through else ""
    return settings | {"log": int(varied.log), "through": given}


def with_speed_as_state(point: Bifurcation) -> Bifurcation:
    """To the tracer and its report, a wave's speed is the last component of the state."""
    if point.speed is None or point.speed_error is None:
        return point
    error = np.append(point.state_error, point.speed_error)
    return replace(point, state=np.append(point.state, point.speed), state_error=error)


def with_speed_apart(branch: Branch) -> Branch:
    parts: dict[str, Any] = {}
    for name in ("state", "state_error", "bifurcation_state", "bifurcation_state_error"):
        if (values := getattr(branch, name)).size:
            parts[name], parts[name.replace("state", "speed")] = values[:, :-1], values[:, -1]
    return replace(branch, **parts)


def _alike(first: Point, second: Point) -> bool:
    errors = 5 * (first.spectrum.errors + second.spectrum.errors)
    same = np.abs(first.position - second.position)[SOLUTION].max() <= first.bound + second.bound
    return bool(same and np.all(np.abs(first.multipliers - second.multipliers) <= errors))
