"""What the searches on a deterministic and on a noisy model share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.parallel.batch import Call
from eqfree_mpi.sampler import Control, Plan, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.progress import AdaptiveProgress
from eqfree_mpi.solvers.fixed_point.eigenvalues import Eigenvalues
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status

#: Up to so many unknowns, the Jacobian is measured along every one.
DENSE = 40
#: A plain iteration is given up this far from its start, well before the sums would overflow.
RUNAWAY = 1e9


class ModelSearch(ABC):
    """A `Solver`. It uses Newton–GMRES if it has a `newton_step`, and else plain iteration."""

    def __init__(
        self,
        coarse_map: CoarseMap[SteppingSampler[Any]],
        progress: AdaptiveProgress,
        goal: Goal,
        newton_step: NewtonStep | None,
    ) -> None:
        self.map, self.sampler = coarse_map, coarse_map.sampler
        self.progress, self.goal, self.newton_step = progress, goal, newton_step
        self.size = len(progress.state)
        self.dense = self.size <= DENSE

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def linearisation(self) -> Linearisation:
        """That on which the certificate rests."""

    @abstractmethod
    def plan_for_check(self, effort: float) -> Plan:
        """The samples for the check of the lift; an effort of 1 is for a first look."""

    @abstractmethod
    def eigenvalues(self, count: int) -> Eigenvalues: ...

    def move_to_answer(self) -> None:  # noqa: B027
        """Make the state the one whose lift heals to the answer, unless it is as good already."""

    def admissible(self, state: Array) -> Array:
        return self.sampler.admissible(state)

    def samples(
        self, states: Sequence[Array], plan: Plan, stream: int | None = None, bursts: float = 1.0
    ) -> list[Array]:
        """At each state, in one batch and on the same random numbers: by default fresh ones."""
        stream = self.progress.evolver_calls if stream is None else stream
        images = self.map.rows([Call(state, plan, stream, Control(bursts)) for state in states])
        return list(map(residual_rows, states, images))

    def sample(self, state: Array, plan: Plan, bursts: float = 1.0) -> Array:
        return self.samples([state], plan, bursts=bursts)[0]

    def healed(self, state: Array, row: Array) -> Array:
        """y, from x and the mean row of its sample. It is linear, so it takes differences too."""
        return state + row[..., self.size :] if self.sampler.healing else state

    def iterate_plainly(self, row: Array) -> None:
        """x ← H(x), given the mean row at x."""
        progress, residual = self.progress, row[: self.size]
        progress.record("renormalize", float(np.abs(residual).max()))
        progress.state = self.admissible(progress.state - residual)
        if np.abs(progress.state - self._start).max() > RUNAWAY * max(np.abs(self._start).max(), 1):
            progress.verdict = Status.RAN_AWAY.verdict()

    def note_gain(self, residual: float, step: float = np.inf) -> None:
        """Count the steps in a row that lowered neither by a tenth."""
        progress = self.progress
        progress.setbacks += 1
        if residual < 0.9 * progress.best_residual:
            progress.best_residual, progress.setbacks = residual, 0
        if step < 0.9 * progress.best_step:
            progress.best_step, progress.setbacks = step, 0

    def offer(self, answer: Array, error: Array, bound: float) -> None:
        """Keep a certified answer if it is the best yet, and finish if it is good enough."""
        progress = self.progress
        if bound < progress.error_estimate:
            progress.answer, progress.answer_error = self.admissible(answer), error
            progress.error_estimate = bound
        if bound <= self.goal.tol:
            progress.verdict = CONVERGED

    def may_step(self, newton_step: NewtonStep) -> bool:
        if self.progress.steps("newton") >= newton_step.max_steps:
            self.progress.verdict = Status.OUT_OF_STEPS.verdict(limit=newton_step.max_steps)
        return not self.progress.verdict

    @cached_property
    def _start(self) -> Array:
        return self.sampler.initial_state()


def residual_rows(state: Array, images: Array) -> Array:
    """A *sample*, from the rows of `CoarseMap.rows`: the mean, and each group's deviation.

    A row is the residual y − y′. With healing, y − x follows it.
    """
    after, healed = images[:, : len(state)], images[:, len(state) :]
    rows = np.hstack([healed - after, healed]) if healed.size else -after
    rows[0, -len(state) :] += -state if healed.size else state
    return rows
