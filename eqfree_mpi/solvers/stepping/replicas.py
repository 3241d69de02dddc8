"""Evolution in time, with error bars from independent replicas of the whole run.

The scatter of the replicas holds the noise of every burst, as the later ones carry it on. With a
projective method each replica is also run at twice the step, which gives the error of the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.sampling import CONFIDENCE, LEAST_SHARE, Z, largest_error
from eqfree_mpi.solvers.solver import CONVERGED, Goal
from eqfree_mpi.solvers.stepping import projective
from eqfree_mpi.solvers.stepping.lanes import Lane, Lanes
from eqfree_mpi.solvers.stepping.progress import SteppingProgress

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
#: Of one replica.
MOST_STEPS = 1e6
#: The relative error of one burst that has no noise: some tens of roundings.
ROUNDING = 2e-15
#: A later wave has this share of the replicas that seem to be lacking, and at least so many.
WAVE_SHARE, SMALLEST_WAVE = 0.8, 2
#: The cost of a replica may be this many times what its first burst suggests.
COST_GROWTH = 4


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
    """A `Solver` that takes one step of a wave of replicas at a time."""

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
        coarse_map.limited_by = replace(goal, max_particles=np.inf)
        self._start = self.sampler.initial_state()
        #: The length of a healed burst's offset, and of its mismatch.
        self._carried = len(self._start) - 1 if self.sampler.healing else 0

    @property
    def exact(self) -> bool:
        """Whether no run has drawn a random number, so that one replica is enough."""
        return self.sampler.repeatable and not self.progress.drew_random

    def step(self) -> None:
        try:
            self._advance()
        except OverLimit as limit:
            self.progress.verdict = str(limit)
            if not len(self.progress.finished):
                self._keep_unfinished()

    def lanes(self, count: int, carried: bool = False) -> list[Lane]:
        """For this step. They may go on with what the wave's healed bursts have carried."""
        progress, lanes = self.progress, Lanes(self.map, self.plan, self.goal.tol)
        offsets = mismatches = np.zeros((count, self._carried))
        if carried and progress.offset.size:
            offsets, mismatches = progress.offset, progress.mismatch
        return [Lane(lanes, k, offsets[k], mismatches[k]) for k in range(count)]

    def plan(self, state: Array) -> Plan:
        """The first replica is finished whatever it costs, so it has to be near the limit."""
        samples = self._samples(state)
        most = self._affordable(samples)
        alone = most < ANY_ERROR_BAR and not len(self.progress.finished)
        effort = most if alone else min(self.progress.effort, most)
        return self.map.plan(effort * samples, realizations=1 if self.sampler.repeatable else 4)

    def answers(self) -> Array:
        """Of the finished replicas: (replica, run at each step length, time, value)."""
        states = self.progress.finished[..., : len(self._start)]
        return np.apply_along_axis(self.sampler.observe, -1, states)

    def estimate(self) -> Estimate:
        runs = self.answers()
        count, mean = len(runs), runs.mean(axis=0)
        states, mismatch = np.split(
            self.progress.finished[:, 0].mean(axis=0), [len(self._start)], axis=1
        )
        bias = np.array([self.sampler.bias(state) for state in states])
        if self.sampler.healing:
            bias += np.maximum.accumulate(np.abs(mismatch).max(axis=1))[:, None]
        if self.sampler.repeatable:
            bias += ROUNDING * np.sqrt(len(self._schedule())) * np.abs(mean[0]).max()
        # Scaled so that their outer products sum to the variance of Student's t.
        spread = (runs - mean) / np.sqrt(
            count * (count - 3) if count >= ANY_ERROR_BAR else 1 if self.exact else np.nan
        )
        scale = self._error_scale(mean[0])
        step_error, model_bias = 0.0, float(np.max(bias / scale))
        if self._method:
            richardson = (2 ** projective.ORDERS[self._method] - 1) / STEP_SAFETY
            # With no noise, nothing else in the bound would make up for a low estimate.
            richardson /= STEP_SAFETY**self.exact
            gap = np.abs(mean[1] - mean[0])
            noise = np.linalg.norm(spread[:, 1] - spread[:, 0], axis=0)
            # The noise of a few replicas is poorly known, and each false alarm makes steps dearer.
            clear = gap > np.std(runs[:, 1] - runs[:, 0], axis=0) * _significant(count)
            step_error = (
                float(np.max((clear | self.exact) * (gap - 3 * noise) / scale)) / richardson
            )
            bias = bias + np.sqrt(np.maximum(gap**2 - noise**2, 0)) / richardson
        error = np.hypot(np.linalg.norm(spread[:, 0], axis=0), bias)
        factor = (spread[:, 0] / scale).reshape(count, -1).T
        if not np.isfinite(error).all() and (self.exact or count < ANY_ERROR_BAR):
            bound = np.inf
        elif self.exact:
            bound = float(np.max(bias / scale))
        else:
            # Student's t also has longer tails than a normal error of its variance.
            tails = scipy.special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) / Z
            factor *= tails * np.sqrt((count - 3) / (count - 1))
            bound = largest_error(factor, (bias / scale).ravel())
        return Estimate(mean[0], error, bound, step_error, model_bias)

    def _samples(self, state: Array) -> Array:
        """In proportion to the strata's standard deviations."""
        variance, least = self.sampler.unit_variance(state), self.sampler.particle_range[0]
        shares = np.maximum(np.sqrt(variance / max(variance.max(), 1e-300)), LEAST_SHARE / 10)
        gain = projective.noise_gain(self.progress.step) if self._method else 1
        # A burst's noise lasts for a time of about 1, so that of short steps adds up.
        adding = max(1 / self.progress.step, 1) * gain
        samples = shares * variance.max() * adding / (BURST_NOISE * self.goal.tol) ** 2
        # Noise may come where there was none at first, so the effort must grow from something.
        return samples * max(least / samples.sum(), 1) if samples.any() else samples + least

    def _affordable(self, samples: Array) -> float:
        """The replicas that the limits allow, if every burst takes these samples."""
        bursts = len(self._schedule()) * projective.BURSTS[self._method]
        return float(self._limit() / bursts / samples.sum())

    def _wave_size(self) -> int:
        progress, count = self.progress, len(self.progress.finished)
        wanted: float
        if count < self._fewest:
            # The first few show whether the projective steps are short enough.
            wanted = (
                ANY_ERROR_BAR if self._method and count < ANY_ERROR_BAR else self._fewest
            ) - count
        else:
            lacking = count * ((progress.history[-1].error_estimate / self.goal.tol) ** 2 - 1)
            wanted = min(max(WAVE_SHARE * lacking, SMALLEST_WAVE), self._crowd() - count)
        if progress.replica_cost:
            room = (self._limit() - progress.particles) / progress.replica_cost
        else:
            first = self.sampler.with_burst(self._start, min(progress.step, 1))
            room = self._affordable(self._samples(first)) / COST_GROWTH
        return 1 if self.exact else max(int(min(wanted, room)), 1)

    def _crowd(self) -> int:
        return 2 * round(CROWDED * self._fewest / 2)

    def _advance(self) -> None:
        progress, schedule = self.progress, self._schedule()
        length, is_output, is_last = schedule[progress.position]
        states = np.atleast_2d(progress.state)
        if not progress.position:
            states, progress.wave_began = (
                np.tile(self._start, (self._wave_size(), 1)),
                progress.particles,
            )
        lanes = self.lanes(len(states), carried=True)
        if length > 0:
            tasks = [
                projective.advance(state, length, self._method, lane.burst, self.sampler.combine)
                for state, lane in zip(states, lanes, strict=True)
            ]
            states = np.array(self.map.together(tasks))
        progress.offset = np.array([lane.offset for lane in lanes])
        progress.mismatch = np.array([lane.mismatch for lane in lanes])
        if is_output:
            row = np.hstack([states, progress.mismatch]).ravel()
            progress.outputs = np.vstack([*progress.outputs, row])
        if is_last:
            states, progress.offset = np.tile(self._start, (len(states), 1)), np.zeros(0)
        progress.state, progress.position = states, progress.position + 1
        if progress.position == len(schedule):
            self._judge()
        elif progress.particles > self.goal.max_particles and len(progress.finished):
            progress.verdict = self.goal.exceeded()

    def _limit(self) -> float:
        return min(
            self.goal.max_particles, 0.8 * self.goal.max_runs * self.sampler.particle_range[1]
        )

    def _keep_unfinished(self) -> None:
        """The wave's first replica as the only one, with NaN at the times that it did not reach."""
        progress, width = self.progress, len(self._start) + self._carried
        replica = np.full((2 if self._method else 1, len(self._times), width), np.nan)
        for row, outputs in zip(replica.reshape(-1, width), progress.outputs, strict=False):
            row[:] = outputs[:width]
        progress.finished = replica[None]

    def _schedule(self) -> list[tuple[float, bool, bool]]:
        return _schedule(tuple(self._times), self.progress.step, bool(self._method))

    def _judge(self) -> None:
        progress, tol = self.progress, self.goal.tol
        shape = -1, len(self._times), len(progress.state), len(self._start) + self._carried
        wave = np.moveaxis(progress.outputs.reshape(shape), 2, 0)
        progress.finished = np.array([*progress.finished, *wave])
        progress.replica_cost = (progress.particles - progress.wave_began) / len(wave)
        progress.state, progress.position, progress.outputs = self._start, 0, np.zeros(0)
        estimate, count = self.estimate(), len(progress.finished)
        enough = count >= self._fewest or self.exact
        # A model may estimate its bias from the samples, so a small excess may be noise.
        doubt = 0.9 if count >= 2 * self._fewest or progress.effort > 1 or self.exact else 1.5
        progress.record("replica", np.nan, estimate.bound if enough else np.nan)
        if enough and estimate.bound <= tol:
            progress.verdict = CONVERGED
        elif progress.particles > self.goal.max_particles:
            progress.verdict = self.goal.exceeded()
        elif enough and estimate.model_bias > max(doubt * tol, 0.4 * estimate.bound):
            progress.verdict = f"{self.sampler.too_biased}, so the estimate may be low"
        elif (count >= ANY_ERROR_BAR or self.exact) and estimate.step_error > STEP_SHARE * tol:
            shorter = (0.6 * STEP_SHARE * tol / estimate.step_error) ** (
                1 / projective.ORDERS[self._method]
            )
            self._shorten_steps(shorter, estimate.step_error)
        elif self.exact:
            progress.verdict = f"{self.sampler.too_biased}, so the estimate may be low"
        elif count == self._crowd():
            progress.finished = (progress.finished[::2] + progress.finished[1::2]) / 2
            progress.effort *= 2
            progress.replica_cost *= 2

    def _shorten_steps(self, factor: float, step_error: float) -> None:
        """Start again; or finish now, if the replicas that this calls for are beyond the limit."""
        progress = self.progress
        replicas = 1 if self.exact else self._fewest
        if len(self._schedule()) / factor > MOST_STEPS:
            progress.verdict = f"steps that are short enough would be more than {MOST_STEPS:.0e}"
            return
        if progress.particles + replicas * progress.replica_cost / factor > self.goal.max_particles:
            progress.verdict = f"with steps short enough, {self.goal.exceeded()}"
            return
        progress.step *= max(factor, 1 / 8)
        progress.replica_cost /= max(factor, 1 / 8)
        progress.finished = np.zeros(0)
        progress.record("shorter steps", step_error)


def _significant(count: int) -> float:
    """The mean of so many values, over their scatter, that noise alone seldom reaches."""
    return (
        float(-scipy.special.stdtrit(count - 1, FALSE_ALARMS / 2) / np.sqrt(count - 1))
        if count > 1
        else np.nan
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
