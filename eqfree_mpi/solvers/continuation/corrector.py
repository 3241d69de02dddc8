"""The certified Newton–GMRES of `fixed_point`, on a plane across the branch.

The parameter is one more unknown, and its equation is that of the plane (Keller, 1977). That
system is regular at a fold. It is singular only where another branch crosses.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation.points import upward
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.fixed_point.adaptive.certificate import certify
from eqfree_mpi.solvers.fixed_point.adaptive.deterministic import Deterministic
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.noisy import LARGE_GROUPS, Noisy
from eqfree_mpi.solvers.fixed_point.adaptive.noisy_eigenvalues import from_stencils, leading_steps
from eqfree_mpi.solvers.fixed_point.adaptive.progress import SEARCHING
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch
from eqfree_mpi.solvers.fixed_point.adaptive.stencils import Differencer, jacobian_from
from eqfree_mpi.solvers.fixed_point.adaptive.subspace import solving
from eqfree_mpi.solvers.fixed_point.eigenvalues import Eigenvalues, squared_distances
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal

#: The stencils of a new point start with this share of the last one's samples, so they can shrink.
THINNING = 0.6
#: The fewest runs at a point of the multipliers' stencils.
SPECTRUM_RUNS = 12
#: They get at least this share of the particles that the point took.
SPECTRUM_SHARE = 0.3
#: They lie this many standard errors to each side of the answer.
ASIDE = 2.0
#: Those stencils are halved while their cubic terms count for more than this share of the error,
#: and grow back where they count for less than that.
TOO_CURVED, STRAIGHT = 0.6, 0.3
#: They keep this share of their length. An error of this share of the tolerance does no harm.
SHORTEST, HARMLESS = 1 / 32, 0.02


class Slope(NamedTuple):
    """Of the branch."""

    #: With the standard error of each component.
    tangent: Array
    error: Array
    #: The corrector's Jacobian.
    linear: Linearisation


class Multipliers(NamedTuple):
    found: Eigenvalues
    #: Of one of their calls.
    particles: float = 0.0
    #: As in `Point`.
    state_share: float = 0.0


class Corrector(ModelSearch):
    """For the progress's target."""

    progress: BranchProgress

    def __init__(
        self,
        coarse_map: CoarseMap[SteppingSampler[Any]],
        progress: BranchProgress,
        goal: Goal,
        newton_step: NewtonStep,
    ) -> None:
        super().__init__(coarse_map, progress, goal, newton_step)
        self.target = progress.target
        self._anchor = self.target.anchor
        self._normal = progress.metric.normal(self.target.direction)
        self._last = upward(self.size)

    @abstractmethod
    def slope(self) -> Slope:
        """After a certificate."""

    @abstractmethod
    def multipliers(self, count: int) -> Multipliers:
        """At a fixed parameter."""

    def begin(self, afresh: bool) -> None:
        """Forget the last point, but for what it learnt of steps, samples and the Jacobian."""
        progress, nothing = self.progress, np.zeros(0)
        progress.state = self.admissible(self.target.anchor + progress.offset)
        progress.stage, progress.setbacks = SEARCHING, 0
        progress.began_step, progress.began_particles = len(progress.history), progress.particles
        progress.answer = progress.answer_error = progress.sample = nothing
        progress.error_estimate = progress.best_residual = progress.best_step = np.inf
        progress.pool_states = progress.pool_rows = progress.pool_sizes = nothing
        progress.current, progress.probed, progress.forcing = 0, False, 0.01
        before = progress.points[max(self.target.slot - 1, 0) : self.target.slot]
        usual = min((point.cost for point in before), default=np.inf) / (4 * self.size)
        most = 0.0 if afresh else usual * self.target.effort
        progress.stencil_particles = min(THINNING * progress.stencil_particles, most)
        progress.bulk_particles = 0.0
        if afresh:
            progress.lengths = progress.ceilings = nothing
        elif progress.deterministic and len(progress.moves):
            changes = progress.changes if self.sampler.healing else progress.moves
            plane = changes * progress.lengths @ self._normal / progress.lengths[-1]
            progress.responses = np.column_stack([progress.responses[:, :-1], plane])

    def samples(
        self, states: Sequence[Array], plan: Plan, stream: int | None = None, bursts: float = 1.0
    ) -> list[Array]:
        """The parameter's residual is the distance of the healed state from the plane."""
        samples, size = super().samples(states, plan, stream, bursts), self.size
        for state, rows in zip(states, samples, strict=True):
            rows[:, [size - 1, -1]] = 0
            if self.sampler.healing:
                rows[:, size - 1] = rows[:, size:] @ self._normal
            rows[0, size - 1] += self._normal @ (state - self._anchor)
        return samples

    def _hold_parameter(self, residual: float = 0.0) -> None:
        """The map then has the model's own multipliers, and one more that is 0."""
        self._normal, self._anchor = self._last, self.progress.state - residual


