"""`fixed_point`: a steady or self-similar state of a user's model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.samplers import ModelSampler
from eqfree_mpi.results.coarse import FixedPoint
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.fixed_point_job import FixedPointJob, Strategy, check_strategy
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run
from eqfree_mpi.runs.inputs import model_settings
from eqfree_mpi.solvers.solver import Goal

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
    **keywords: "Unpack[Keywords]",
) -> FixedPoint:
    """Solve state = H(state), from the model's initial state.

    Args:
        model: the same on every rank.
        method: "newton"; or "renormalize", which iterates H and so finds stable points only.
        eigenvalues: how many leading eigenvalues of H's Jacobian to measure at the fixed point.
        tol: the largest acceptable error of a component, relative to the model's `scale`.
        petsc_options: options for SNES and KSP, such as "-ksp_monitor -ksp_rtol 0.1".
    """
    options = Options(**keywords)
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), options.goal(tol)

    def describe() -> _FixedPoint:
        return _FixedPoint(ModelSampler(model), strategy, goal)

    return run(describe, options, everywhere=True)


class _FixedPoint(FixedPointJob[ModelSampler, FixedPoint]):
    def __init__(self, sampler: ModelSampler, strategy: Strategy, goal: Goal) -> None:
        super().__init__("fixed_point", strategy, goal)
        self._sampler = sampler
        self.settings |= model_settings(sampler)
        self.title = f"a fixed point of {sampler.name}, by {strategy.method}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        if isinstance(finished, FixedPoint):
            self._sampler.start = finished.state
        return self._sampler

    def answer(
        self, sampler: ModelSampler, state: Array, covariance: Array, error_estimate: float
    ) -> FixedPoint:
        error = np.sqrt(np.abs(np.diag(covariance)))
        return FixedPoint(
            state=state * sampler.scale,
            state_error=error * sampler.scale,
            error_estimate=error_estimate,
        )
