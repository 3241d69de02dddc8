"""Evolver calls that do not depend on one another, as one row of realizations."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import DEFAULT_CONTROL, Control, Integers, Plan


class Call(NamedTuple):
    """H(state), on the samples of a plan. Calls with one stream use the same random numbers."""

    state: Array
    plan: Plan
    stream: int
    control: Control = DEFAULT_CONTROL

    @property
    def groups(self) -> int:
        return min(self.plan.groups, int(self.plan.realizations.max()))


class Piece(NamedTuple):
    """Some realizations of one call: the stratum of each, and its number within that."""

    call: int
    stratum: Integers
    number: Integers


class Batch:
    """Realizations are numbered by call, then stratum, then index. A *block* is one call's stratum.

    Their sums have a row for each call, group and stratum, in that order.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls, self.strata = calls, len(calls[0].plan.realizations)
        #: For each block: its realizations, and the size of each.
        self.counts = np.concatenate([call.plan.realizations for call in calls])
        self.particles = np.concatenate([call.plan.particles for call in calls])
        self._starts = np.append(0, np.cumsum(self.counts))
        self.first_row = np.cumsum([0, *(call.groups * self.strata for call in calls)])
        self.runs, self.cost = int(self._starts[-1]), int(self.counts @ self.particles)

    def digest(self, identity: Callable[[Array, Control], bytes]) -> bytes:
        """The batch's name in a checkpoint, given its sampler's `identity`."""
        content = hashlib.blake2b(digest_size=16)
        content.update(repr([(call.stream, call.groups) for call in self.calls]).encode())
        content.update(self.counts.tobytes() + self.particles.tobytes())
        for call in self.calls:
            content.update(identity(call.state, call.control))
        return content.digest()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """The realizations start … stop − 1."""
        number = np.arange(start, stop)
        block = self._starts.searchsorted(number, side="right") - 1
        call, stratum = np.divmod(block, self.strata)
        index = number - self._starts[block]
        ends = [0, *(np.flatnonzero(call[1:] != call[:-1]) + 1), len(number)] if len(number) else []
        for first, end in zip(ends, ends[1:], strict=False):  # noqa: RUF007
            yield Piece(int(call[first]), stratum[first:end], index[first:end])

    def before(self, weights: Integers, number: int) -> int:
        """The weight of the first so many realizations, given that of one of each block."""
        return int(np.clip(number - self._starts[:-1], 0, self.counts) @ weights)

    def reaching(self, weights: Integers, totals: Integers) -> Integers:
        """For each total, how many realizations come nearest to that weight. Whole numbers give
        the same answer on any processor."""
        sums = np.append(0, np.cumsum(self.counts * weights))
        block = np.minimum(sums.searchsorted(totals, side="right"), len(weights)) - 1
        within = (totals - sums[block] + weights[block] // 2) // weights[block]
        return np.minimum(self._starts[block] + within, self.runs)
