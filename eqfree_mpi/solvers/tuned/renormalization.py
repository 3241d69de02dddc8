"""Dynamic renormalization: u ← H(u), with the iterates averaged over stretches.

A stretch's mean residual telescopes to (first − last)/length. Times the inverse Jacobian, it is
the error of an unfinished iteration. That error enters the estimate, and never moves the state.
"""

from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.tuned import probing
from eqfree_mpi.solvers.tuned.accuracy import Accuracy, Budget
from eqfree_mpi.solvers.tuned.certificate import ProbeCertificate
from eqfree_mpi.solvers.tuned.search import NOISE_SHARE, Search
from eqfree_mpi.solvers.tuned.secants import Secants
from eqfree_mpi.solvers.verdicts import Status

#: The iterations that are averaged at first. The length doubles while drift outweighs noise, since
#: a stretch has to outlast the slowest mode.
MIN_STRETCH = 16
#: The doubling ends here, or a map that never settles would take ever longer between verdicts.
MAX_STRETCH = 256
#: Each stretch is planned to cut the noise by this factor. A larger factor would spend samples on
#: iterates that are still drifting; a smaller one takes more stretches.
NOISE_REDUCTION = 3.0
#: The iteration is given up this far from its start, well before the sums would overflow.
MAX_DISTANCE = 1e9


class Renormalization(Search):
    @cached_property
    def _start(self) -> Array:
        return self.sampler.initial_state()

    def iterate(self) -> None:
        progress = self.progress
        progress.stretch_length = progress.stretch_length or MIN_STRETCH
        done = len(progress.stretch)
        if done == progress.stretch_length:
            self._average()
            return
        image = self.measure(self.map.plan(progress.samples), memory=done / (done + 1))
        progress.record("renormalize", self.map.change(progress.state, image))
        if np.abs(image - self._start).max() > MAX_DISTANCE:
            progress.verdict = Status.RAN_AWAY.verdict()
            return
        progress.stretch = np.vstack([*progress.stretch, progress.state])
        progress.state = self.sampler.admissible(image)

    def _average(self) -> None:
        progress, length = self.progress, self.progress.stretch_length
        mean = progress.stretch.mean(axis=0)
        mean_image = mean + (progress.state - progress.stretch[0]) / length
        probing.refresh_jacobian(self.map, progress, mean)
        errors = Accuracy(self.sampler, mean)
        plan = probing.differencing_plan(self.map, progress, self.tuning.fine_noise)
        certificate = ProbeCertificate(
            Secants(self.map, mean, plan), progress, mean, mean - mean_image
        )
        budget = Budget(certificate.inverse, progress.unit_noise, errors)
        noise = budget.covariance(
            length * self.map.plan(progress.samples).by_stratum.astype(np.float64)
        )
        drift = -certificate.step
        # Far from the fixed point the Jacobian is not the same all the way there.
        drift *= 1 + np.minimum(np.abs(drift), 1)
        covariance = noise + np.outer(drift, drift)
        estimate = self.offer(mean, covariance, errors, certificate)
        progress.record("average", self.map.change(mean, mean_image), estimate)
        if progress.verdict:
            return

        now, target = errors.noise(noise), NOISE_SHARE * self.goal.tol
        if errors.size(drift) > now / 2:
            length = min(2 * length, MAX_STRETCH)
            goal = max(min(now, errors.size(drift)), target)
        else:
            progress.state = mean
            stages = max(np.ceil(np.log(now / target) / np.log(NOISE_REDUCTION)), 1)
            goal = min(target * (now / target) ** (1 - 1 / stages), 0.9 * now)
        least = length * probing.differencing_samples(
            self.tuning, progress, self.tuning.rough_noise
        )
        progress.samples = self.affordable(np.maximum(budget.samples_for(goal), least)) / length
        progress.stretch, progress.stretch_length = np.zeros(0), length
