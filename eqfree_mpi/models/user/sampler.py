"""A user's model, in the form that the ensemble runs."""

import math
import numbers

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.calls import Burst, run_once, vector
from eqfree_mpi.sampler import Keys, SteppingSampler

#: A solver keeps some hundreds of vectors of this length on rank 0.
LARGEST_STATE = 10**6
#: What `Model.lift` is promised, unless the user fixes the size.
PARTICLE_RANGE = (2**9, 2**17)
#: Before a run, each rank tries so many realizations.
TRIALS = 4


class ModelSampler(SteppingSampler[Burst]):
    """The state is in units of the model's `scale`, and time in units of its `burst_time`.

    Making one runs a few trials. They show a faulty model before any file is touched, and whether
    it has noise.
    """

    recorded = 1
    too_biased = "rounding is beyond the tolerance, or no lift heals to the state in healing_time"

    def __init__(self, model: Model, particles: int | None, healing_time: float) -> None:
        _check_definition(model)
        self.model, self.name = model, type(model).__name__
        self.rescales = type(model).rescale is not Model.rescale
        self.start = vector(model, "initial_state", None)
        if len(self.start) > LARGEST_STATE:
            raise InputError(
                f"the state of {self.name} has {len(self.start)} numbers; the limit is "
                f"{LARGEST_STATE}"
            )
        self.scale = _scale_of(model, len(self.start))
        self.nodes = np.arange(len(self.start), dtype=np.float64)
        self._healing_time, self.healing = healing_time, healing_time / model.burst_time
        self.particle_range = PARTICLE_RANGE if particles is None else (particles, particles)
        #: What the trials cost, on each rank.
        self.trial_runs = self.trial_particles = 0
        self._try()

    def initial_state(self) -> Array:
        return self.admissible(np.append(self.start / self.scale, 0.0))

    def admissible(self, state: Array) -> Array:
        given = state[:-1] * self.scale
        valid = vector(self.model, "admissible", len(given), given.copy())
        return np.append(np.where(valid == given, state[:-1], valid / self.scale), state[-1])

    def lift(self, state: Array) -> Burst:
        """Its realizations are lifted one by one, in `evolve`."""
        repeats = max(math.ceil(state[-1] - 1e-6), 1)
        time = float(state[-1] / repeats * self.model.burst_time)
        return Burst(state[:-1] * self.scale, time, self._healing_time, repeats)

    def evolve(self, lifted: Burst, stratum: int, particles: int, keys: Keys) -> Array:
        runs = (run_once(self.model, lifted, particles, int(key), self._each) for key in keys)
        return np.array([np.append(*run) if self._watched else run[0] for run in runs])

    def restrict(self, lifted: Burst, measures: Array) -> Array:
        return measures[0, : self.width - self._watched]

    def rescale(self, restricted: Array) -> Array:
        parts = list(restricted.reshape(-1, self._each))
        if self.rescales:
            parts = [vector(self.model, "rescale", len(self.scale), part.copy()) for part in parts]
        after, *healed = (part / self.scale for part in parts)
        return np.concatenate([after, [0.0], *healed])

    def drew_random(self, measures: Array) -> bool:
        return not self._watched or bool(measures[0, -1])

    def unit_variance(self, state: Array) -> Array:
        spread = np.var(self.trials[:, : self._each] / self.scale, 0, ddof=1).max()
        return np.array([self._trial_size * spread])

    def first_image(self) -> Array | None:
        """H(initial state), if the trials have given it exactly."""
        tried = self.particle_range[1] == self._trial_size and self._tried_from is self.start
        return self.rescale(self.trials[0]) if tried and self.repeatable else None

    def _try(self) -> None:
        burst = self.lift(self.with_burst(self.initial_state(), 1.0))
        self._tried_from, (self._trial_size, most) = self.start, self.particle_range
        width = None if self.rescales else len(self.start)

        def trial(key: int, particles: int = self._trial_size) -> tuple[Array, bool]:
            self.trial_runs += 1
            self.trial_particles += particles
            return run_once(self.model, burst, particles, key, width)

        first, drew = trial(0)
        width = self._each = len(first) // (2 if self.healing else 1)
        # One more run shows both that the key decides the answer, and that the size does not.
        if most > self._trial_size and np.array_equal(trial(0, 2 * self._trial_size)[0], first):
            most = self._trial_size
        elif not np.allclose(trial(0)[0], first, rtol=1e-6, atol=1e-6 * np.abs(first).max()):
            raise InputError(
                f"{self.name} gave two answers for one realization. Draw every random number from "
                "the argument `random`, and seed any other generator from it: otherwise ranks may "
                "repeat one another's samples"
            )
        #: What a few realizations measure. It stands for the model, whose code we cannot compare.
        self.trials = np.array([first, *(trial(k)[0] if drew else first for k in range(1, TRIALS))])
        self.repeatable = bool(np.all(self.trials == first))
        # With no noise to average, the size is for accuracy alone.
        self.particle_range = (most if self.repeatable else self._trial_size), most
        # A model that drew no random number has a last measure that tells if it ever does.
        self._watched = not drew
        self.width = len(first) + self._watched
        size = np.abs(self.trials).max(axis=0)
        least = min(size.max() or 1, 1) if self.rescales else np.resize(self.scale, len(first))
        self.magnitude = np.ones(self.width)
        self.magnitude[: len(first)] = np.ldexp(1.0, np.frexp(np.maximum(size, least))[1] - 20)


def _check_definition(model: Model) -> None:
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


def _scale_of(model: Model, length: int) -> Array:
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
