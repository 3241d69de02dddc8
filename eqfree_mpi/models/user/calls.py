"""A model's lift, evolve and restrict, called one by one, with every answer checked."""

import traceback
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, Interrupted, RunError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.sampler import Place


class Burst(NamedTuple):
    """A state in the model's units, and the times for which it heals and then evolves."""

    state: Array
    time: float
    healing: float = 0.0
    #: A long burst is so many calls of `evolve`, each for `time`.
    repeats: int = 1
    #: In a continuation, the parameter's place in its interval.
    parameter: Place | None = None


class Realization(NamedTuple):
    """All that decides what one run of a model measures."""

    burst: Burst
    particles: int
    key: int

    def redrawn(self, times: int = 1) -> "Realization":
        """With the random numbers that follow so many failures."""
        key = self.key
        for _ in range(times):
            key = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        return self._replace(key=key)

    def same_as(self, other: "Realization") -> bool:
        same_numbers = (self[1:], self.burst[1:]) == (other[1:], other.burst[1:])
        return same_numbers and np.array_equal(self.burst.state, other.burst.state)


def run_once(
    model: Model, burst: Burst, particles: int, key: int, width: int | None, comm: Any = None
) -> tuple[Array, bool]:
    """What one realization measures, and whether it drew a random number.

    The measures are `width` numbers, or any count of them for None. With healing, as many again
    follow, from before the burst.
    """
    seeds = np.random.SeedSequence(key)
    random = np.random.default_rng(seeds)
    untouched, team = random.bit_generator.state, () if comm is None else (comm,)
    try:
        realization = call(model, "lift", burst.state.copy(), particles, random, *team)
        healed = []
        if burst.healing:
            realization = call(model, "evolve", realization, burst.healing, random)
            healed.append(vector(model, "restrict", width, realization))
        for _ in range(burst.repeats):
            realization = call(model, "evolve", realization, burst.time, random)
        measures = np.concatenate([vector(model, "restrict", width, realization), *healed])
    except RunError as error:
        shown = np.array2string(burst.state, threshold=8, max_line_width=200)
        raise RunError(
            f"{error}, in the realization of {particles} particles with random = "
            f"numpy.random.default_rng({key}), from the state {shown}"
        ) from error.__cause__
    return measures, random.bit_generator.state != untouched or seeds.n_children_spawned > 0


def call(model: Model, step: str, *arguments: Any) -> Any:
    """One method of the model. If it fails, the error names it."""
    name = f"{type(model).__name__}.{step}"
    try:
        value = getattr(model, step)(*arguments)
    except (InputError, RunError, Interrupted):
        raise
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise RunError(
            f"{name} raised {type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
        ) from error
    if value is None:
        raise RunError(f"{name} returned None")
    for part in value if isinstance(value, tuple) else (value,):
        if isinstance(part, np.ndarray) and part.dtype.kind in "fc" and np.isnan(part).any():
            raise RunError(f"{name} returned NaN")
    return value


def vector(model: Model, step: str, length: int | None, *arguments: Any) -> Array:
    """A method that must give so many finite numbers; or any count of them, for None."""
    name, value = f"{type(model).__name__}.{step}", call(model, step, *arguments)
    try:
        values = np.atleast_1d(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise RunError(f"{name} returned {value!r:.60}, not a vector of real numbers") from None
    if values.shape != (length or len(values),) or not len(values):
        wanted = f"({length},)" if length else "a vector"
        raise RunError(f"{name} returned the shape {np.shape(value)}, not {wanted}")
    for index in np.flatnonzero(~np.isfinite(values)):
        raise RunError(
            f"{name} returned {values[index]} as its entry {index}".replace("nan ", "NaN ")
        )
    return values
