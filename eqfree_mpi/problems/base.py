"""What a solver has to know of a system of equations. docs/contributing.md shows how to add one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import DEFAULT_CONTROL, Control, Layout


class CoarseModel(Protocol):
    """A user's model, as a problem sees it: in units of its `scale` and its `burst_time`."""

    #: The length of its state.
    size: int
    #: The time for which each lift heals before its burst.
    healing: float
    #: Whether it has a `rescale`, which may count on the length of the burst.
    rescales: bool

    def admissible(self, state: Array, control: Control = ...) -> Array: ...


class Request(NamedTuple):
    """An evolver call that a residual needs. The solver chooses its samples."""

    state: Array
    control: Control
    #: Requests with the same number share their random numbers. A problem counts them from 0.
    stream: int = 0

    def shortened(self, share: float) -> "Request":
        """With only this share of its burst."""
        return self._replace(control=self.control._replace(burst=float(share * self.control.burst)))


class Premise(NamedTuple):
    """Something that a problem takes for granted of the model, and the runs that test it."""

    requests: list[Request]
    #: From their images to what the residual may be off by, which is 0 if the premise holds.
    defect: Callable[[Sequence[Array]], Array]
    #: The verdict if it does not hold. It may name the `gap` by which the root could move.
    complaint: str
    #: The root may be off by so many times the effect of that defect.
    weight: float = 1.0
    #: Whether a fault would void the Jacobian too. The defect then counts as it is, from few runs.
    is_gross: bool = False


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """The equations residual(unknowns) = 0.

    Write each as an unknown less what the simulator makes of it. The Jacobian is then near the
    identity on all modes that a burst damps, which is what makes large problems cheap.

    `images` has one array for each request: the state after the burst, followed by the healed state
    if the model heals. Each array has several rows, from which the solver learns the noise, and the
    answer needs a row for each.
    """

    model: CoarseModel
    control: Control = DEFAULT_CONTROL

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The names and the lengths of the unknowns."""

    @abstractmethod
    def requests(self, unknowns: Array) -> list[Request]: ...

    @abstractmethod
    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array: ...

    @abstractmethod
    def admissible(self, unknowns: Array) -> Array:
        """Unknowns near these that the model accepts; the same ones if it does already."""

    def first_guess(self, state: Array) -> Array:
        """The unknowns to start from, given the model's initial state."""
        return state

    @property
    def implicit(self) -> bool:
        """Whether the simulator computes what is reported. If not, that is the unknowns."""
        return False

    def reported(self, unknowns: Array, images: Sequence[Array]) -> Array:
        """One number for each unknown. The tolerance and the error bars apply to these."""
        return unknowns

    def hidden_amplification(self, memory: float) -> float:
        """For an implicit problem: a bound on the inverse Jacobian, along directions in which what
        is reported follows only the share `memory` of a change of the unknowns."""
        return 1.0

    @property
    def evolving(self) -> slice:
        """The unknowns that a burst advances. The simulator only reads the others."""
        return slice(self.layout.size)

    @property
    def blocks(self) -> list[slice]:
        """If some unknowns enter only some of the requests: all unknowns, in groups that enter the
        same ones. A difference within a group then repeats only that group's runs."""
        return []

    @property
    def has_long_bursts(self) -> bool:
        """Whether its roots are also those for any whole number of bursts. The audits need that."""
        return not self.model.rescales

    def most_bursts(self, unknowns: Array) -> float:
        """The longest burst that it has room for. A longer one may raise RunError."""
        return math.inf

    def premises(self, unknowns: Array) -> list[Premise]:
        """What has to hold for the root at these unknowns to be an answer."""
        return []

    def degeneracy(self, reported: Array, bound: float) -> str:
        """Why a root with this bound on its error is not of the kind that was sought, if so."""
        return ""

    def dynamics(self, unknowns: Array) -> "Problem":
        """The problem in the evolving unknowns alone, whose multipliers give the stability."""
        return self

    def under(self, **controls: Any) -> "Problem":
        """The same problem, with these fields of `Control` changed."""
        return replace(self, control=self.control._replace(**controls))
