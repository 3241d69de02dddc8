"""A user's model, in the form that the ensemble runs."""

import logging
import math
import numbers
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, RunError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.calls import Burst, Realization, run_once, vector
from eqfree_mpi.models.user.parameter import Varied
from eqfree_mpi.models.user.program import (
    remove_old_failures,
    watching_seeds,
    work_of_other_children,
)
from eqfree_mpi.models.user.warden import WARDEN
from eqfree_mpi.sampler import DEFAULT_CONTROL, Control, Crew, Keys, Place, SteppingSampler

log = logging.getLogger(__name__)

#: A solver keeps some hundreds of vectors of this length on rank 0.
LARGEST_STATE = 10**6
#: What `Model.lift` is promised, unless the user fixes the size.
PARTICLE_RANGE = (2**9, 2**17)
#: Before a run, so many realizations are tried.
TRIALS = 4


class _Trial(NamedTuple):
    measures: Array
    drew: bool
    failures: int
    particles: int
    #: The external programs that were given a seed.
    programs: list[str]


class ModelSampler(SteppingSampler[Burst]):
    """The state is in units of the model's `scale`, and time in units of its `burst_time`.

    `try_out` completes it. Its trials show a faulty model before any file is touched, and whether
    it has noise.
    """

    recorded, built_in, notes = 1, False, 2
    too_biased = "rounding is beyond the tolerance, or no lift heals to the state in healing_time"

    def __init__(
        self,
        model: Model,
        particles: int | None,
        healing_time: float,
        retries: int,
        crew: Crew,
        parameter: Varied | None = None,
    ) -> None:
        self.model, self.name, self.parameter = model, type(model).__name__, parameter
        self.rescales = type(model).rescale is not Model.rescale
        self.start = parameter.start if parameter else vector(model, "initial_state", None)
        self.size = len(self.start)
        #: That of the trials, and of the first evolver call.
        self.first_control = Control(parameter=parameter.first_place if parameter else None)
        if len(self.start) > LARGEST_STATE:
            raise InputError(
                f"the state of {self.name} has {len(self.start)} numbers; the limit is "
                f"{LARGEST_STATE}"
            )
        self.scale = scale_of(model, len(self.start))
        self.nodes = np.arange(len(self.start), dtype=np.float64)
        self._healing_time, self.healing = healing_time, healing_time / model.burst_time
        self.particle_range = PARTICLE_RANGE if particles is None else (particles, particles)
        self._retries, self._crew = retries, crew
        #: What the trials cost, and how many of them failed. Every team repeats the first.
        self.trial_runs = self.trial_particles = self.trial_failures = 0
        self._tried_from, self._trial_size = self.start, self.particle_range[0]
        self._first_burst = self.lift(self.initial_state(), self.first_control)

    def initial_state(self) -> Array:
        return self.admissible(self.start / self.scale, self.first_control)

    def admissible(self, state: Array, control: Control = DEFAULT_CONTROL) -> Array:
        given = state * self.scale
        with self._at(control.parameter):
            valid = vector(self.model, "admissible", len(given), given.copy())
        return np.where(valid == given, state, valid / self.scale)

    def lift(self, state: Array, control: Control) -> Burst:
        """Its realizations are lifted one by one, in `evolve`."""
        repeats = max(math.ceil(control.burst - 1e-6), 1) * control.pieces
        time = float(control.burst / repeats * self.model.burst_time)
        return Burst(state * self.scale, time, self._healing_time, repeats, control.parameter)

    def evolve(self, lifted: Burst, stratum: int, particles: int, keys: Keys) -> Array:
        runs = (Realization(lifted, particles, int(key)) for key in keys)
        return np.array([self._run(run, self._each) for run in runs])

    def as_made(self, run: Realization, row: Array) -> tuple[Realization, Array]:
        """For a row of `evolve`: the run that gave it after any failures, and its measures."""
        return run.redrawn(int(row[-1])), row[: -self.notes]

    def repeat(self, run: Realization) -> Array:
        """Its measures. After a failure it is tried again with the same random numbers."""
        return self._run(run, self._each, redraws=False)[: -self.notes]

    def restrict(self, lifted: Burst, measures: Array) -> Array:
        """The state after the burst, and after any `rescale`. With healing, the healed state
        follows."""
        parts = list(measures[0, : -self.notes].reshape(-1, self._each))
        if self.rescales:
            with self._at(lifted.parameter):
                parts = [vector(self.model, "rescale", self.size, part.copy()) for part in parts]
        return np.concatenate([part / self.scale for part in parts])

    def recalled(self, measures: Array) -> Array:
        """Release 0cc4275 measured the parameter's place too, at the end of each state."""
        surplus = np.arange(len(measures) - self.width)
        return np.delete(measures, self._each + (self._each + 1) * surplus)

    def fingerprint(self) -> list[Array]:
        """Its start, scale, burst and trial runs. Files of release 0cc4275 know no more of it."""
        time = np.array([float(self.model.burst_time)])
        if (place := self.first_control.parameter) is None:
            return [self.start, self.scale, time, self.trials]
        ends = range(self._each, self.trials.shape[1] + 1, self._each)
        trials = np.insert(self.trials, ends, np.ravel(place)[0], axis=1)
        return [np.append(self.start, place), np.append(self.scale, 1.0), time, trials]

    def unit_variance(self, state: Array, burst: float) -> Array:
        spread = np.var(self.trials[:, : self._each] / self.scale, 0, ddof=1).max()
        return np.array([self._trial_size * spread])

    def first_image(self) -> Array | None:
        """H(initial state), if the trials have given it exactly."""
        tried = self.particle_range[0] == self._trial_size and self._tried_from is self.start
        measures = np.pad(self.trials[:1], ((0, 0), (0, self.notes)))
        return self.restrict(self._first_burst, measures) if tried and self.repeatable else None

    def try_out(self, around_first: AbstractContextManager[None]) -> None:
        """Collective. The trials go in two rounds, of which the teams share the second."""
        least, most = self.particle_range
        width = None if self.rescales else len(self.start)

        def trial(key: int, particles: int = least, shift: int = 0) -> _Trial:
            with watching_seeds(shift) as watch:
                row = self._run(Realization(self._first_burst, particles, key), width)
            return _Trial(row[:-2], bool(row[-2]), int(row[-1]), particles, watch.programs)

        def keyed(key: int) -> list[_Trial]:
            return [trial(key)]

        def again() -> list[_Trial]:
            """One more run may show both that the key decides the answer, and the size does not."""
            made = [trial(0, 2 * least)] if most > least else []
            if not (made and np.array_equal(made[0].measures, first.measures)):
                made.append(trial(0))
                self._check_repeat(first, made[-1])
            return made

        def reseeded() -> list[_Trial]:
            other = trial(0, shift=1)
            if np.array_equal(other.measures, first.measures):
                raise InputError(
                    f"{' or '.join(dict.fromkeys(first.programs))} ignores its seed: another one "
                    f"changed nothing that {self.name} measures at its initial state. All runs "
                    "would share one sample of its noise. If it has none, give it no `random`"
                )
            return [other]

        def watched() -> _Trial:
            with around_first:
                return trial(0)

        first = self._crew.by_all(watched)
        (leaders,) = self._crew.shared([lambda: first])
        # After an accident, a team's first trial had other random numbers than rank 0's.
        first = first if first.failures == leaders.failures else leaders
        drew, seeded = leaders.drew, bool(leaders.programs)
        width = self._each = len(first.measures) // (2 if self.healing else 1)
        keys = range(1, TRIALS if drew else 1)
        tasks: list[Callable[[], list[_Trial]]] = [again, *(partial(keyed, key) for key in keys)]
        repeats, *rest = self._crew.shared(tasks + [reseeded] * seeded)
        for each in (first, *repeats, *(made[0] for made in rest)):
            self.trial_runs += 1 + each.failures
            self.trial_particles += each.particles
            self.trial_failures += each.failures

        others = [made[0] for made in rest[: len(keys)]] or [first] * (TRIALS - 1)
        #: What a few realizations measure, and the first of them.
        self.trials = np.array([each.measures for each in (first, *others)])
        self.first_trial = Realization(self._first_burst, least, 0).redrawn(first.failures)
        self.repeatable = bool(np.all(self.trials == first.measures))
        # If the size changed nothing, all sizes are kept, as an absorbing state hides the noise
        # that others have.
        if self.repeatable and repeats[-1].particles <= least:
            # With no noise to average, the size is for accuracy alone.
            self.particle_range = most, most
        size, count = np.abs(self.trials).max(axis=0), len(first.measures)
        floor = min(size.max() or 1, 1) if self.rescales else np.resize(self.scale, count)
        self.width = count + self.notes
        self.magnitude = np.ones(self.width)
        self.magnitude[:count] = np.ldexp(1.0, np.frexp(np.maximum(size, floor))[1] - 20)

    def _at(self, place: Place | None) -> AbstractContextManager[None]:
        return self.parameter.at(place) if self.parameter and place is not None else nullcontext()

    def _check_repeat(self, first: _Trial, second: _Trial) -> None:
        slack = 1e-6 * np.abs(first.measures).max()
        retried = first.failures != second.failures
        if not retried and not np.allclose(second.measures, first.measures, 1e-6, slack):
            raise InputError(
                f"{self.name} gave two answers for one realization. Draw every random number from "
                "the argument `random`, and seed any other generator or program from it: otherwise "
                "ranks may repeat one another's samples"
            )

    def _run(self, run: Realization, width: int | None, redraws: bool = True) -> Array:
        """The measures of one realization, and its notes. A failed one is drawn anew."""
        failures = 0
        while True:
            try:
                with self._crew.together(), self._at(run.burst.parameter):
                    WARDEN.guard_workers()
                    children = work_of_other_children()
                    measures, drew = run_once(self.model, *run, width, self._crew.comm)
                    if work_of_other_children() != children:
                        # A signal may have cut a child short, and the model may not have checked.
                        self._crew.stop_if_signalled()
                return np.append(measures, (drew, failures))
            except RunError as error:
                if self._retries:
                    self.retried += 1
                    remove_old_failures()
                if failures == self._retries:
                    if failures:
                        raise RunError(f"{error}. That was try {failures + 1}") from error.__cause__
                    raise
                log.info("a run failed, and is tried again: %s", error)
            failures, run = failures + 1, run.redrawn() if redraws else run


def check_definition(model: Model) -> None:
    if isinstance(model, type):
        raise InputError(f"the model must be an instance: pass {model.__name__}()")
    name = type(model).__name__
    if not isinstance(model, Model):
        raise InputError(f"the model must be of a subclass of eqfree_mpi.Model, and {name} is not")
    steps = ("initial_state", "lift", "evolve", "restrict")
    if missing := [step for step in steps if getattr(type(model), step) is getattr(Model, step)]:
        raise InputError(f"{name} has no method {' or '.join(missing)}")
    if not isinstance(model.burst_time, numbers.Real) or not 0 < model.burst_time < np.inf:
        raise InputError(f"{name}.burst_time must be a positive number, not {model.burst_time!r}")


def scale_of(model: Model, length: int) -> Array:
    try:
        scale = np.broadcast_to(np.asarray(model.scale, np.float64), length)
    except (TypeError, ValueError):
        scale = np.zeros(1)
    if not np.all((scale > 0) & (scale < np.inf)):
        raise InputError(
            f"{type(model).__name__}.scale must be a positive number, or one for each of the "
            f"state's {length}, not {model.scale!r:.60}"
        )
    return scale.copy()
