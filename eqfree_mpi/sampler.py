"""What the ensemble runs, and all that the solvers know of a model.

A `Model` says what happens to one realization. A `Sampler` takes the same steps for a whole
ensemble at once, so that it can share work among realizations and run them in compiled code.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eqfree_mpi.model import Array

Integers = NDArray[np.int64]
Keys = NDArray[np.uint64]
Lifted = TypeVar("Lifted")
T = TypeVar("T")
#: Of a parameter in its interval, from LOW_END to HIGH_END; or of each of two parameters.
Place = float | tuple[float, ...]

#: The groups whose scatter gives a call's sampling error. Fewer would leave that error uncertain,
#: and each one more adds a row to the sums that the ranks exchange.
GROUPS = 16


@dataclass(frozen=True)
class Plan:
    """The samples of one evolver call: for each stratum, how many realizations of what size."""

    realizations: Integers
    particles: Integers
    #: Realizations are summed in at most this many groups, whose scatter gives the sampling error.
    groups: int = GROUPS

    @property
    def runs(self) -> int:
        return int(self.realizations.sum())

    @property
    def by_stratum(self) -> Integers:
        return self.realizations * self.particles

    @property
    def cost(self) -> int:
        return int(self.by_stratum.sum())


class Control(NamedTuple):
    """What an evolver call sets besides the state."""

    #: The length of the burst, in the sampler's unit of time. Only a `SteppingSampler` reads it.
    burst: float = 1.0
    #: For a user's model: each `burst_time` of it is made by so many calls of `evolve`.
    pieces: int = 1
    #: For a user's model in a continuation: the parameter's place.
    parameter: Place | None = None
    #: For a `LargeSampler`: which of its `coarsenings` to apply, counted from 1; or 0 for none.
    coarsening: int = 0


DEFAULT_CONTROL = Control()
#: A place is never near 0, since differencing steps are in proportion to an unknown's size.
LOW_END, HIGH_END = 1.0, 2.0


class ShockTrain(NamedTuple):
    """One realization's, from left to right."""

    position: Array
    size: Array
    #: u just before each.
    left_velocity: Array


class Layout:
    """The named parts of a vector of unknowns, in their order, each with its length."""

    def __init__(self, **lengths: int) -> None:
        self.lengths, self.size = lengths, sum(lengths.values())
        ends = zip(lengths.items(), accumulate(lengths.values()), strict=True)
        self._slices = {name: slice(end - length, end) for (name, length), end in ends}

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def index(self, name: str) -> int:
        """The position of a part that is one number."""
        return int(self._slices[name].start)

    def join(self, **parts: ArrayLike) -> Array:
        """The vector with these parts. A part that is not given is zero."""
        vector = np.zeros(self.size)
        for name, values in parts.items():
            vector[self._slices[name]] = values
        return vector


