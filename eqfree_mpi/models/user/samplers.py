"""Any model, put in the form that the ensemble runs."""

import numbers

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.calls import run_once, vector
from eqfree_mpi.sampler import FixedPointSampler, Keys, SteppingSampler, Tuning

#: The error estimate probes a dense Jacobian, at one evolver call for each component.
LARGEST_STATE = 1000
#: What `Model.lift` is promised.
PARTICLE_RANGE = (2**9, 2**17)
#: Before a run, each rank tries so many realizations of this size.
TRIALS, TRIAL_PARTICLES = 4, 512


class ModelSampler(FixedPointSampler[Array]):
    """The coarse map of a model, on its state in units of its `scale`."""

    particle_range = PARTICLE_RANGE
    # A fixed point may repel, so there is no warm-up. Lengths are in units of `scale`.
    tuning = Tuning(
        warm_up=0,
        first_samples=2.0**15,
        step=0.15,
        eigenvalue_step=0.08,
        rough_noise=0.012,
        fine_noise=0.004,
        most_for_differencing=2**19,
        fewest_for_eigenvalues=2.0**16,
        near=0.1,
        stale=0.3,
        longest_move=2.0,
        secant_error=0.05,
    )
    scale: Array

    def __init__(self, model: Model) -> None:
        self.model, self.name = model, type(model).__name__
        _check_definition(model)
        self.start = vector(model, "initial_state", None)
        if len(self.start) > LARGEST_STATE:
            raise InputError(
                f"the state of {self.name} has {len(self.start)} numbers; the limit is "
                f"{LARGEST_STATE}"
            )
        self.scale = _scale_of(model, len(self.start))
        self.nodes = np.arange(len(self.start), dtype=np.float64)
        #: What a few realizations measure. It stands for the model, whose code we cannot compare.
        self.trials = self._try()
        self.width = self.trials.shape[1]

    def initial_state(self) -> Array:
        return self.admissible(self.start / self.scale)

    def admissible(self, state: Array) -> Array:
        given = state * self.scale
        valid = vector(self.model, "admissible", len(state), given.copy())
        return np.where(valid == given, state, valid / self.scale)

    def lift(self, state: Array) -> Array:
        """The state in the model's units. Its realizations are lifted one by one, in `evolve`."""
        return state * self.scale

    def evolve(self, lifted: Array, stratum: int, particles: int, keys: Keys) -> Array:
        burst = self.model, lifted, self.model.burst_time, particles
        return np.array([run_once(*burst, int(key), self.width) for key in keys])

    def restrict(self, lifted: Array, measures: Array) -> Array:
        return measures[0]

    def rescale(self, restricted: Array) -> Array:
        return vector(self.model, "rescale", len(self.scale), restricted.copy()) / self.scale

    def _try(self) -> Array:
        model, state = self.model, self.initial_state() * self.scale
        rescales = type(model).rescale is not Model.rescale
        trial = model, state, model.burst_time, TRIAL_PARTICLES
        first = run_once(*trial, 0, None if rescales else len(state))
        trials = np.array([run_once(*trial, key, len(first)) for key in range(TRIALS)])
        if not np.allclose(trials[0], first, rtol=1e-6, atol=1e-6 * np.abs(first).max()):
            raise InputError(
                f"{self.name} gave two answers for one realization. Draw every random number from "
                "the argument `random`, and seed any other generator from it: otherwise ranks may "
                "repeat one another's samples"
            )
        return trials


class ModelStepper(SteppingSampler[Array]):
    """A model's bursts, with no rescaling. Time is counted in units of its `burst_time`."""

    particle_range = PARTICLE_RANGE

    def __init__(self, scaled: ModelSampler) -> None:
        if type(scaled.model).rescale is not Model.rescale:
            raise InputError(
                f"{scaled.name} has a method rescale, so its bursts do not follow one another in "
                "time; only fixed_point takes such a model"
            )
        self._scaled, self.nodes, self.width = scaled, scaled.nodes, scaled.width
        self._variance = TRIAL_PARTICLES * np.var(scaled.trials / scaled.scale, 0, ddof=1).max()

    def initial_state(self) -> Array:
        return np.append(self._scaled.initial_state(), 0.0)

    def admissible(self, state: Array) -> Array:
        return np.append(self._scaled.admissible(state[:-1]), state[-1])

    def lift(self, state: Array) -> Array:
        """The state and the burst's length, in the model's units."""
        return state * np.append(self._scaled.scale, self._scaled.model.burst_time)

    def evolve(self, lifted: Array, stratum: int, particles: int, keys: Keys) -> Array:
        burst = self._scaled.model, lifted[:-1], float(lifted[-1]), particles
        return np.array([run_once(*burst, int(key), self.width) for key in keys])

    def restrict(self, lifted: Array, measures: Array) -> Array:
        return np.append(measures[0] / self._scaled.scale, 0)

    def unit_variance(self, state: Array) -> Array:
        return np.array([self._variance])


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
