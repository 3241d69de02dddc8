"""Evolution in time, with error bars from independent replicas of the whole run.

The scatter of the replicas holds the noise of every burst, as the later ones carry it on. With a
projective method each replica is run twice, at the pilot's steps and at their halves, which gives
the error of the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan, SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.sampling import LEAST_SHARE, Z
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.stepping import pilot, projective
from eqfree_mpi.solvers.stepping.estimates import ANY_ERROR_BAR, Estimate, estimated
from eqfree_mpi.solvers.stepping.lanes import Lane, Lanes
from eqfree_mpi.solvers.stepping.progress import SteppingProgress
from eqfree_mpi.solvers.verdicts import CONVERGED, Status

#: Fewer replicas give no sound error bar.
FEWEST_REPLICAS = 10
#: At this many times the fewest they are pooled in pairs, and later ones get twice the samples.
CROWDED = 3.2
#: The noise of one burst, in units of the tolerance, at which about 16 replicas suffice.
BURST_NOISE = 0.6
#: The part of the tolerance that the projective steps may use up.
STEP_SHARE = 0.5
#: Projective steps go on only while they seem to take less than this share of the plain bursts.
WORTH = 0.7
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
        self._times, self._asked, self._fewest, self._error_scale = course
        coarse_map.limited_by = replace(goal, max_particles=np.inf)
        self._start = self.sampler.initial_state()
        #: The length of a healed burst's offset, and of its mismatch.
        self._carried = len(self._start) if self.sampler.healing else 0

    @property
    def method(self) -> str:
        """That in use."""
        return "" if self.progress.plain else self._asked

    @property
    def exact(self) -> bool:
        """Whether no run has drawn a random number, so that one replica is enough."""
        return self.sampler.repeatable and not self.progress.drew_random

    def step(self) -> None:
        if self.method and not self.progress.looseness:
            pilot.start(self.progress, pilot.LOOSENESS[self.method], self._times[-1])
        try:
            self._advance()
        except OverLimit as limit:
            self.progress.verdict = limit.verdict
            if not len(self.progress.finished):
                self._keep_unfinished()

    def lanes(self, count: int, carried: bool = False) -> list[Lane]:
        """For this step. They may go on with what the wave's healed bursts have carried."""
        progress, lanes = (
            self.progress,
            Lanes(self.map, self.plan, self.goal.tol, bool(self.method)),
        )
        offsets = mismatches = np.zeros((count, self._carried))
        if carried and progress.offset.size:
            offsets, mismatches = progress.offset, progress.mismatch
        return [Lane(lanes, k, offsets[k], mismatches[k]) for k in range(count)]

    def plan(self, state: Array, burst: float) -> Plan:
        """The first replica is finished whatever it costs, so it has to be near the limit."""
        samples = self._samples(state, burst)
        most = self._affordable(samples)
        alone = most < ANY_ERROR_BAR and not len(self.progress.finished)
        effort = most if alone else min(self.progress.effort, most)
        return self.map.plan(effort * samples, realizations=1 if self.sampler.repeatable else 4)

    def answers(self) -> Array:
        """Of the finished replicas: (replica, run at each step length, time, value)."""
        states = self.progress.finished[..., : len(self._start)]
        return np.apply_along_axis(self.sampler.observe, -1, states)

    def estimate(self) -> Estimate:
        progress, order = self.progress, projective.ORDERS.get(self.method, 0)
        states, mismatch = np.split(
            progress.finished[:, 0].mean(axis=0), [len(self._start)], axis=1
        )
        runs, bias = self.answers(), np.array([self.sampler.bias(state) for state in states])
        mean = runs[:, 0].mean(axis=0)
        if self.sampler.healing:
            bias += np.maximum.accumulate(np.abs(mismatch).max(axis=1))[:, None]
        if self.sampler.repeatable:
            # A projection multiplies the rounding of its rate.
            gains = [max(length, 1) for length, _, _ in self._schedule()]
            bias += ROUNDING * np.linalg.norm(gains) * np.abs(mean).max()
        return estimated(runs, bias, self._error_scale(mean), order, self.exact)

    def _samples(self, state: Array, burst: float) -> Array:
        """In proportion to the strata's standard deviations."""
        variance, least = self.sampler.unit_variance(state, burst), self.sampler.particle_range[0]
        shares = np.maximum(np.sqrt(variance / max(variance.max(), 1e-300)), LEAST_SHARE / 10)
        # A burst's noise lasts for a time of about 1, so that of short ones adds up.
        adding = max(1 / self.progress.step, 1)
        samples = shares * variance.max() * adding / (BURST_NOISE * self.goal.tol) ** 2
        # Noise may come where there was none at first, so the effort must grow from something.
        return samples * max(least / samples.sum(), 1) if samples.any() else samples + least

    def _affordable(self, samples: Array) -> float:
        """The replicas that the limits allow, if every burst takes these samples."""
        return float(self._limit() / self._bursts() / samples.sum())

    def _bursts(self) -> float:
        """Of one replica."""
        progress = self.progress
        if not self.method:
            return len(self._schedule())
        return 3 * (pilot.BUDGET * self._times[-1] if progress.piloting else progress.pilot_bursts)

    def _wave_size(self) -> int:
        progress, count = self.progress, len(self.progress.finished)
        wanted: float
        if count < self._fewest:
            # The first few show whether the projective steps are short enough.
            wanted = (
                ANY_ERROR_BAR if self.method and count < ANY_ERROR_BAR else self._fewest
            ) - count
        else:
            lacking = count * ((progress.history[-1].error_estimate / self.goal.tol) ** 2 - 1)
            wanted = min(max(WAVE_SHARE * lacking, SMALLEST_WAVE), self._crowd() - count)
        if progress.replica_cost:
            room = (self._limit() - progress.particles) / progress.replica_cost
        else:
            first = self._samples(self._start, min(progress.step, 1))
            room = self._affordable(first) / COST_GROWTH
        return 1 if self.exact else max(int(min(wanted, room)), 1)

    def _crowd(self) -> int:
        return 2 * round(CROWDED * self._fewest / 2)

    def _advance(self) -> None:
        progress, states = self.progress, np.atleast_2d(self.progress.state)
        if progress.piloting:
            length, is_output = pilot.next_stride(progress, self._times)
            is_last = is_output and len(progress.outputs) + 1 == len(self._times)
        else:
            length, is_output, is_last = self._schedule()[progress.position]
        if not progress.position:
            states = np.tile(self._start, (self._wave_size(), 1))
            progress.wave_began = progress.particles
        lanes = self.lanes(len(states), carried=True)
        if (stepped := self._stepped(states, lanes, length, is_output)) is None:
            pilot.goes_on(progress, self._times[-1])
            return
        if progress.piloting:
            progress.strides = np.vstack([*progress.strides, (length, is_output)])
            progress.piloting = not is_last
        states = stepped
        progress.offset = np.array([lane.offset for lane in lanes])
        progress.mismatch = np.array([lane.mismatch for lane in lanes])
        if is_output:
            row = np.hstack([states, progress.mismatch]).ravel()
            progress.outputs = np.vstack([*progress.outputs, row])
        if is_last:
            states, progress.offset = np.tile(self._start, (len(states), 1)), np.zeros(0)
        progress.state, progress.position = states, progress.position + 1
        if not pilot.goes_on(progress, self._times[-1]):
            return
        if not progress.piloting and progress.position == len(self._schedule()):
            self._judge()
        elif progress.particles > self.goal.max_particles and len(progress.finished):
            progress.verdict = self.goal.exceeded()

    def _stepped(
        self, states: Array, lanes: list[Lane], length: float, is_output: bool
    ) -> Array | None:
        """The wave's states after a step; or None, if it is refused."""
        progress, pairs = self.progress, list(zip(states, lanes, strict=True))
        own = self.method, self.goal.tol
        try:
            if not self.method or is_output:
                count = int(np.ceil(length - 1e-9)) if self.method else int(length > 0)
                ends = self.map.together([lane.bursts(x, length, count) for x, lane in pairs])
                progress.pilot_bursts += count * progress.piloting
                return np.array(ends)
            rule = round(length), self.method, pilot.slack(progress, *own)
            strides = self.map.together(
                [projective.advance(x, *rule, lane, progress.piloting) for x, lane in pairs]
            )
        except RunError as error:
            if not self.method:
                raise
            # The model is not to blame for a state that a projection made.
            if progress.piloting and not is_output and length > pilot.SHORTEST_STEP:
                progress.step = max(length / 4, pilot.SHORTEST_STEP)
            else:
                pilot.give_up(progress, f"the simulator failed after one ({error})")
            return None
        if progress.piloting and not pilot.accepts(progress, states, strides, length, *own):
            return None
        return np.array([each.state for each in strides])

    def _limit(self) -> float:
        return min(
            self.goal.max_particles, 0.8 * self.goal.max_runs * self.sampler.particle_range[1]
        )

    def _keep_unfinished(self) -> None:
        """The wave's first replica as the only one, with NaN at the times that it did not reach."""
        progress, width = self.progress, len(self._start) + self._carried
        replica = np.full((2 if self.method else 1, len(self._times), width), np.nan)
        for row, outputs in zip(replica.reshape(-1, width), progress.outputs, strict=False):
            row[:] = outputs[:width]
        # Of two runs, the first has the longer steps. It counts where the second is lacking.
        best = np.where(np.isnan(replica[-1]), replica[0], replica[-1])
        progress.finished = np.array([[best, *np.full_like(replica[1:], np.nan)]])

    def _schedule(self) -> list[tuple[float, bool, bool]]:
        """One replica's steps: the length, whether an output follows, and whether a run ends."""
        if self.method:
            return _twice(self.progress.strides.tobytes())
        return _plain(tuple(self._times), self.progress.step)

    def _judge(self) -> None:
        progress, tol = self.progress, self.goal.tol
        shape = -1, len(self._times), len(progress.state), len(self._start) + self._carried
        wave = np.moveaxis(progress.outputs.reshape(shape), 2, 0)[:, ::-1]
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
            progress.verdict = Status.BIASED.verdict(cause=self.sampler.too_biased)
        elif (count >= ANY_ERROR_BAR or self.exact) and estimate.step_error > STEP_SHARE * tol:
            self._shorten_steps(estimate.step_error)
        elif self.method and count >= ANY_ERROR_BAR and self._too_noisy(estimate):
            pilot.give_up(progress, "they multiply the noise")
        elif self.exact:
            progress.verdict = Status.BIASED.verdict(cause=self.sampler.too_biased)
        elif count == self._crowd():
            progress.finished = (progress.finished[::2] + progress.finished[1::2]) / 2
            progress.effort *= 2
            progress.replica_cost *= 2

    def _shorten_steps(self, step_error: float) -> None:
        progress, order = self.progress, projective.ORDERS[self.method]
        factor = 0.8 * STEP_SHARE * self.goal.tol / step_error
        progress.record("shorter steps", step_error)
        if pilot.goes_on(progress, self._times[-1] * factor ** (1 / order)):
            pilot.start(progress, factor * progress.looseness, self._times[-1])

    def _too_noisy(self, estimate: Estimate) -> bool:
        """A projection over M bursts has M times the variance that they would have gathered."""
        count, strides = len(self.progress.finished), self.progress.strides
        scatter = np.max(
            self.answers()[:, 0].std(axis=0, ddof=1) / self._error_scale(estimate.mean)
        )
        needed = (Z * scatter / self.goal.tol) ** 2
        gain = np.average(strides[:, 0], weights=strides[:, 0]) / 2
        plain = self._times[-1] * max(self._fewest, needed / gain)
        return bool(self._bursts() * (max(self._fewest, needed) - count) > WORTH * plain)


@lru_cache(maxsize=1)
def _plain(times: tuple[float, ...], longest: float) -> list[tuple[float, bool, bool]]:
    spans = np.diff(times, prepend=0)
    counts = np.ceil(spans / longest - 1e-9).clip(1).astype(int)
    return [
        (span / count, done == count, done == count and time == times[-1])
        for span, count, time in zip(spans, counts, times, strict=True)
        for done in range(1, count + 1)
    ]


@lru_cache(maxsize=1)
def _twice(strides: bytes) -> list[tuple[float, bool, bool]]:
    rows = np.frombuffer(strides).reshape(-1, 2).tolist()
    return [
        (length / (1 if is_output else parts), bool(is_output), number == len(rows))
        for parts in (1, 2)
        for number, (length, is_output) in enumerate(rows, 1)
        for _ in range(1 if is_output else parts)
    ]
