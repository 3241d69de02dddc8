"""What the jobs that look for a built-in model's fixed point share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.results.coarse import Linearised
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.strategy import Strategy
from eqfree_mpi.sampler import FixedPointSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.solver import Goal, Solver
from eqfree_mpi.solvers.tuned.newton import Newton
from eqfree_mpi.solvers.tuned.progress import SearchProgress
from eqfree_mpi.solvers.tuned.renormalization import Renormalization
from eqfree_mpi.solvers.tuned.stability import Stability, leading_eigenvalues

F = TypeVar("F", bound=FixedPointSampler[Any])
L = TypeVar("L", bound=Linearised)


class FixedPointJob(Job[F, SearchProgress, L]):
    def __init__(self, command: str, strategy: Strategy, goal: Goal) -> None:
        self.strategy, self.goal = strategy, goal
        self.settings = {"command": command} | strategy.settings()

    @abstractmethod
    def answer(self, sampler: F, state: Array, covariance: Array, error_estimate: float) -> L:
        """The result, without its eigenvalues."""

    def begin(self, sampler: F) -> SearchProgress:
        return SearchProgress.start(sampler)

    def solver(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> Solver:
        solver: Solver
        progress.fit_to(coarse_map.sampler)
        if newton_step := self.strategy.newton_step():
            solver = Newton(coarse_map, progress, self.goal, newton_step)
        else:
            solver = Renormalization(coarse_map, progress, self.goal)
        count = self.strategy.eigenvalues
        return Stability(coarse_map, progress, self.goal, count, solver) if count else solver

    def result(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> L:
        state = self.last_call(coarse_map, progress).state
        known = progress.covariance.size > 0
        covariance = progress.covariance if known else np.full((len(state),) * 2, np.nan)
        values, errors = leading_eigenvalues(progress, self.strategy.eigenvalues)
        return replace(
            self.answer(coarse_map.sampler, state, covariance, progress.error_estimate),
            eigenvalue_real=values.real,
            eigenvalue_imag=values.imag,
            eigenvalue_error=errors,
        )

    def result_so_far(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> L | None:
        return self.result(coarse_map, progress) if progress.answer.size else None

    def last_call(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> LastCall:
        return LastCall(
            progress.answer if progress.answer.size else progress.state, progress.samples
        )
