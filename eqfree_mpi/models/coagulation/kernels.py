"""A homogeneous kernel, tabulated for the Marcus–Lushnikov simulator of unweighted particles."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.csrc import _coagulation
from eqfree_mpi.models.csrc._coagulation import CELLS, OCTAVES, UNIT_OCTAVE

#: The most particles of a realization. A larger sample is spread over more realizations.
LARGEST_BOX = 2**17


class Kernel:
    """A kernel with K(ax, ay) = a^λ K(x, y), as tables for acceptance–rejection sampling.

    `_ceiling` is the majorant of K for each pair of octaves, and `_chance` is the acceptance
    probability. No function is kept, so a kernel can be sent to other ranks.
    """

    def __init__(self, law: Law) -> None:
        assert law.homogeneity is not None
        mantissa = 1 + np.arange(CELLS + 1) / CELLS
        distance = 2.0 ** np.arange(OCTAVES)[:, None, None]
        # K on (distance of the octaves, lower mantissa, higher mantissa), with y from 1 to 2.
        table, self.homogeneity = law(mantissa[:, None] / distance, mantissa), law.homogeneity
        highest = table.max(axis=(1, 2))
        self._chance = table / np.where(highest > 0, highest, 1)[:, None, None]
        octave = np.arange(OCTAVES)
        higher = np.maximum.outer(octave, octave) - UNIT_OCTAVE
        self._ceiling = highest[abs(octave[:, None] - octave)] * 2 ** (self.homogeneity * higher)

    def mean(self, sizes: Array) -> float:
        """The mean of K over pairs of these sizes, accurate enough to set a burst's length."""
        octave = np.clip(np.floor(np.log2(sizes)).astype(int) + UNIT_OCTAVE, 0, OCTAVES - 1)
        share = np.bincount(octave, minlength=OCTAVES) / len(sizes)
        distance = abs(np.arange(OCTAVES)[:, None] - np.arange(OCTAVES))
        return float(share @ (self._ceiling * self._chance.mean(axis=(1, 2))[distance]) @ share)

    def coagulate(self, sizes: Array, time: float, random: np.random.Generator) -> Array:
        """The sizes after each pair has merged at the rate K for the given time."""
        unit = sizes.mean()
        # Particles below the table's first octave hold a negligible mass, and are moved up to it.
        scaled = np.maximum(sizes / unit, 2.0**-UNIT_OCTAVE)
        time, key = time * unit**self.homogeneity, int(random.integers(2**63))
        return scaled[: _coagulation.run(self._ceiling, self._chance, scaled, time, key)] * unit
