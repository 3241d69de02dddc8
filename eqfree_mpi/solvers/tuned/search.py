"""What both fixed-point solvers share: the warm-up, and the decision to stop."""

from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import OverLimit, SearchMap
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.solver import RESERVE, Goal
from eqfree_mpi.solvers.tuned import probing
from eqfree_mpi.solvers.tuned.accuracy import Accuracy
from eqfree_mpi.solvers.tuned.certificate import ProbeCertificate
from eqfree_mpi.solvers.tuned.progress import SearchProgress
from eqfree_mpi.solvers.verdicts import CONVERGED, Status

#: Renormalization plans for noise of this share of the tolerance. The rest is for bias and drift.
NOISE_SHARE = 0.8
#: The solver gives up after this many estimates in a row that are no better than the best. The
#: estimates are noisy, so a smaller number would end searches that are still converging.
MAX_SETBACKS = 12
#: A few strata make most of the noise, so each needs many groups to estimate its own variance.
MEASURED_GROUPS = 64


class Search:
    """A `Solver` for a fixed point. A subclass gives `iterate`."""

    def __init__(self, coarse_map: SearchMap, progress: SearchProgress, goal: Goal) -> None:
        self.map = coarse_map
        self.sampler, self.tuning = coarse_map.sampler, coarse_map.sampler.tuning
        self.progress = progress
        self.goal = goal
        coarse_map.limited_by = goal

    def step(self) -> None:
        try:
            if self.warming_up():
                self._warm_up()
            else:
                self.iterate()
        except OverLimit:
            self.progress.verdict = self.goal.exceeded()

    def warming_up(self) -> bool:
        return self.progress.steps("warm-up") < self.tuning.warm_up

    def iterate(self) -> None:
        raise NotImplementedError

    def measure(self, plan: Plan, memory: float) -> Array:
        """H(state) on fresh samples. The noise estimate is a running mean, in which the
        earlier estimate has the weight `memory`."""
        progress = self.progress
        image, noise = self.map.measure(progress.state, replace(plan, groups=MEASURED_GROUPS))
        # Student's correction. An error has the groups of one or two strata behind it.
        freedom = 1.5 * np.maximum(np.minimum(plan.realizations, MEASURED_GROUPS) - 1, 1)
        noise *= (1 + (Z**2 + 1) / (2 * freedom))[:, None, None]
        known = progress.unit_noise if progress.unit_noise.size else noise
        progress.unit_noise = noise + memory * (known - noise)
        return image

    def offer(
        self, state: Array, covariance: Array, errors: Accuracy, certificate: ProbeCertificate
    ) -> float:
        """Keep this answer if it is the best yet, and finish if it is good enough and certified.

        Gives its error estimate, or NaN if there is none.
        """
        progress, tol = self.progress, self.goal.tol
        progress.setbacks += 1
        widened = certificate.widened(state, covariance)
        estimate = errors.bound(widened)
        if not certificate.holds(state, covariance):
            if estimate <= tol:
                progress.weakest_span = 0.0
            estimate = np.inf
        if estimate <= tol and certificate.contradicted(errors):
            progress.distrust_jacobian()
            estimate = np.inf

        if estimate < progress.error_estimate:
            progress.answer, progress.covariance = state, widened
            progress.error_estimate, progress.setbacks = estimate, 0
        if estimate <= tol:
            progress.verdict = CONVERGED
        elif progress.setbacks >= MAX_SETBACKS:
            stalled = Status.STALLED.verdict(attempts=MAX_SETBACKS)
            progress.verdict = stalled if estimate < np.inf else Status.UNCERTIFIED.verdict()
        return estimate if estimate < np.inf else np.nan

    def affordable(self, samples: Array) -> Array:
        """The samples, cut down to what is left of the budget; finish if that is too little."""
        left = (1 - 2 * RESERVE) * self.goal.max_particles - self.progress.particles
        if left < 0.2 * samples.sum() and not self.progress.verdict:
            self.progress.verdict = self.goal.exceeded()
        return samples * np.clip(left / samples.sum(), 0.2, 1)

    def _warm_up(self) -> None:
        progress = self.progress
        image = self.measure(self.map.plan(progress.samples), memory=0)
        progress.record("warm-up", self.map.change(progress.state, image))
        progress.state = self.sampler.admissible(image)
        progress.samples = probing.differencing_samples(
            self.tuning, progress, self.tuning.rough_noise
        )
