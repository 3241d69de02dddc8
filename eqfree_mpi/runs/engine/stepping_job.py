"""What the jobs that step through time share."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from eqfree_mpi.errors import InputError, check_choice, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.results.stored import R
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.sampler import Control, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.solver import Goal, Solver
from eqfree_mpi.solvers.stepping import pilot
from eqfree_mpi.solvers.stepping.estimates import Estimate
from eqfree_mpi.solvers.stepping.progress import SteppingProgress
from eqfree_mpi.solvers.stepping.projective import ORDERS
from eqfree_mpi.solvers.stepping.replicas import FEWEST_REPLICAS, Course, Replicas

E = TypeVar("E", bound=SteppingSampler[Any])

MOST_TIMES = 50


def check_stepping(times: Iterable[float], projective: str | None) -> tuple[Array, str]:
    """The times in order, and the projective method, which is empty for plain bursts."""
    if not isinstance(times, Iterable):
        raise InputError(f"times must be a list of numbers, not {times!r}")
    moments = np.unique([check_number("a time", time, 0, 1e300) for time in times])
    if not 0 < len(moments) <= MOST_TIMES or moments[-1] == 0:
        raise InputError(f"give from 1 to {MOST_TIMES} times, and not only 0")
    if projective is not None:
        check_choice("projective", projective, tuple(ORDERS))
    return moments, projective or ""


class SteppingJob(Job[E, SteppingProgress, R]):
    #: The times as the model counts them, in units in which its state changes by about itself.
    clock: Array
    longest_burst = 1.0
    #: Projective steps need slow modes that outlast many bursts. The built-in models have none.
    projects = False
    fewest_replicas = FEWEST_REPLICAS

    def __init__(self, command: str, times: Array, projective: str, goal: Goal) -> None:
        self.times, self.projective, self.goal = times, projective, goal
        self.settings = {"command": command, "projective": projective}
        self.settings["times"] = ",".join(repr(float(time)) for time in times)

    @abstractmethod
    def answer(self, sampler: E, estimate: Estimate) -> R:
        """The result, at `times`."""

    def error_scale(self, observed: Array) -> Array | float:
        """What the tolerance is relative to."""
        return 1.0

    def begin(self, sampler: E) -> SteppingProgress:
        return SteppingProgress(state=sampler.initial_state(), step=self.longest_burst)

    def solver(self, coarse_map: CoarseMap[E], progress: SteppingProgress) -> Solver:
        if self.projective and not (self.projects or progress.plain):
            pilot.give_up(progress, "this model has no fast modes to step over")
            progress.step = self.longest_burst
        return self.replicas(coarse_map, progress)

    def replicas(self, coarse_map: CoarseMap[E], progress: SteppingProgress) -> Replicas:
        course = Course(self.clock, self.projective, self.fewest_replicas, self.error_scale)
        return Replicas(coarse_map, progress, self.goal, course)

    def result(self, coarse_map: CoarseMap[E], progress: SteppingProgress) -> R:
        result = self.answer(coarse_map.sampler, self.replicas(coarse_map, progress).estimate())
        halves = [length / 2 for length, is_output in progress.strides if not is_output]
        longest = float(max(halves, default=min(progress.step, self.longest_burst)))
        return replace(result, attributes=result.attributes | {"longest_step": longest})

    def result_so_far(self, coarse_map: CoarseMap[E], progress: SteppingProgress) -> R | None:
        return self.result(coarse_map, progress) if len(progress.finished) else None

    def last_call(self, coarse_map: CoarseMap[E], progress: SteppingProgress) -> LastCall:
        state, burst = progress.finished[-1, 0, -1], self.longest_burst / 10
        plan = self.replicas(coarse_map, progress).plan(state, burst)
        return LastCall(state, plan.by_stratum.astype(np.float64), Control(burst))
