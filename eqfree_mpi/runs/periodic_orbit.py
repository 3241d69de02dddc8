"""`periodic_orbit`: a cycle of a user's model."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError, check_number, check_whole
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.sampler import ModelSampler
from eqfree_mpi.problems.shooting import Shooting
from eqfree_mpi.results.cycle import PeriodicOrbit
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.conservation_advice import AdvisingSolver
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.strategy import Strategy, check_strategy
from eqfree_mpi.runs.invariances import Invariances
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.cycles.first_loop import CoarsePath
from eqfree_mpi.solvers.cycles.solver import CycleProgress, CycleSolver, CycleStage
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.state import ExactState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal, Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: The multipliers take a stencil for each component, whose samples would fill the memory beyond.
MAX_CYCLE_STATE = 256
#: The waveform needs times between the nodes.
MAX_SEGMENTS = 64
#: Each burst of a period is a call of `evolve`, so a longer period is a slip in its units.
MAX_PERIOD_BURSTS = 1e6
#: The default limit on particles is that of so many fixed points, as each segment takes runs.
BUDGET_FACTOR = 10


@verb
def periodic_orbit(
    model: Model,
    *,
    period: float,
    segments: int = 4,
    method: str = "newton",
    eigenvalues: int = 0,
    tol: float = 1e-3,
    conserved: ArrayLike | None = None,
    petsc_options: str | Sequence[str] = (),
    particles: int | None = None,
    healing_time: float = 0,
    max_runs: float | None = None,
    retries: int = 0,
    ranks_per_run: int | None = None,
    names: Sequence[str] | None = None,
    inputs: Iterable[str | os.PathLike[str]] = (),
    accept_changes: bool | Sequence[str] = False,
    **keywords: "Unpack[Keywords]",
) -> PeriodicOrbit:
    """Find a stable or unstable cycle near the model's initial state, or one that it leads to.

    Args:
        model: the same on every rank, with 2 to 256 components and no `rescale`. Its `evolve` must
            run for exactly the time that it is given, which may be any part of `burst_time`.
        period: a guess, good to a factor of 2. The result has the cycle's least period.
        segments: the period is cut into so many runs, which go side by side. More of them suit a
            very unstable cycle, or small realizations whose phases drift apart.
        method: only "newton" can find a cycle.
        eigenvalues: how many leading Floquet multipliers to report. By default, up to 20.
        tol: the largest acceptable error of a component at any reported time, relative to the
            model's `scale`; and of the period, as a share of itself.
        conserved, petsc_options, particles, healing_time, max_runs, retries: as in `fixed_point`.
        ranks_per_run, names, inputs, accept_changes: as in `fixed_point`.
    """
    options = Options(**keywords)
    own = ModelOptions(
        particles, healing_time, max_runs, retries, ranks_per_run, names, inputs, accept_changes
    )
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), own.goal(options, tol)
    if method != "newton":
        raise InputError("only the method newton can find a cycle")
    if options.max_particles is None:
        goal = replace(goal, max_particles=BUDGET_FACTOR * goal.max_particles)
    guess = check_number("period", period, 1e-300, 1e300)
    count = check_whole("segments", segments, 2, MAX_SEGMENTS)

    def describe(sampler: ModelSampler) -> _CycleJob:
        check_oscillator(sampler, invariances := Invariances(sampler, conserved), guess)
        return _CycleJob(sampler, invariances, guess, count, own, strategy, goal)

    return run_model(model, own, goal, describe, options, petsc=True)


def check_oscillator(sampler: ModelSampler, invariances: Invariances, period: float) -> None:
    """Refuses a model that cannot have a cycle of about this period."""
    if sampler.rescales:
        raise InputError(f"{sampler.name} has a `rescale`, so it has no orbit in time")
    if not 2 <= sampler.size <= MAX_CYCLE_STATE:
        raise InputError(
            f"a cycle's state must have from 2 to {MAX_CYCLE_STATE} numbers, and that of "
            f"{sampler.name} has {sampler.size}"
        )
    if invariances.modes < 2:
        raise InputError("a cycle needs two components that conserved leaves free")
    if period > MAX_PERIOD_BURSTS * sampler.model.burst_time:
        raise InputError(f"period is over {MAX_PERIOD_BURSTS:g} times the model's burst_time")


class _CycleJob(Job[ModelSampler, CycleProgress, PeriodicOrbit]):
    def __init__(
        self,
        sampler: ModelSampler,
        invariances: Invariances,
        period: float,
        segments: int,
        own: ModelOptions,
        strategy: Strategy,
        goal: Goal,
    ) -> None:
        self._sampler, self._invariances, self._strategy = sampler, invariances, strategy
        self._period, self._segments, self.goal = period, segments, goal
        self.settings = {"command": "periodic_orbit"} | strategy.settings() | own.settings(sampler)
        self.settings |= {"period_guess": period, "segments": segments} | invariances.settings
        self.title = f"a cycle of {sampler.name}, with a period near {period:g}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        if isinstance(finished, PeriodicOrbit) and finished.converged:
            self._sampler.start, self._period = finished.state[0], finished.period
        return self._sampler

    def begin(self, sampler: ModelSampler) -> CycleProgress:
        course = CoarsePath(np.zeros(1), sampler.initial_state()[None])
        guess = self._period / sampler.model.burst_time
        return with_trials(CycleProgress(course=course, guess=guess), sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: CycleProgress) -> Solver:
        step, invariances = NewtonStep(self._strategy.petsc_options), self._invariances
        count = min(invariances.modes - 1, MOST_EIGENVALUES)
        inner = CycleSolver(
            coarse_map, progress, self.goal, step, invariances.on_plane, self._segments, count
        )
        return AdvisingSolver(inner, coarse_map, invariances.conserved)

    def result(self, coarse_map: CoarseMap[ModelSampler], progress: CycleProgress) -> PeriodicOrbit:
        sampler, search, found = self._sampler, progress.search, progress.waveform
        exact = isinstance(search, ExactState) if search else sampler.repeatable
        about = model_attributes(sampler, progress, self.goal, exact)
        if not (found and progress.loop and search and search.root):
            return PeriodicOrbit(
                period=np.nan, period_error=np.nan, error_estimate=np.inf, attributes=about
            )
        shooting, least_error = Shooting(sampler, reference=progress.loop), progress.seen_bias / Z
        period = shooting.period(search.root.value) * sampler.model.burst_time
        share = float(search.root.error[shooting.layout.index("period")])
        values, errors = progress.spectrum[:2] if progress.spectrum else np.zeros((2, 0))
        extremes = np.array([found.states.min(axis=0), found.states.max(axis=0)])
        doubts = np.full(extremes.shape, np.nan)
        if progress.outline:
            extremes, doubts = progress.outline.extremes, progress.outline.errors
        (low, high), doubts = (
            sampler.scale * extremes,
            sampler.scale * np.maximum(doubts, least_error),
        )
        shown = slice(self._strategy.eigenvalues or None)
        # Until the audits have passed, the waveform's bound shows no cycle.
        is_audited = progress.stage is CycleStage.MEASURING_MULTIPLIERS
        return PeriodicOrbit(
            period=period,
            period_error=period * max(share, least_error),
            time=period * np.arange(len(found.states)) / len(found.states),
            state=sampler.scale * found.states,
            state_error=sampler.scale * np.maximum(found.errors, least_error),
            state_min=low,
            state_min_error=doubts[0],
            state_max=high,
            state_max_error=doubts[1],
            eigenvalue_real=values.real[shown],
            eigenvalue_imag=values.imag[shown],
            eigenvalue_error=errors[shown],
            error_estimate=found.bound if is_audited else np.inf,
            attributes=about,
        )

    def result_so_far(
        self, coarse_map: CoarseMap[ModelSampler], progress: CycleProgress
    ) -> PeriodicOrbit | None:
        found = self.result(coarse_map, progress)
        return found if found.time.size else None

    def last_call(self, coarse_map: CoarseMap[ModelSampler], progress: CycleProgress) -> LastCall:
        # This state is known to run, which the last one that the search tried is not.
        return LastCall(progress.course.states[0], np.zeros(1))
