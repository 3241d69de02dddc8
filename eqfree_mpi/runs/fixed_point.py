"""`fixed_point`: a steady or self-similar state of a user's model."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.sampler import ModelSampler
from eqfree_mpi.results.coarse import FixedPoint
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.strategy import Strategy, check_strategy
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.fixed_point.adaptive.progress import AdaptiveProgress
from eqfree_mpi.solvers.fixed_point.adaptive.search import residual_rows
from eqfree_mpi.solvers.fixed_point.adaptive.stages import Stages
from eqfree_mpi.solvers.solver import Goal, Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack


@verb
def fixed_point(
    model: Model,
    *,
    method: str = "newton",
    eigenvalues: int = 0,
    tol: float = 1e-3,
    petsc_options: str | Sequence[str] = (),
    particles: int | None = None,
    healing_time: float = 0,
    max_runs: float | None = None,
    retries: int = 0,
    ranks_per_run: int | None = None,
    **keywords: "Unpack[Keywords]",
) -> FixedPoint:
    """Solve state = H(state), from the model's initial state.

    Args:
        model: the same on every rank.
        method: "newton"; or "renormalize", which iterates H and so finds stable points only.
        eigenvalues: how many leading eigenvalues of H's Jacobian to measure at the fixed point.
        tol: the largest acceptable error of a component, relative to the model's `scale`.
            It may be as small as 3e-5; or 1e-12, if the simulator has no noise.
        particles: the size of every realization, for a system of fixed size. By default the solver
            chooses it.
        healing_time: evolve each lift for so long before the burst, so that what the lift got
            wrong can relax. The answer is then the healed state.
        max_runs: give up before so many runs of the simulator.
        retries: draw a failed run anew up to so many times. Failures are counted and warned of.
        ranks_per_run: for a simulator that is parallel itself. So many ranks run each realization
            together, and `lift` gets their communicator as a fourth argument.
        petsc_options: options for SNES and KSP, such as "-ksp_monitor -ksp_rtol 0.1".
    """
    options, own = (
        Options(**keywords),
        ModelOptions(particles, healing_time, max_runs, retries, ranks_per_run),
    )
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), own.goal(options, tol)
    describe = partial(_FixedPoint, own=own, strategy=strategy, goal=goal)
    return run_model(model, own, goal, describe, options, petsc=method == "newton")


class _FixedPoint(Job[ModelSampler, AdaptiveProgress, FixedPoint]):
    def __init__(
        self, sampler: ModelSampler, own: ModelOptions, strategy: Strategy, goal: Goal
    ) -> None:
        self._strategy, self.goal = strategy, goal
        self.settings = {"command": "fixed_point"} | strategy.settings()
        self._sampler = sampler
        self.settings |= own.settings(self._sampler)
        self.title = f"a fixed point of {self._sampler.name}, by {strategy.method}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        if isinstance(finished, FixedPoint):
            self._sampler.start = finished.state
        return self._sampler

    def begin(self, sampler: ModelSampler) -> AdaptiveProgress:
        state, image = sampler.initial_state(), sampler.first_image()
        sample = np.zeros(0) if image is None else residual_rows(state, image[None])[0]
        progress = AdaptiveProgress(state=state, sample=sample, deterministic=sampler.repeatable)
        return with_trials(progress, sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: AdaptiveProgress) -> Solver:
        # A `rescale` may count on the burst's length, so such a model is not run for another.
        check_lift = not coarse_map.sampler.rescales
        newton_step, count = self._strategy.newton_step(), self._strategy.eigenvalues
        return Stages(coarse_map, progress, self.goal, newton_step, count, check_lift)

    def result(self, coarse_map: CoarseMap[ModelSampler], progress: AdaptiveProgress) -> FixedPoint:
        sampler, certified = coarse_map.sampler, progress.answer.size > 0
        real, imaginary, errors = progress.eigenvalues.reshape(3, -1)
        return FixedPoint(
            state=sampler.scale * (progress.answer if certified else progress.state),
            state_error=sampler.scale * (progress.answer_error if certified else np.nan),
            error_estimate=progress.error_estimate,
            eigenvalue_real=real,
            eigenvalue_imag=imaginary,
            eigenvalue_error=errors,
            attributes=model_attributes(sampler, progress, self.goal, progress.deterministic),
        )

    def last_call(
        self, coarse_map: CoarseMap[ModelSampler], progress: AdaptiveProgress
    ) -> LastCall:
        return LastCall(progress.state, np.zeros(1))
