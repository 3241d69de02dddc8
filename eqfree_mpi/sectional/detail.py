"""What the pivots miss of the steps of the data or the source, carried along as it fades."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sectional.pivots import Pivots


class Detail(NamedTuple):
    #: The particles as they were given, and their numbers at the pivots.
    cells: Cells
    number: Array
    #: On (time, pivot): how much of their detail is left, and how far it has moved in log s.
    left: Array
    moved: Array

    def below(self, pivots: Pivots, power: int, row: int, log_size: Array) -> Array:
        """What is to be added to the number or the mass below each size."""
        cells = self.cells if power else self.cells.by_number()
        left, moved = (np.interp(log_size, pivots.x, x[row]) for x in (self.left, self.moved))
        origin, amounts = log_size - moved, self.number * pivots.size[pivots.place] ** power
        scale = amounts.sum() / cells.mass.sum()
        return left * (scale * cells.cdf(origin) - pivots.below(amounts, origin))


def effects(pivots: Pivots, states: Array) -> tuple[Array, Array]:
    """On (state, pivot): the rates at which collisions wipe detail out, and at which they move it.
    They do the first if they move a particle by more than a cell."""
    moves = np.log1p(pivots.size / pivots.size[pivots.place, None])
    rates, gentle = pivots.rates[pivots.place], np.exp(-2 * (moves / pivots.step) ** 2)
    return states[:, :-1] @ (rates * (1 - gentle)).T, states[:, :-1] @ (rates * gentle * moves).T
