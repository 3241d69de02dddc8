"""Both methods as the paper runs them: on a schedule of samples, with no control of the error."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import SearchMap
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.tuned.progress import SearchProgress
from eqfree_mpi.solvers.tuned.search import Search
from eqfree_mpi.solvers.tuned.secants import Secants
from eqfree_mpi.solvers.verdicts import Status

#: The samples for a state after this many steps, and whether the schedule ends there.
Schedule = Callable[[Array, int], tuple[Plan, bool]]

#: A Krylov vector adds small shocks, which shortens a trial. Jacobian–vector products get this many
#: times the particles to make up for that.
PRODUCT_FACTOR = 16
#: The cap on those particles. The schedule doubles at each step, and GMRES takes many products.
MAX_PRODUCT_PARTICLES = 2**17


class Scheduled(Search):
    """Dynamic renormalization, or Newton–GMRES if a `newton_step` is given."""

    def __init__(
        self,
        coarse_map: SearchMap,
        progress: SearchProgress,
        goal: Goal,
        schedule: Schedule,
        newton_step: NewtonStep | None,
    ) -> None:
        super().__init__(coarse_map, progress, goal)
        self._schedule = schedule
        self._newton_step = newton_step

    def step(self) -> None:
        super().step()
        if (verdict := self.progress.verdict) and verdict.status is not Status.UNCONTROLLED:
            self.progress.verdict = Status.UNCONTROLLED.verdict(reason=verdict)

    def warming_up(self) -> bool:
        """The warm-up follows the schedule too, and so is part of `iterate`."""
        return False

    def iterate(self) -> None:
        progress, state = self.progress, self.progress.state
        plan, _ = self._schedule(state, len(progress.history))
        image = self.measure(plan, memory=0)
        change = self.map.change(state, image)
        if self._newton_step is None or progress.steps("warm-up") < self.tuning.warm_up:
            progress.record("warm-up" if self._newton_step else "renormalize", change)
        else:
            particles = np.minimum(PRODUCT_FACTOR * plan.particles, MAX_PRODUCT_PARTICLES)
            secants = Secants(self.map, state, Plan(plan.realizations, particles))
            residual = state - image
            outcome = self._newton_step(
                partial(secants, longest=np.inf), secants, len(state), offset=residual
            )
            image = state + outcome.move
            progress.record("newton", change, krylov=outcome.krylov_iterations)
        progress.state = progress.answer = self.sampler.admissible(image)
        progress.covariance = progress.unit_noise.sum(axis=0) / plan.cost

        if self._schedule(progress.state, len(progress.history))[1]:
            progress.verdict = Status.UNCONTROLLED.verdict(reason="its schedule has ended")
        elif self._newton_step and progress.steps("newton") >= self._newton_step.max_steps:
            progress.verdict = Status.UNCONTROLLED.verdict(reason="it ran out of steps")