class DeterministicCorrector(Corrector, Deterministic):
    inputs = slice(-1, None)

    def slope(self) -> Slope:
        lengths, products = self.progress.lengths, self._products(self.progress.current)
        if not self.dense:
            self._solve(products, self._last, 1e-4 / np.sqrt(self.size))
            self._keep(products)
        tangent = products.linearisation().solve(self._last).shift * lengths
        return Slope(tangent, np.zeros(self.size), self.linearisation())

    def multipliers(self, count: int) -> Multipliers:
        self._hold_parameter(self.progress.sample[self.size - 1])
        return Multipliers(self.eigenvalues(count))


class NoisyCorrector(Corrector, Noisy):
    def slope(self) -> Slope:
        progress, stencils = self.progress, self._stencils()
        if not self.dense:
            plan = self._plan(progress.stencil_particles, progress.stencil_runs)
            stencils = solving(self, Differencer(self, plan), self._last)
        jacobian = jacobian_from(self, stencils)
        tangent = jacobian.linear.solve(self._last).shift
        steps = jacobian.linear.coefficients(tangent)
        return Slope(tangent, np.sqrt(steps**2 @ jacobian.slope.noise**2), jacobian.linear)

    def multipliers(self, count: int) -> Multipliers:
        """Half of the samples are taken to each side of the answer, along its largest error. That
        shows how much the error matters, which stencils at one state could not."""
        progress, jacobian = self.progress, jacobian_from(self, self._stencils())
        if self.dense:
            # The cut of the stencils' ellipsoid at a fixed parameter.
            steps = np.linalg.svd(progress.axes[:, -1:])[0].T[1:] @ progress.axes
        else:
            steps = leading_steps(jacobian.linear, count)
        steps[:, -1] = 0
        _, sizes, axes = np.linalg.svd(certify(jacobian, self._pool()).noise_in_steps, False)
        aside = ASIDE * sizes[0] * axes[0] @ jacobian.linear.moves
        self.move_to_answer()
        centre, sides = progress.state, []
        share = (
            SPECTRUM_SHARE * (progress.particles - progress.began_particles) / (8 * len(steps) + 2)
        )
        particles = max(progress.stencil_particles, self.target.spectrum_particles, share)
        plan = self._plan(particles, SPECTRUM_RUNS, LARGE_GROUPS)
        for side in (1, -1):
            progress.state = self.admissible(centre + side * aside)
            self._hold_parameter()
            sides.append(self._straight(plan, steps, count))
        progress.state = centre
        shared = min(len(each.values) for each in sides)
        first, second = (each.values[:shared] for each in sides)
        variance = sum(each.errors[:shared] ** 2 for each in sides) / 4
        variance += (by_state := squared_distances(first, second) / (2 * ASIDE) ** 2)
        # Conjugates that part into two real ones keep their product.
        sizes = np.sqrt(np.abs(first * second))
        found = Eigenvalues(sizes * first / np.maximum(np.abs(first), 1e-300), np.sqrt(variance))
        return Multipliers(found, plan.cost, (by_state / variance)[np.abs(sizes - 1).argmin()])

    def _straight(self, plan: Plan, steps: Array, count: int) -> Eigenvalues:
        """From stencils that are short enough for the multiplier nearest to the circle."""
        progress = self.progress
        while True:
            found = from_stencils(self, plan, steps, count, progress.shortening)
            nearest = np.argmin(np.abs(np.abs(found.values) - 1) / found.errors)
            curved = found.curved[nearest] / max(found.errors[nearest], HARMLESS * self.goal.tol)
            if curved < TOO_CURVED or progress.shortening <= SHORTEST:
                break
            progress.shortening /= 2
        if curved < STRAIGHT:
            progress.shortening = min(1.1 * progress.shortening, 1.0)
        return found
