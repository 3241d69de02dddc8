"""`evolve` of an open box by particles."""

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.box_evolution import BoxEvolution
from eqfree_mpi.models.coagulation.box_pilot import PILOT_TOL
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.stepping_job import SteppingJob
from eqfree_mpi.runs.passing import BRIEF_CROSSING, brief_episode, missed_crossing, near_miss
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.stepping.estimates import Estimate


class OpenBoxJob(SteppingJob[BoxEvolution, Evolution]):
    """Its clock counts the pilot's bursts."""

    def __init__(self, scenario: Scenario, projective: str, goal: Goal) -> None:
        super().__init__("evolve", scenario.times, projective, goal)
        if np.isinf(scenario.times[-1]):
            raise InputError(
                "a steady state needs the sectional scheme; particles take finite times"
            )
        self.header, self.title = scenario.header, scenario.title
        self.settings |= scenario.settings | {"scheme": "particles"}
        self._sampler = BoxEvolution(scenario.box, scenario.times, goal.tol)
        self._check_crossing(scenario.times, scenario.box.breaks(scenario.times[-1]))
        ends = [0.0, *(burst.end for burst in self._sampler.bursts)]
        self.clock = np.searchsorted(ends, scenario.times).astype(np.float64)

    def _check_crossing(self, times: Array, breaks: Array) -> None:
        """The pilot's bursts follow the share where the reported times do not. But one of them may
        hold a whole episode of a rate."""
        above, level = self.header.reports.above, self.header.reports.level
        if not (above and level):
            return
        ends, size, number = self._sampler.pilot
        share = number @ (size * (size > above)) / np.maximum(number @ size, 1e-300)
        pair = missed_crossing(ends, share, level, times)
        time = near_miss(ends, share, level, times, PILOT_TOL) if pair is None else pair[1]
        if time := time or brief_episode(breaks, times):
            raise InputError(BRIEF_CROSSING.format(time))

    def takes_up(self, checkpoint_nodes: Array) -> bool:
        """Another machine's pilot may have planned other bursts."""
        return np.array_equal(checkpoint_nodes, self._sampler.nodes)

    def sampler(self, nodes: Array | None, finished: Stored | None) -> BoxEvolution:
        return self._sampler

    def error_scale(self, observed: Array) -> Array:
        return self._sampler.scale(observed)

    def trouble_with(self, result: Evolution) -> str:
        return self.header.trouble_with(result, self.goal.tol)

    def answer(self, sampler: BoxEvolution, estimate: Estimate) -> Evolution:
        cdfs, errors = (np.array(np.split(each[:, :-2], 2, axis=1)[::-1]) for each in estimate[:2])
        totals, total_errors = (each[:, -2:].T for each in estimate[:2])
        x = sampler.bins.log_edges
        return self.header.result(
            x,
            cdfs,
            errors,
            totals,
            total_errors * (totals > 0),
            density=totals[1][:, None] * np.gradient(cdfs[1], x, axis=1).clip(0) * np.exp(-2 * x),
            error_estimate=estimate.bound,
        )