class Crew(Protocol):
    """The ranks, as a user's model needs them. A *team* runs one realization at a time."""

    #: The team's communicator, if the simulator is parallel itself.
    comm: Any

    def together(self) -> AbstractContextManager[None]:
        """If the block fails on one rank of the team, it fails on all."""

    def stop_if_signalled(self) -> None:
        """Raises Interrupted if this rank has had a signal to stop."""

    def by_all(self, task: Callable[[], T]) -> T:
        """Collective. Every team does the task."""

    def shared(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Collective. One team does each task, and all ranks get all answers."""


class Sampler(ABC, Generic[Lifted]):
    """The coarse map H(state) = rescale(restrict(mean of evolve(lift(state)))).

    One evaluation of H is an *evolver call*. Its realizations come in *strata*, such as the bands
    of sizes, and each measures `width` numbers. No method is collective.
    """

    strata = 1
    #: The failures on this rank so far, if failed runs are tried again.
    retried = 0
    width: int
    #: The points to which the state refers. A checkpoint keeps them with the state.
    nodes: Array
    #: The fewest and the most particles of a realization.
    particle_range: tuple[int, int]
    #: The measures are summed to 2⁻⁶⁴ of this power of two, and must stay below 2⁶³ times it.
    magnitude: Array | float = 1.0
    #: The realizations of each stratum in the last call, which is made for the record.
    recorded = GROUPS
    #: On (stratum, measure): whether `restrict` reads that measure.
    used: Array | float = 1.0
    #: Whether a run's time is in proportion to its particles, and `restrict` is worth sharing out.
    built_in = True
    #: The number of diagnostic columns that end the measures: 0, or 2 for whether the run drew a
    #: random number and how often it failed.
    notes = 0

    @abstractmethod
    def initial_state(self) -> Array:
        """The first guess at a fixed point, or the state at time 0."""

    @abstractmethod
    def lift(self, state: Array, control: Control) -> Lifted:
        """The law of the realizations that have this state, ready to be drawn from."""

    @abstractmethod
    def evolve(self, lifted: Lifted, stratum: int, particles: int, keys: Keys) -> Array:
        """Draw a realization for each random key, run it, and measure it: shape (keys, width)."""

    @abstractmethod
    def restrict(self, lifted: Lifted, measures: Array) -> Array:
        """The coarse state after the burst, from the mean measures: shape (strata, width)."""

    def recalled(self, measures: Array) -> Array:
        """A realization's measures, from those in a journal that an earlier release may have
        kept."""
        return measures

    def realization(self, state: Array, key: int) -> ShockTrain:
        """The shocks of one realization after the burst, for a user who keeps some."""
        raise NotImplementedError

    def rescale(self, restricted: Array) -> Array:
        """The next state, with any self-similar growth taken out."""
        return restricted

    def identity(self, state: Array, control: Control) -> bytes:
        """The bytes of all that `lift` reads. Checkpoints and journals name a call by their hash,
        so a change here makes resumed runs repeat their finished realizations."""
        return state.tobytes()

    def admissible(self, state: Array) -> Array:
        """A state near this one that `lift` accepts; the state itself, if `lift` accepts that."""
        return state

    def observe(self, state: Array) -> Array:
        """The answer that the user asked for. The tolerance applies to its largest error."""
        return state

    def observed_slopes(self, state: Array) -> Array:
        """The Jacobian of `observe`, as far as an error bar needs it."""
        # A fixed nudge would be lost in the rounding of a state that has run away.
        nudge = 1e-5 * np.maximum(1e-3 * np.abs(state), 1)
        moved = [self.observe(state + nudge * unit) for unit in np.eye(len(state))]
        # In rows, since NumPy multiplies every k-th row of a transposed matrix without BLAS.
        return np.ascontiguousarray((np.array(moved) - self.observe(state)).T / nudge)

    def bias(self, state: Array) -> Array:
        """An estimate of the error in `observe` that no number of samples would remove."""
        return np.zeros_like(self.observe(state))

    def plan(self, samples: Array, realizations: int) -> Plan:
        """Cut each stratum's particles into the largest realizations that give this many."""
        length = np.clip(samples / realizations, *self.particle_range)
        particles = np.maximum(
            2 ** np.floor(np.log2(length)).astype(np.int64), self.particle_range[0]
        )
        count = np.maximum(np.ceil(samples / particles), realizations).astype(np.int64)
        return Plan(count, particles)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What the search for a fixed point has to be told of a map. Lengths are in the sup norm of
    the state."""

    #: Plain iterations that come first. They smooth the guess, but only if the map attracts.
    warm_up: int
    #: The particles for each stratum before anything is known of its noise.
    first_samples: float
    #: The differencing step. A shorter one is lost in the noise, and a longer one feels curvature.
    step: float
    #: Differences for eigenvalues are extrapolated from this step and from twice this step.
    eigenvalue_step: float
    #: The longest differencing step along the Jacobian's weakest direction, to each side.
    max_weak_step: float
    #: The noise of the state in a differencing call far from the solution.
    rough_noise: float
    #: The same near the solution, where the error bar depends on the Jacobian.
    fine_noise: float
    #: The most particles of a stratum in a differencing call. A rare event is left noisy instead.
    max_differencing_samples: float
    #: The fewest particles of a call for eigenvalues. Noise moves small eigenvalues by more than
    #: its own size.
    min_eigenvalue_samples: float
    #: The Jacobian is probed once the residual is below this. Earlier, it would soon be outdated.
    max_probing_residual: float
    #: The Jacobian is probed again once the state is this far from where it was probed.
    max_jacobian_distance: float
    #: No component of the state moves further than this in one Newton step.
    max_move: float
    #: The least share of the error that a Newton step leaves, through the noise and the curvature
    #: in its finite differences.
    secant_error: float


class FaintMode(Protocol):
    """A slowest mode that is too faint to difference at the root, but linear in other coordinates.

    So the solver keeps the mode's amplitude above its true value, and extrapolates from there.
    """

    #: The slope of each of those coordinates against its component of the state.
    slopes: Array

    def moved(self, move: Array) -> Array:
        """The state after a move of the mode, on a path that is straight in those coordinates."""

    def share(self, move: Array) -> float:
        """The share of the move that leaves the mode's amplitude large enough to difference."""


class FixedPointSampler(Sampler[Lifted]):
    """A map whose fixed point is sought."""

    tuning: Tuning
    #: The parts of the state. Some are outputs, such as log β, which the map writes and never
    #: reads. As parts of the state they get their error bars in the same way as the profile.
    layout: Layout

    def faint_mode(self, state: Array) -> FaintMode | None:
        return None


class LargeSampler(Sampler[Lifted]):
    """A map of hundreds of unknowns, whose fixed point is sought.

    H gives the next state, followed by statistics of the evolved realizations. A burst forgets
    nearly all of a state's detail, so only a few smooth directions matter to it.
    """

    #: Each makes one approximation cruder. That approximation's error is at most this factor times
    #: the change that results.
    coarsenings: tuple[float, ...]
    #: Why a run ends if those errors alone are beyond the tolerance.
    too_biased: str
    #: The plain iterations that the first guess needs, before the map can be differenced.
    least_warm_up = 1

    def identity(self, state: Array, control: Control) -> bytes:
        return state.tobytes() + bytes(control.coarsening)

    @abstractmethod
    def units(self, state: Array) -> Array:
        """Of each unknown. In these units, a move of length 1 changes the state by about itself."""

    @abstractmethod
    def smooth_directions(self, state: Array) -> Array:
        """In rows. Each changes some part of the state by up to its own size."""

    @abstractmethod
    def error_scale(self, image: Array) -> Array:
        """What the tolerance is relative to, for each number that H gives; inf if it is free."""


class SteppingSampler(Sampler[Lifted]):
    """A map that is a burst of any length, with no rescaling."""

    #: Why a run ends if `bias` alone is beyond the tolerance.
    too_biased = "the solution has sharper features than the grid resolves"
    #: The time for which each lift heals before the burst, in the burst's units. With healing, H
    #: gives the state after the burst, followed by the healed state from before it.
    healing = 0.0
    #: Whether trial runs with different keys all gave the same bits.
    repeatable = False

    def identity(self, state: Array, control: Control) -> bytes:
        place = np.ravel([] if control.parameter is None else control.parameter)
        return np.concatenate([state, place, [control.burst]]).tobytes() + bytes(control.pieces - 1)

    @abstractmethod
    def unit_variance(self, state: Array, burst: float) -> Array:
        """For each stratum, a rough variance of the answer after the burst, times the particles."""
