"""What a continuation of cycles knows between two steps, and how its positions are laid out.

A position has the nodes of a `Shooting` problem, then the *level* of the period, which is its
logarithm plus a constant, and then the parameter's place.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Loop
from eqfree_mpi.solvers.continuation.points import Outline, Point
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.cycles.solver import CycleProgress

NODES, LEVEL = slice(-2), -2
#: That of the first guess. Differencing steps go with an unknown's size, so it should not come near
#: 0; from here, that takes a period seven times as short.
FIRST_LEVEL = 2.0


class SteadyHopf(NamedTuple):
    """From a branch of steady states: the state, and the place with its standard error."""

    state: Array
    place: float
    error: float


@dataclass(kw_only=True)
class CycleBranchProgress(BranchProgress):
    #: From a guess at the period: the search for the first cycle, until that has been found.
    first_cycle: CycleProgress | None = None
    #: The guess at the first point. From a Hopf point, it is made anew for each attempt.
    first_loop: Loop | None = None
    first_attempts: int = 0
    #: Of the cycle that the corrector has just found.
    outline: Outline | None = None
    #: The steady states that are being followed across a seeming Hopf end; the places of all such
    #: probes; and the Hopf points that they have found.
    probe: BranchProgress | None = None
    probed: list[float] = field(default_factory=list)
    hopf_points: list[SteadyHopf] = field(default_factory=list)

    def period_at(self, level: Array | float) -> Array:
        """In bursts."""
        assert self.first_loop
        return np.asarray(self.first_loop.period * np.exp(level - FIRST_LEVEL))


def outline_of(point: Point) -> Outline:
    assert point.outline
    return point.outline


def swing(vector: Array, segments: int) -> Array:
    """The nodes of a position or a tangent, less their mean; on (node, component)."""
    nodes = vector[NODES].reshape(segments, -1)
    return np.asarray(nodes - nodes.mean(axis=0))


def splitting(vector: Array, segments: int) -> Array:
    """Half the way to each node from the opposite one. It is 0 if a cycle is gone round twice."""
    nodes = vector[NODES].reshape(segments, -1)
    return np.asarray(nodes - np.roll(nodes, segments // 2, axis=0)) / 2


def size_of(part: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(part**2)))


def amplitude(vector: Array, segments: int) -> float:
    return size_of(swing(vector, segments))
