"""From the tracer's cycles to a `Branch`, in the model's own units."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.user.parameter import Parameter
from eqfree_mpi.models.user.sampler import ModelSampler
from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.runs.branch_result import BranchReport, Located
from eqfree_mpi.solvers.continuation.boundary import Boundary
from eqfree_mpi.solvers.continuation.crossings import Crossing
from eqfree_mpi.solvers.continuation.points import Point
from eqfree_mpi.solvers.continuation.progress import BranchProgress, End, Ending
from eqfree_mpi.solvers.cycle_branches.limits import limits
from eqfree_mpi.solvers.cycle_branches.progress import CycleBranchProgress, SteadyHopf, outline_of
from eqfree_mpi.solvers.sampling import Z

_KINDS = {Ending.HOPF: "hopf", Ending.FLIP: "flip", Ending.INFINITE_PERIOD: "infinite-period"}


class CycleBranchReport(BranchReport):
    """To the report of fixed points, a cycle's state is all its nodes and its period's level."""

    def __init__(
        self,
        sampler: ModelSampler,
        varied: Parameter,
        progress: CycleBranchProgress,
        segments: int,
        given: SteadyHopf | None,
        tol: float,
    ) -> None:
        super().__init__(np.append(np.tile(sampler.scale, segments), 1), varied, None, tol)
        self._sampler, self._progress, self._given = sampler, progress, given

    def _completed(self, branch: Branch, points: list[Point], found: list[Bifurcation]) -> Branch:
        scale, size = self._sampler.scale, self._sampler.size
        period, outlines = self._period(branch.state[:, -1]), list(map(outline_of, points))
        low, high = np.stack([each.extremes for each in outlines], axis=1) * scale
        low_error, high_error = np.stack([each.errors for each in outlines], axis=1) * scale
        columns: dict[str, Any] = {
            f"bifurcation_{name}": np.array([getattr(each, name) for each in found])
            for name in ("period", "period_error", "state_min", "state_max")
        }
        return replace(
            branch,
            state=branch.state[:, :size],
            state_error=branch.state_error[:, :size],
            period=period,
            period_error=period * branch.state_error[:, -1],
            state_min=low,
            state_min_error=low_error,
            state_max=high,
            state_max_error=high_error,
            **columns,
        )

    def _bifurcations(self, progress: BranchProgress) -> list[Located]:
        points = progress.points
        back = self._limit(progress.back, points[::-1], -1)
        return (
            back
            + super()._bifurcations(progress)
            + self._limit(progress.front, points, len(points) - 1)
        )

    def _located(self, after: int, kind: str, found: Crossing | Boundary) -> Located:
        assert isinstance(found, Crossing)
        located, size = super()._located(after, kind, found), self._sampler.size
        own = located.bifurcation
        cut = replace(own, state=own.state[:size], state_error=own.state_error[:size])
        whole = self._with_cycle(cut, own.state[-1], own.state_error[-1], found.extremes)
        return located._replace(bifurcation=whole)

    def _limit(self, end: End, towards: list[Point], after: int) -> list[Located]:
        """The bifurcation at this end, if it has one."""
        if end.kind not in _KINDS:
            return []
        limit = limits(towards, self._given, self._progress.hopf_points, self._tol)[end.kind]
        if not (limit and end.threshold):
            return []
        (place, error), last, scale = end.threshold, towards[-1], self._sampler.scale
        error, units = error + last.lift_bias / Z, self.units(place)
        bare = Bifurcation(
            _KINDS[end.kind],
            float(self._varied.value_at(place)),
            float(error * self._varied.slope_at(place)),
            limit.state * scale,
            np.array([last.tangent, last.mode]) * units,
            limit.state_error * scale,
        )
        whole = self._with_cycle(bare, limit.level, limit.level_error, limit.extremes)
        return [Located(after, whole, Z * error)]

    def _with_cycle(
        self, bare: Bifurcation, level: float, level_error: float, extremes: Array
    ) -> Bifurcation:
        period, (low, high) = float(self._period(level)), extremes * self._sampler.scale
        error = float(period * level_error)
        return replace(bare, period=period, period_error=error, state_min=low, state_max=high)

    def _period(self, level: Array | float) -> Array:
        return self._progress.period_at(level) * self._sampler.model.burst_time
