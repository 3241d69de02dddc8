"""A user's model, with one of its attributes as a last component of the state."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from eqfree_mpi.errors import InputError, RunError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.calls import call, vector
from eqfree_mpi.models.user.sampler import check_definition, scale_of


class Varied(Model):
    """That component is the *place* of the parameter: 1 at the low end of its interval, and 2 at
    the high end. It is never near 0, since differencing steps are in proportion to a component.
    """

    def __init__(self, model: Model, name: str, low: float, high: float) -> None:
        self.model, self.name, self.low, self.high = model, name, low, high
        self.original = self._value = _present_value(model, name, low, high)
        self.start = vector(model, "initial_state", None)
        self.burst_time = model.burst_time
        self.scale = np.append(scale_of(model, len(self.start)), 1.0)
        self.start = np.append(self.start, self.place_of(self.original))

    def place_of(self, value: float) -> float:
        return 1 + (value - self.low) / (self.high - self.low)

    def value_at(self, place: Any) -> Any:
        """The ends of the interval come out exactly."""
        return (2 - place) * self.low + (place - 1) * self.high

    def restore(self) -> None:
        if self._value != self.original:
            setattr(self.model, self.name, self.original)

    def initial_state(self) -> Array:
        return self.start

    def admissible(self, state: Array) -> Array:
        place = min(max(state[-1], 1.0), 2.0)
        with self._at(place):
            return np.append(vector(self.model, "admissible", len(state) - 1, state[:-1]), place)

    def lift(self, state: Array, particles: int, random: np.random.Generator, *team: Any) -> Any:
        with self._at(state[-1]):
            return call(self.model, "lift", state[:-1], particles, random, *team), state[-1]

    def evolve(self, realization: Any, time: float, random: np.random.Generator) -> Any:
        own, place = realization
        with self._at(place):
            return call(self.model, "evolve", own, time, random), place

    def restrict(self, realization: Any) -> Array:
        own, place = realization
        width = None if isinstance(self, _Rescaled) else len(self.start) - 1
        with self._at(place):
            return np.append(vector(self.model, "restrict", width, own), place)

    @contextmanager
    def _at(self, place: float) -> Iterator[None]:
        value = float(self.value_at(place))
        try:
            # A property's setter may be costly.
            if value != self._value:
                self._value = np.nan
                setattr(self.model, self.name, value)
                self._value = value
            yield
        except Exception as error:
            cause = error.__cause__ if isinstance(error, RunError) else error
            kind = InputError if isinstance(error, InputError) else RunError
            raise kind(f"{error}, at {self.name} = {value!r}") from cause


class _Rescaled(Varied):
    def rescale(self, measures: Array) -> Array:
        with self._at(place := measures[-1]):
            state = vector(self.model, "rescale", len(self.start) - 1, measures[:-1])
            return np.append(state, place)


def varied(model: Model, name: str, low: float, high: float) -> Varied:
    """Its class has the name of the model's, for the messages."""
    check_definition(model)
    base = Varied if type(model).rescale is Model.rescale else _Rescaled
    wrapper: Varied = type(type(model).__name__, (base,), {})(model, name, low, high)
    return wrapper


def _present_value(model: Model, name: str, low: float, high: float) -> Any:
    title = f"{type(model).__name__}.{name}"
    if name in ("burst_time", "scale"):
        raise InputError(f"{title} is a setting of the solver, and cannot be the parameter")
    if not hasattr(model, name):
        known = [
            n for n, v in getattr(model, "__dict__", {}).items() if isinstance(v, numbers.Real)
        ]
        raise InputError(
            f"{type(model).__name__} has no attribute {name!r}"
            + f"; its numbers are {', '.join(known)}" * bool(known)
        )
    value = getattr(model, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"the parameter {title} must be a real number, not {value!r:.60}")
    if not low <= float(value) <= high:
        raise InputError(f"{title} is {value}, which is outside the interval {low:g} to {high:g}")
    try:
        setattr(model, name, value)
    except AttributeError as error:
        raise InputError(f"the parameter {title} cannot be set: {error}") from None
    return value
