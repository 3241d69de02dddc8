"""`evolve` by particles: Burgers' shocks for the additive kernel, and else weighted particles."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers.banded_evolution import BandedEvolution
from eqfree_mpi.models.coagulation.evolution_pilot import (
    CHANGE,
    Beyond,
    forecast,
    table_error,
    unit_of,
)
from eqfree_mpi.models.coagulation.weighted import LONG_STRIDE, MOST_CELLS, Fineness, Simulator
from eqfree_mpi.models.coagulation.weighted_evolution import WeightedEvolution
from eqfree_mpi.models.distributions.fine_grid import FineGrid
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.runs.engine.stepping_job import SteppingJob
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.stepping.estimates import Estimate, estimated
from eqfree_mpi.solvers.stepping.progress import SteppingProgress

E = TypeVar("E", BandedEvolution, WeightedEvolution)

#: By this τ, the number of shocks has fallen by 9 decades.
LONGEST_TIME = 20.0
#: Every burst needs its samples, so an evolution may cost more than a profile.
BUDGET = 5e10
#: A weighted particle costs some ten times as much as a shock.
WEIGHTED_BUDGET = 5e9
#: One replica needs no more, for a quick look.
LEAST_BUDGET = 1e6


def particle_job(scenario: Scenario, projective: str, tol: float, options: Options) -> Any:
    if scenario.law.name == "additive":
        return _Shocks(scenario, projective, options.goal(tol, BUDGET, LEAST_BUDGET))
    return _Weighted(scenario, projective, options.goal(tol, WEIGHTED_BUDGET, LEAST_BUDGET))


class _Particles(SteppingJob[E, Evolution]):
    def __init__(self, scenario: Scenario, projective: str, goal: Goal) -> None:
        super().__init__("evolve", scenario.times, projective, goal)
        self.report = scenario.report
        self.data = scenario.data._replace(mass=scenario.data.mass / self.report.mass)
        self.settings |= scenario.settings | {"scheme": "particles"}
        self.title = scenario.title
        self._hint = f"; check the units, as the data has {scenario.totals}" * bool(scenario.rate)

    def answer(self, sampler: E, estimate: Estimate) -> Evolution:
        """The estimate has F, the number distribution and the logarithm of the number."""
        grid, mass = sampler.grid, np.full(len(self.times), self.report.mass)
        cdfs, errors = (np.split(each[:, :-1], 2, axis=1)[::-1] for each in estimate[:2])
        number = mass * np.exp(estimate.mean[:, -1])
        return self.report.result(
            grid.nodes,
            np.array(cdfs),
            np.array(errors),
            np.array([number, mass, number * estimate.standard_error[:, -1], 0 * mass]),
            density=self.report.mass * np.array([grid.density(cdf) for cdf in cdfs[1]]),
            error_estimate=estimate.bound,
        )


class _Shocks(_Particles[BandedEvolution]):
    longest_burst = BandedEvolution.longest_burst

    def __init__(self, scenario: Scenario, projective: str, goal: Goal) -> None:
        super().__init__(scenario, projective, goal)
        self.clock = self.report.tau
        if not self.clock[-1] <= LONGEST_TIME:
            raise InputError(
                f"the last time, tau = {self.clock[-1]:.4g}, is beyond {LONGEST_TIME:.3g}"
                + self._hint
            )

    def sampler(self, nodes: Array | None, finished: Stored | None) -> BandedEvolution:
        bursts = np.ceil(np.diff(self.clock, prepend=0) / self.longest_burst).sum()
        return BandedEvolution(self.data, self.clock[-1], bursts, self.goal.tol, nodes)

    def result(
        self, coarse_map: CoarseMap[BandedEvolution], progress: SteppingProgress
    ) -> Evolution:
        """The number follows from each replica's F, but has no say in the tolerance."""
        sampler, replicas = coarse_map.sampler, self.replicas(coarse_map, progress)
        own, grid = replicas.estimate(), sampler.grid
        runs = np.apply_along_axis(grid.by_number, -1, replicas.answers()[:, :1])
        bias = [grid.number_bias(cdf, sampler.allowance) for cdf in own.mean]
        more = estimated(runs, np.array(bias), 1.0, 0, False)
        mean, error = (np.hstack(pair) for pair in zip(own[:2], more[:2], strict=True))
        result = self.answer(sampler, own._replace(mean=mean, standard_error=error))
        return replace(result, attributes=result.attributes | {"longest_step": self.longest_burst})


class _Weighted(_Particles[WeightedEvolution]):
    longest_burst = CHANGE

    def __init__(self, scenario: Scenario, projective: str, goal: Goal) -> None:
        super().__init__(scenario, projective, goal)
        # The simulator has a unit of mass.
        self._durations = scenario.times * scenario.speed * self.report.mass
        try:
            self._forecast, grid, cdfs = forecast(
                scenario.law, self.data, self._durations[-1], goal.tol
            )
        except Beyond as limit:
            reach = limit.args[0] / self._durations[-1] * scenario.times[-1]
            raise InputError(
                f"the last time is beyond about {reach:.3g}, where {limit.args[1]}{self._hint}"
            ) from None
        plan, nodes, own = self._forecast, self._grid(None).nodes, Fineness.of(goal.tol)
        stride = own.stride * (1 if plan.fall else LONG_STRIDE) / np.sqrt(plan.strictness)
        fewest = Fineness.of(goal.tol / plan.strictness).cells
        for cells in sorted({fewest, min(2 * fewest, MOST_CELLS), MOST_CELLS}):
            fineness, unit = Fineness(cells, own.grain, stride), unit_of(self.data)
            self._simulator = Simulator(scenario.law, nodes[0] - 1, nodes[-1] + 1, fineness, unit)
            error = (
                0
                if scenario.law.is_smooth
                else table_error(scenario.law, self._simulator, plan, grid, cdfs)
            )
            if error * plan.strictness < goal.tol / 20:
                break
        self._forecast = plan._replace(table_error=error)

    def takes_up(self, checkpoint_nodes: Array) -> bool:
        """Those of unweighted particles have no clock."""
        return bool(np.isnan(checkpoint_nodes).any())

    def sampler(self, nodes: Array | None, finished: Stored | None) -> WeightedEvolution:
        plan = self._forecast
        if nodes is not None:
            nodes, clock = np.split(nodes, np.flatnonzero(np.isnan(nodes)))
            readings, times, fading = np.split(clock[1:], 3)
            plan = plan._replace(readings=readings, times=times, fading=fading)
        self.clock = np.interp(self._durations, plan.times, plan.readings)
        return WeightedEvolution(
            self._simulator, self._grid(nodes), plan, self.clock, self.goal.tol
        )

    def _grid(self, nodes: Array | None) -> FineGrid:
        plan = self._forecast
        bursts = plan.readings[-1] / CHANGE + len(self.times)
        return FineGrid(
            self.data, self.goal.tol / plan.strictness, plan.readings[-1], bursts, nodes, plan.top
        )
