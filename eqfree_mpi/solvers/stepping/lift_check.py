"""A check of a model's lift: the same run with longer bursts, and so with fewer lifts."""

import logging

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.solvers.coarse_map import OverLimit, Task
from eqfree_mpi.solvers.sampling import most_significant
from eqfree_mpi.solvers.solver import CHECK_BURSTS
from eqfree_mpi.solvers.stepping.lanes import Lane
from eqfree_mpi.solvers.stepping.progress import SteppingStage
from eqfree_mpi.solvers.stepping.replicas import Replicas
from eqfree_mpi.solvers.verdicts import CONVERGED

log = logging.getLogger(__name__)

#: The replicas that repeat the run with long bursts, if the simulator has noise. Their noise is
#: estimated from the main replicas, so a few will do; more would reveal a smaller bias.
CHECK_REPLICAS = 2
#: After projective steps, the pairs of one long burst and several short ones that are compared.
#: Their own scatter is the only estimate of their noise, so there have to be more of them.
LOCAL_CHECK_PAIRS = 8


class LiftCheck:
    """A `Solver` that takes the steps of `replicas`, and then makes the check."""

    def __init__(self, replicas: Replicas, times: Array) -> None:
        self._replicas, self._times = replicas, times

    def step(self) -> None:
        progress = self._replicas.progress
        if progress.stage is SteppingStage.EVOLVING:
            self._replicas.step()
            if progress.verdict == CONVERGED:
                progress.verdict, progress.stage = None, SteppingStage.CHECKING_LIFT
            return
        try:
            (self._check_locally if self._replicas.method else self._check)()
        except (OverLimit, RunError) as error:
            log.info("the lift was not checked with longer bursts: %s", error)
        progress.verdict = CONVERGED

    def _check(self) -> None:
        replicas, progress = self._replicas, self._replicas.progress
        # Only times that are far enough apart leave room for a long burst.
        kept: list[int] = []
        last = 0.0
        for index, time in enumerate(self._times):
            if time - last >= max(min(CHECK_BURSTS / 2, self._times[-1]), 2):
                kept, last = [*kept, index], time
        if not kept:
            return
        if replicas.exact and (bound := self._one_lift() * last) <= replicas.goal.tol:
            progress.lift_bias, progress.lift_bias_error = bound, 0.0
            return

        answers = replicas.answers()[:, 0, kept].reshape(len(progress.finished), -1)
        count = 1 if replicas.exact else CHECK_REPLICAS
        longer = np.mean(self._courses([self._times[kept]] * count), axis=0)
        mean = answers.mean(axis=0)
        # A replica of the check has about the noise of the others.
        share = (1 / count + 1 / len(answers)) / max(len(answers) - 1, 1)
        gaps, deviations = np.abs(longer.ravel() - mean), (answers - mean) * np.sqrt(share)
        progress.lift_bias, progress.lift_bias_error = most_significant(gaps, deviations)
        progress.record("lift check", progress.lift_bias)

    def _check_locally(self) -> None:
        """A whole run of bursts would cost more than the projective run did. So one long burst is
        compared with short ones at the final state, and their gap is scaled up to a step."""
        replicas, progress = self._replicas, self._replicas.progress
        state = progress.finished[-1, 0, -1, : len(replicas.sampler.initial_state())]
        counts = [1, CHECK_BURSTS] * (1 if replicas.exact else LOCAL_CHECK_PAIRS)
        lanes = replicas.lanes(len(counts))
        ends = replicas.map.together(
            [lane.bursts(state, CHECK_BURSTS, n) for lane, n in zip(lanes, counts, strict=True)]
        )
        gaps = np.subtract(ends[::2], ends[1::2]) * max(
            progress.strides[:, 0].max() / CHECK_BURSTS, 1
        )
        # An exact gap of zero is added, and is the one reported if none stands above its noise.
        gaps = np.pad(gaps, [(0, 0), (0, 1)])
        deviations = (gaps - gaps.mean(axis=0)) / np.sqrt(max(len(gaps) * (len(gaps) - 1), 1))
        found = most_significant(np.abs(gaps.mean(axis=0)), deviations)
        progress.lift_bias, progress.lift_bias_error = found
        progress.record("lift check", progress.lift_bias)

    def _courses(self, times: list[Array]) -> list[Array]:
        """The answers at each list of times."""
        sampler = self._replicas.sampler

        def course(lane: Lane, times: Array) -> Task[Array]:
            state, outputs = sampler.initial_state(), []
            for span in np.diff(times, prepend=0):
                state = yield from lane.bursts(
                    state, span, int(np.ceil(span / CHECK_BURSTS - 1e-9))
                )
                outputs.append(sampler.observe(state))
            return np.array(outputs)

        return self._replicas.map.together(
            list(map(course, self._replicas.lanes(len(times)), times))
        )

    def _one_lift(self) -> float:
        """The change that one more lift makes, after the first burst. An exact lift makes none."""
        once, twice = self._courses([np.array([2.0]), np.array([1.0, 2.0])])
        return float(np.abs(once - twice[-1]).max())
