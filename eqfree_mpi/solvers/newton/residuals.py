"""A problem's residual, measured by evolver calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.parallel.batch import Call
from eqfree_mpi.problems.base import Problem, Request
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import CoarseMap


class Residuals:
    """A *sample* is an array of rows. Row 0 is the mean. The others, one *deviation* for each group
    of runs, are a square root of its covariance: their outer products sum to that.

    A row is the residual. For an implicit problem the *offset* follows, from the unknowns to what
    is reported. Rows can be added and scaled, and `residual` and `offset` take any such row apart.
    """

    def __init__(self, coarse_map: CoarseMap[Any], problem: Problem) -> None:
        self.map, self.problem = coarse_map, problem
        self.size, self.admissible = problem.layout.size, problem.admissible

    def under(self, **controls: Any) -> "Residuals":
        return Residuals(self.map, self.problem.under(**controls))

    def dynamics(self, unknowns: Array) -> "Residuals":
        return Residuals(self.map, self.problem.dynamics(unknowns))

    def fresh_stream(self) -> int:
        """Of random numbers that no call has used."""
        return self.map.progress.evolver_calls

    def samples(
        self, points: Sequence[Array], plan: Plan, stream: int | None = None
    ) -> list[Array]:
        """At each point, in one batch and on common random numbers: by default fresh ones."""
        images = self.images([self.problem.requests(point) for point in points], plan, stream)
        return [sample_of(self.problem, *each) for each in zip(points, images, strict=True)]

    def images(
        self, requests: Sequence[list[Request]], plan: Plan, stream: int | None = None
    ) -> list[list[Array]]:
        """The rows of `CoarseMap.rows` for each list of requests, in one batch."""
        first = self.fresh_stream() if stream is None else stream
        calls = [Call(r.state, plan, first + r.stream, r.control) for own in requests for r in own]
        images = iter(self._each_once(calls) if self.problem.blocks else self.map.rows(calls))
        return [[next(images) for _ in own] for own in requests]

    def _each_once(self, calls: list[Call]) -> list[Array]:
        """Points that differ in one block of the unknowns have most of their calls in common."""
        names = [(call.state.tobytes(), call.stream, call.control) for call in calls]
        distinct = dict(zip(names, calls, strict=True))
        rows = dict(zip(distinct, self.map.rows(list(distinct.values())), strict=True))
        return [rows[name] for name in names]

    def sample(self, point: Array, plan: Plan) -> Array:
        return self.samples([point], plan)[0]

    def plan(self, runs: int, largest: bool = False) -> Plan:
        """So many runs of the smallest size of realization, or of the largest."""
        size = self.map.sampler.particle_range[1] if largest else 0
        return self.map.plan(np.full(1, float(runs * size)), runs)

    def one_run(self) -> Plan:
        return self.plan(1)

    def rows(self, points: Sequence[Array]) -> list[Array]:
        """For a simulator with no noise: the one row at each point."""
        return [sample[0] for sample in self.samples(points, self.one_run())]

    def residual(self, rows: Array) -> Array:
        return rows[..., : self.size]

    def offset(self, rows: Array) -> Array | float:
        return rows[..., self.size :] if self.problem.implicit else 0.0

    def reported(self, unknowns: Array, rows: Array) -> Array:
        """This is linear, so it also turns a move and its difference of rows into a change."""
        return unknowns + rows[..., self.size :] if self.problem.implicit else unknowns


def sample_of(problem: Problem, unknowns: Array, images: Sequence[Array]) -> Array:
    """From the rows of `CoarseMap.rows`."""

    def rows_of(nudged: Sequence[Array]) -> Array:
        rows = problem.residual(unknowns, nudged)
        if problem.implicit:
            rows = np.hstack([rows, problem.reported(unknowns, nudged) - unknowns])
        return rows

    return with_noise_carried(rows_of, images)


def with_noise_carried(
    function: Callable[[Sequence[Array]], Array], images: Sequence[Array]
) -> Array:
    """A sample of a function of the images. The noise is carried through it by differences."""
    rows = function([np.vstack([rows[0], rows[0] + rows[1:]]) for rows in images])
    rows[1:] -= rows[0]
    return rows
