"""The attribute of a user's model that a continuation varies, or the two of a curve."""

import math
import numbers
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np

from eqfree_mpi.errors import InputError, Interrupted, RunError, check_number
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.calls import vector
from eqfree_mpi.sampler import HIGH_END, LOW_END


class Varied(Protocol):
    """What the sampler and the engine need of one parameter, or of a pair."""

    start: Array
    first_place: Any

    def described(self, place: Any) -> str: ...

    def at(self, place: Any) -> AbstractContextManager[None]: ...

    def restore(self) -> None: ...


class Parameter:
    """The solvers know it by its *place* in the interval, from LOW_END to HIGH_END. With `log`, the
    place is linear in the parameter's logarithm."""

    def __init__(self, model: Model, name: str, low: float, high: float, log: bool) -> None:
        self._model, self.name, self.low, self.high, self.log = model, name, low, high, log
        self._original = self._value = _present_value(model, name, low, high)
        #: Where the branch starts.
        self.start: Array = vector(model, "initial_state", None)
        self.first_place = self.place_of(self._original)

    def place_of(self, value: float) -> float:
        if self.log:
            return LOW_END + math.log(value / self.low) / math.log(self.high / self.low)
        return LOW_END + (value - self.low) / (self.high - self.low)

    def value_at(self, place: Any) -> Any:
        """The ends of the interval come out exactly."""
        below, above = HIGH_END - place, place - LOW_END
        if self.log:
            return np.clip(self.low**below * self.high**above, self.low, self.high)
        return below * self.low + above * self.high

    def slope_at(self, place: Any) -> Any:
        """Of the value against the place."""
        if self.log:
            return self.value_at(place) * math.log(self.high / self.low)
        return self.high - self.low + 0 * place

    def described(self, place: float) -> str:
        return f"{self.name} = {self.value_at(place):.6g}"

    @contextmanager
    def at(self, place: float) -> Iterator[None]:
        """Sets the attribute. An error within the block names its value."""
        value = float(self.value_at(place))
        try:
            # A property's setter may be costly.
            if value != self._value:
                self._value = np.nan
                setattr(self._model, self.name, value)
                self._value = value
            yield
        except Interrupted:
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, RunError) else error
            kind = InputError if isinstance(error, InputError) else RunError
            raise kind(f"{error}, at {self.name} = {value!r}") from cause

    def restore(self) -> None:
        if self._value != self._original:
            setattr(self._model, self.name, self._original)
            self._value = self._original


class ParameterPair:
    """Two parameters. A place is a pair too; an array of places has the pair on its last axis."""

    def __init__(self, first: Parameter, second: Parameter) -> None:
        self.first, self.second = first, second
        self.start, self.first_place = first.start, (first.first_place, second.first_place)

    def value_at(self, places: Array) -> Array:
        values = self.first.value_at(places[..., 0]), self.second.value_at(places[..., 1])
        return np.stack(values, axis=-1)

    def slope_at(self, places: Array) -> Array:
        slopes = self.first.slope_at(places[..., 0]), self.second.slope_at(places[..., 1])
        return np.stack(slopes, axis=-1)

    def described(self, place: Any) -> str:
        return f"{self.first.described(place[0])}, {self.second.described(place[1])}"

    @contextmanager
    def at(self, place: Any) -> Iterator[None]:
        with self.second.at(place[1]), self.first.at(place[0]):
            yield

    def restore(self) -> None:
        self.first.restore()
        self.second.restore()


def check_interval(interval: Any, log: bool) -> tuple[float, float]:
    try:
        low, high = interval
    except (TypeError, ValueError):
        raise InputError(f"interval must be a pair (low, high), not {interval!r:.60}") from None
    low, high = (check_number("an end of the interval", end, -1e300, 1e300) for end in (low, high))
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise InputError(f"the interval must go from low to high, not from {low:g} to {high:g}")
    if log and low <= 0:
        raise InputError(
            f"with log=True the interval must be positive, not from {low:g} to {high:g}"
        )
    return low, high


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
