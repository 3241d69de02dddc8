"""What a solver has to know of a system of equations. docs/contributing.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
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
    def has_long_bursts(self) -> bool:
        """Whether its roots are also those for any whole number of bursts. The audits need that."""
        return not self.model.rescales

    def dynamics(self, unknowns: Array) -> "Problem":
        """The problem in the evolving unknowns alone, whose multipliers give the stability."""
        return self

    def under(self, **controls: Any) -> "Problem":
        """The same problem, with these fields of `Control` changed."""
        return replace(self, control=self.control._replace(**controls))
