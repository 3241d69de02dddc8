"""What the verbs that take a user's model share."""

import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqfree_mpi.errors import InputError, check_number, check_whole
from eqfree_mpi.model import Model
from eqfree_mpi.models.identity.parts import START, UNITS, Part
from eqfree_mpi.models.identity.recorder import Recorder
from eqfree_mpi.models.user.parameter import Varied
from eqfree_mpi.models.user.sampler import PARTICLE_RANGE, ModelSampler
from eqfree_mpi.parallel.agreement import errors_shared
from eqfree_mpi.parallel.teams import Teams
from eqfree_mpi.runs.engine.job import P
from eqfree_mpi.runs.engine.options import LARGEST_TOL, LEAST_BUDGET, Options
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.solver import CHECK_BURSTS, SMALLEST_TOL, Goal
from eqfree_mpi.solvers.verdicts import Status

log = logging.getLogger(__name__)

Inputs = Iterable[str | os.PathLike[str]]

#: For a simulator that has no noise.
FINEST_TOL = 1e-12
#: The default limit of particles at tol = 1e-3. A slow mode near a bifurcation amplifies noise
#: a hundred times and more, so it is larger than that of the built-in models.
MODEL_BUDGET = 2e11
#: The trials, and the last call.
LEAST_RUNS = 8
#: In e-folds over a burst. A slowest mode below the first rate amplifies noise fifty times. A mode
#: that grows by more than the second leaves the linear range of any step. The third is advised.
MIN_RATE = 0.02
MAX_GROWTH = 3.5
GOOD_RATE = 0.5
#: Below this rate no burst can be named that would help.
NEUTRAL_RATE = 1e-3
_HELPED_BY_LONGER_BURSTS = (
    Status.OVER_LIMIT,
    Status.LOST_IN_NOISE,
    Status.ROUNDING,
    Status.IN_DOUBT,
    Status.IMPRECISE,
)


@dataclass(frozen=True)
class ModelOptions:
    particles: int | None
    healing_time: float
    max_runs: float | None
    retries: int
    ranks_per_run: int | None
    names: Sequence[str] | None = None
    inputs: Inputs = ()
    accept_changes: bool | Sequence[str] = False

    def __post_init__(self) -> None:
        for name, kinds in (("inputs", str | os.PathLike), ("accept_changes", str)):
            given = getattr(self, name)
            if isinstance(given, bool | np.bool_) and name == "accept_changes":
                object.__setattr__(self, name, bool(given))
                continue
            members = list(given) if isinstance(given, Iterable) else [given]
            members = [given] if isinstance(given, str) else members
            if not all(isinstance(each, kinds) and os.fspath(each) for each in members):
                raise InputError(f"{name} must be a list of names, not {given!r:.60}")
            object.__setattr__(self, name, members)
        if self.particles is not None:
            check_whole("particles", self.particles, 1, 2**40)
        if self.ranks_per_run is not None:
            check_whole("ranks_per_run", self.ranks_per_run, 1, 2**31 - 1)
        check_whole("retries", self.retries, 0, 100)
        check_number("healing_time", self.healing_time, 0, 1e300)
        if self.max_runs is not None:
            check_number("max_runs", self.max_runs, LEAST_RUNS, np.inf)

    def goal(self, options: Options, tol: float) -> Goal:
        """A fixed size may be any, so the default limit on particles grows with it."""
        budget = MODEL_BUDGET * max((self.particles or 0) / PARTICLE_RANGE[1], 1)
        least = LEAST_BUDGET if self.particles is None else 2 * LEAST_RUNS * self.particles
        goal = options.goal(tol, budget, least, FINEST_TOL)
        return goal if self.max_runs is None else replace(goal, max_runs=float(self.max_runs))

    def sampler(
        self,
        model: Model,
        goal: Goal,
        teams: Teams,
        parameter: Varied | None,
        recorder: Recorder | None,
    ) -> ModelSampler:
        """Collective. Rank 0 has the recorder, whose definition this completes."""
        particles = None if self.particles is None else int(self.particles)
        with errors_shared(teams.world):
            sampler = ModelSampler(
                model, particles, float(self.healing_time), self.retries, teams, parameter
            )
        sampler.try_out(recorder.first_trial() if recorder else nullcontext())
        if recorder:
            recorder.add({START: Part(digest(sampler.start)), UNITS: Part(digest(sampler.scale))})
        with errors_shared(teams.world):
            self._check_tolerance(sampler, goal)
        return sampler

    def _check_tolerance(self, sampler: ModelSampler, goal: Goal) -> None:
        if goal.tol < SMALLEST_TOL and not sampler.repeatable:
            raise InputError(
                f"tol must lie between {SMALLEST_TOL:g} and {LARGEST_TOL:g}, not {goal.tol:g}, "
                f"since {sampler.name} has noise"
            )

    def settings(self, sampler: ModelSampler) -> dict[str, Any]:
        """The name changes with the model's parameters, as far as they show in its behaviour."""
        return {
            "model": f"{sampler.name} {digest(*sampler.fingerprint())}",
            "burst_time": float(sampler.model.burst_time),
            "healing_time": float(self.healing_time),
            "realization_size": int(self.particles or 0),
        }


