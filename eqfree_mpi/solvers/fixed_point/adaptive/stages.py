"""The stages of `fixed_point`: the search, a check of the lift, and the eigenvalues."""

import logging
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.sampler import SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.fixed_point.adaptive.deterministic import Deterministic
from eqfree_mpi.solvers.fixed_point.adaptive.noisy import Noisy
from eqfree_mpi.solvers.fixed_point.adaptive.progress import (
    CHECKING_LIFT,
    MEASURING_EIGENVALUES,
    SEARCHING,
    AdaptiveProgress,
)
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.sampling import most_significant
from eqfree_mpi.solvers.solver import CHECK_BURSTS, Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status

log = logging.getLogger(__name__)

#: If the first look at the lift leaves a doubt, the second has this many times the samples.
SECOND_LOOK = 6
#: The check's burst is shortened until an unstable mode grows by no more than this.
MOST_GROWTH = 4.0
#: After so many Newton steps, most searches have a first certificate.
FEW_STEPS = 6


class Stages:
    """A `Solver`."""

    def __init__(
        self,
        coarse_map: CoarseMap[SteppingSampler[Any]],
        progress: AdaptiveProgress,
        goal: Goal,
        newton_step: NewtonStep | None,
        eigenvalues: int,
        checks_lift: bool,
    ) -> None:
        coarse_map.limited_by = goal
        self._progress, self._count, self._checks_lift = progress, eigenvalues, checks_lift
        self._noisy = Noisy(coarse_map, progress, goal, newton_step)
        self._deterministic = Deterministic(coarse_map, progress, goal, newton_step)

    def step(self) -> None:
        progress = self._progress
        search = self._deterministic if progress.deterministic else self._noisy
        if progress.stage == CHECKING_LIFT:
            if self._checks_lift:
                check_lift(search)
            progress.stage = MEASURING_EIGENVALUES
            return
        try:
            if progress.stage == SEARCHING:
                search.step()
                if progress.verdict == CONVERGED:
                    progress.verdict, progress.stage = "", CHECKING_LIFT
                return
            if self._count:
                values, errors, _ = search.eigenvalues(self._count)
                progress.eigenvalues = np.array([values.real, values.imag, errors])
                progress.record("eigenvalues", np.nan)
            progress.verdict = CONVERGED
        except OverLimit as limit:
            progress.verdict = "with the eigenvalues, " * (progress.stage != SEARCHING) + str(limit)
            if not progress.answer.size and progress.steps("newton") >= FEW_STEPS:
                progress.verdict = Status.LOST_IN_NOISE.verdict(limit=str(limit))


def check_lift(search: ModelSearch) -> None:
    """A steady state stays so for any burst. If a longer one moves it, the lift is at fault."""
    progress, linear = search.progress, search.linearisation()
    search.move_to_answer()
    growth = np.log(np.abs(linear.multipliers()[0]).max(initial=1.001))
    bursts = int(np.clip(np.log(MOST_GROWTH) / growth, 2, CHECK_BURSTS))
    for effort in (1, SECOND_LOOK):
        plan = search.plan_for_check(effort)
        try:
            rows = search.sample(progress.state, plan, bursts)
        except (OverLimit, RunError) as error:
            log.info("the lift was not checked with a longer burst: %s", error)
            return
        shifts = linear.solve_repeated(rows[:, : search.size], bursts)
        if search.sampler.healing:
            shifts[1:] -= rows[1:, search.size :]
        gaps = np.abs(search.healed(progress.state, rows[0]) - shifts[0] - progress.answer)
        progress.lift_bias, progress.lift_bias_error = bias, noise = most_significant(
            gaps, shifts[1:]
        )
        progress.record("lift check", bias)
        if not noise / 2 < bias - search.goal.tol < 3 * noise:
            return
