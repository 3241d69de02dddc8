"""What the jobs that look for a fixed point share."""

import shlex
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from eqfree_mpi.errors import InputError, check_choice, check_whole
from eqfree_mpi.model import Array
from eqfree_mpi.results.coarse import Linearised
from eqfree_mpi.runs.engine.job import Job
from eqfree_mpi.sampler import FixedPointSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.fixed_point.newton import Newton
from eqfree_mpi.solvers.fixed_point.progress import SearchProgress
from eqfree_mpi.solvers.fixed_point.renormalization import Renormalization
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.fixed_point.stability import (
    MOST_EIGENVALUES,
    Stability,
    leading_eigenvalues,
)
from eqfree_mpi.solvers.solver import Goal, Solver

METHODS = ("newton", "renormalize")

F = TypeVar("F", bound=FixedPointSampler[Any])
L = TypeVar("L", bound=Linearised)


class Strategy(NamedTuple):
    """How to look, and how many eigenvalues to measure afterwards."""

    method: str
    petsc_options: list[str]
    eigenvalues: int


def check_strategy(method: str, petsc_options: str | Sequence[str], eigenvalues: int) -> Strategy:
    check_choice("method", method, METHODS)
    words = shlex.split(petsc_options) if isinstance(petsc_options, str) else list(petsc_options)
    if words and method != "newton":
        raise InputError(f"the PETSc option {words[0]} applies to the method newton only")
    return Strategy(method, words, check_whole("eigenvalues", eigenvalues, 0, MOST_EIGENVALUES))


class FixedPointJob(Job[F, SearchProgress, L]):
    def __init__(self, command: str, strategy: Strategy, goal: Goal) -> None:
        self.strategy, self.goal = strategy, goal
        self.settings = {"command": command, "method": strategy.method}
        self.settings["petsc_options"] = shlex.join(strategy.petsc_options)
        self.settings["eigenvalue_count"] = strategy.eigenvalues
        # So that a wrong option is refused before any file is touched.
        self.newton_step()

    @abstractmethod
    def answer(self, sampler: F, state: Array, covariance: Array, error_estimate: float) -> L:
        """The result, without its eigenvalues."""

    def newton_step(self) -> NewtonStep | None:
        newton = self.strategy.method == "newton"
        return NewtonStep(self.strategy.petsc_options) if newton else None

    def begin(self, sampler: F) -> SearchProgress:
        return SearchProgress.start(sampler)

    def solver(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> Solver:
        solver: Solver
        if newton_step := self.newton_step():
            solver = Newton(coarse_map, progress, self.goal, newton_step)
        else:
            solver = Renormalization(coarse_map, progress, self.goal)
        count = self.strategy.eigenvalues
        return Stability(coarse_map, progress, self.goal, count, solver) if count else solver

    def result(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> L:
        state, _ = self.last_call(coarse_map, progress)
        known = progress.covariance.size > 0
        covariance = progress.covariance if known else np.full((len(state),) * 2, np.nan)
        values, errors = leading_eigenvalues(progress, self.strategy.eigenvalues)
        return replace(
            self.answer(coarse_map.sampler, state, covariance, progress.error_estimate),
            eigenvalue_real=values.real,
            eigenvalue_imag=values.imag,
            eigenvalue_error=errors,
        )

    def last_call(self, coarse_map: CoarseMap[F], progress: SearchProgress) -> tuple[Array, Array]:
        return progress.answer if progress.answer.size else progress.state, progress.samples