def model_attributes(
    sampler: ModelSampler, progress: Progress, goal: Goal, deterministic: bool
) -> dict[str, Any]:
    """What a run found out about the model. This also warns of what may bias the answer."""
    bias, error, warnings = progress.lift_bias, progress.lift_bias_error, []
    if progress.seen_bias > goal.tol and bias > goal.tol / 2:
        details = {"what": "the answer", "bias": bias, "unit": "`scale`"}
        warnings.append(
            str(Status.BIASED_LIFT.verdict(**details).followed_by(_heal_longer(sampler)))
        )
    if progress.failed_runs:
        warnings.append(
            f"{progress.failed_runs} runs failed, which is "
            f"{100 * progress.failed_runs / progress.simulator_runs:.2g}% of all, and were drawn "
            "anew. If failing depends on a run's outcome, that biases the answer, and the error "
            "estimate does not cover it"
        )
    for warning in warnings if progress.verdict else ():
        log.warning(warning)
    verdict = progress.verdict and progress.verdict.followed_by(_advice(sampler, progress))
    return ({"verdict": str(verdict)} if verdict else {}) | {
        "deterministic": int(deterministic),
        "failed_runs": progress.failed_runs,
        "lift_bias": bias,
        "lift_bias_error": error,
        "warning": "; ".join(warnings),
    }


def _advice(sampler: ModelSampler, progress: Progress) -> str:
    """A better burst or healing time, if the one that was used is plainly too short or too long."""
    status, burst = progress.verdict and progress.verdict.status, sampler.model.burst_time
    growth, slowest = progress.fastest_growth, progress.slowest_rate
    if status in (Status.BIASED_LIFT, Status.BIASED_STABILITY):
        return _heal_longer(sampler)
    if growth > MAX_GROWTH:
        better = f"try burst_time={burst * GOOD_RATE / growth:.2g}"
        return f"A burst multiplies an unstable mode by {np.exp(growth):.0f}: {better}"
    if growth * sampler.healing > MAX_GROWTH:
        better = f"try healing_time={burst * GOOD_RATE / growth:.2g}"
        factor = np.exp(growth * sampler.healing)
        return f"Healing multiplies an unstable mode by {factor:.2g}: {better}"
    if slowest < NEUTRAL_RATE and status in _HELPED_BY_LONGER_BURSTS:
        return "The slowest mode is neutral, as far as the samples tell"
    if slowest < MIN_RATE and status in _HELPED_BY_LONGER_BURSTS:
        better = f"try burst_time={burst * GOOD_RATE / max(slowest, GOOD_RATE / 100):.2g}"
        return f"A burst changes the slowest mode by only {slowest:.1%}: {better}"
    return ""


def _heal_longer(sampler: ModelSampler) -> str:
    """The bias faded within the check's long burst, or it would not have shown."""
    longer = max(2 * sampler.healing, CHECK_BURSTS / 2) * sampler.model.burst_time
    return (
        f"{'Lengthen' if sampler.healing else 'Give a'} healing_time: try {longer:.2g}. If the "
        "lift is exact, the dynamics amplifies small differences, as chaos does"
    )


def with_trials(progress: P, sampler: ModelSampler) -> P:
    """The progress of a new run, with what the trials cost."""
    return replace(
        progress,
        simulator_runs=sampler.trial_runs,
        particles=sampler.trial_particles,
        failed_runs=sampler.trial_failures,
    )
