"""Evolution in time, with error bars from independent replicas of the whole run.

The scatter of the replicas holds the noise of every burst, as the later ones carry it on. With a
projective method each replica is also run at twice the step, which gives the error of the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.progress import Progress, unknown
from eqfree_mpi.solvers.sampling import LEAST_SHARE, largest_error
from eqfree_mpi.solvers.solver import CONVERGED, Goal
from eqfree_mpi.solvers.stepping import projective

#: Fewer replicas give no sound error bar.
FEWEST_REPLICAS = 10
#: Fewer give none at all. If the limit on particles has no room for so many, one takes it all.
ANY_ERROR_BAR = 4
#: At this many times the fewest they are pooled in pairs, and later ones get twice the samples.
CROWDED = 3.2
#: The noise of one burst, in units of the tolerance, at which about 16 replicas suffice.
BURST_NOISE = 0.6
#: The part of the tolerance that the projective steps may use up.
STEP_SHARE = 0.5
#: Richardson's estimate of their error falls short by up to this, as they are not yet tiny.
STEP_SAFETY = 1.5
#: The chance, for one value of the answer, that noise is taken for an error of the steps.
FALSE_ALARMS = 5e-4


@dataclass(kw_only=True)
class SteppingProgress(Progress):
    """The progress of an evolution."""

    state: Array
    #: The longest step, and the samples of a burst relative to the first guess at them.
    step: float
    effort: float = 1.0
    #: The limit on particles that the present step was planned for; a resumed run may differ.
    planned_limit: float = 0.0
    #: The steps that the present replica has taken, and its states at the times so far.
    position: int = 0
    outputs: Array = unknown()
    #: The finished replicas' states: (replica, run at each step length, time, value).
    finished: Array = unknown()


class Course(NamedTuple):
    """The times to report, how to get there, and how the errors are judged."""

    times: Array
    #: Of projective steps; empty for plain bursts.
    method: str
    fewest_replicas: int
    #: What the tolerance is relative to, given the answer on (time, value).
    error_scale: Callable[[Array], Array | float]


class Estimate(NamedTuple):
    mean: Array
    standard_error: Array
    #: This and the rest are relative to the course's error scale.
    bound: float
    #: The largest error of the projective steps that stands above the noise.
    step_error: float
    model_bias: float


class Replicas:
    """A `Solver` that takes one step of one replica at a time."""

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        progress: SteppingProgress,
        goal: Goal,
        course: Course,
    ) -> None:
        self.map, self.progress, self.goal = coarse_map, progress, goal
        self.sampler: SteppingSampler[Any] = coarse_map.sampler
        self._times, self._method, self._fewest, self._error_scale = course
        if not (progress.tally.done and progress.planned_limit):
            progress.planned_limit = goal.max_particles

    def step(self) -> None:
        progress, schedule = self.progress, self._schedule()
        length, is_output, is_last = schedule[progress.position]
        first_call = progress.evolver_calls

        def burst(state: Array, burst_time: float) -> Array:
            state = self.sampler.with_burst(state, burst_time)
            plan = self.plan(state)
            if progress.evolver_calls == first_call:
                return self.sampler.admissible(self.map.fresh(state, plan)[0])
            return self.sampler.admissible(self.map.frozen(state, plan, progress.evolver_calls))

        state = progress.state
        if length > 0:
            state = projective.advance(state, length, self._method, burst, self.sampler.combine)
        if is_output:
            progress.outputs = np.vstack([*progress.outputs, state])
        progress.state = self.sampler.initial_state() if is_last else state
        progress.position, progress.planned_limit = progress.position + 1, self.goal.max_particles
        if progress.position == len(schedule):
            self._judge()
        elif progress.particles > self.goal.max_particles and len(progress.finished):
            progress.verdict = self.goal.exceeded()

    def plan(self, state: Array) -> Plan:
        """Samples in proportion to the strata's standard deviations."""
        variance = self.sampler.unit_variance(state)
        shares = np.maximum(np.sqrt(variance / max(variance.max(), 1e-300)), LEAST_SHARE / 10)
        gain = projective.noise_gain(self.progress.step) if self._method else 1
        # A burst's noise lasts for a time of about 1, so that of short steps adds up.
        adding = max(1 / self.progress.step, 1) * gain
        samples = shares * variance.max() * adding / (BURST_NOISE * self.goal.tol) ** 2
        # The first replica is finished whatever it costs, so it must not be far beyond the limit.
        bursts = len(self._schedule()) * projective.BURSTS[self._method]
        most = self.progress.planned_limit / bursts / samples.sum()
        alone = most < ANY_ERROR_BAR and not len(self.progress.finished)
        effort = most if alone else min(self.progress.effort, most)
        return self.map.plan(effort * samples, realizations=4)

    def estimate(self) -> Estimate:
        states = self.progress.finished
        runs = np.apply_along_axis(self.sampler.observe, -1, states)
        count, mean = len(runs), runs.mean(axis=0)
        bias = np.array([self.sampler.bias(state) for state in states[:, 0].mean(axis=0)])
        # ModelSampler so that their outer products sum to the variance of Student's t.
        spread = (runs - mean) / np.sqrt(count * (count - 3) if count >= ANY_ERROR_BAR else np.nan)
        scale = self._error_scale(mean[0])
        step_error, model_bias = 0.0, float(np.max(bias / scale))
        if self._method:
            richardson = (2 ** projective.ORDERS[self._method] - 1) / STEP_SAFETY
            gap = np.abs(mean[1] - mean[0])
            noise = np.linalg.norm(spread[:, 1] - spread[:, 0], axis=0)
            # The noise of a few replicas is poorly known, and each false alarm makes steps dearer.
            clear = gap > np.std(runs[:, 1] - runs[:, 0], axis=0) * _significant(count)
            step_error = float(np.max(clear * (gap - 3 * noise) / scale)) / richardson
            bias = bias + np.sqrt(np.maximum(gap**2 - noise**2, 0)) / richardson
        error = np.hypot(np.linalg.norm(spread[:, 0], axis=0), bias)
        factor = (spread[:, 0] / scale).reshape(count, -1).T
        bound = largest_error(factor, (bias / scale).ravel()) if count >= ANY_ERROR_BAR else np.inf
        return Estimate(mean[0], error, bound, step_error, model_bias)

    def _schedule(self) -> list[tuple[float, bool, bool]]:
        return _schedule(tuple(self._times), self.progress.step, bool(self._method))

    def _judge(self) -> None:
        progress, tol = self.progress, self.goal.tol
        replica = progress.outputs.reshape(-1, len(self._times), progress.outputs.shape[-1])
        progress.finished = np.array([*progress.finished, replica])
        progress.position, progress.outputs = 0, np.zeros(0)
        estimate, count = self.estimate(), len(progress.finished)
        enough = count >= self._fewest
        progress.record("replica", np.nan, estimate.bound if enough else np.nan)
        if enough and estimate.bound <= tol:
            progress.verdict = CONVERGED
        elif progress.particles > self.goal.max_particles:
            progress.verdict = self.goal.exceeded()
        elif enough and estimate.model_bias > max(0.9 * tol, 0.4 * estimate.bound):
            progress.verdict = f"{self.sampler.too_biased}, so the estimate may be low"
        elif count >= ANY_ERROR_BAR and estimate.step_error > STEP_SHARE * tol:
            shorter = (0.6 * STEP_SHARE * tol / estimate.step_error) ** (
                1 / projective.ORDERS[self._method]
            )
            self._shorten_steps(shorter, estimate.step_error)
        elif count == 2 * round(CROWDED * self._fewest / 2):
            progress.finished = (progress.finished[::2] + progress.finished[1::2]) / 2
            progress.effort *= 2

    def _shorten_steps(self, factor: float, step_error: float) -> None:
        """Start again; or finish now, if the replicas that this calls for are beyond the limit."""
        progress = self.progress
        replica = progress.history[-1].particles - progress.history[-2].particles
        if progress.particles + self._fewest * replica / factor > self.goal.max_particles:
            progress.verdict = f"with steps short enough, {self.goal.exceeded()}"
            return
        progress.step *= max(factor, 1 / 8)
        progress.finished = np.zeros(0)
        progress.record("shorter steps", step_error)


def _significant(count: int) -> float:
    """The mean of so many values, over their scatter, that noise alone seldom reaches."""
    return (
        float(-stdtrit(count - 1, FALSE_ALARMS / 2) / np.sqrt(count - 1)) if count > 1 else np.nan
    )


@lru_cache(maxsize=1)
def _schedule(times: tuple[float, ...], step: float, twice: bool) -> list[tuple[float, bool, bool]]:
    """One replica's steps: the length, whether an output follows, and whether a run ends."""
    spans = np.diff(times, prepend=0)
    runs = (2, 1) if twice else (1,)
    counts = np.ceil(spans / (runs[0] * step) - 1e-9).clip(1).astype(int)
    return [
        (span / (split * count), done == split * count, done == split * count and time == times[-1])
        for split in runs
        for span, count, time in zip(spans, counts, times, strict=True)
        for done in range(1, split * count + 1)
    ]
