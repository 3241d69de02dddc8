"""The particles just beyond an instrument's channels. They are unseen, but they collide."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array

#: A tail reaches this far in log s, which is twice or half the diameter: 1.6 standard deviations of
#: a usual mode. Further out, a straight line in the logarithm would overstate a mode by far.
REACH = 2.0
#: A tail's slope is that between the two outermost stretches of this length. Shorter ones are
#: noisy, and longer ones miss the bend of a mode.
STRETCH = 0.5
#: Channels of each tail.
CHANNELS = 8
#: The standard error of a tail's height, as a multiple of it. A straight line overstates the tail
#: of a lognormal mode by up to half.
HEIGHT_ERROR = 0.8
#: The same at the far end of a level tail, which may be the foot of another mode.
FAR_ERROR = 25.0


class Spectrum(NamedTuple):
    """Channels: their edges in log s, on (channel, 2), and their contents."""

    edges: Array
    numbers: Array

    def with_tails(self) -> "Spectrum":
        """With `CHANNELS` more at each end, which go on falling as the outermost do, or level."""
        below = self._mirrored()._upper_tail()._mirrored()
        parts = zip(below, self, self._upper_tail(), strict=True)
        return Spectrum(*(np.concatenate(part) for part in parts))

    def tail_errors(self) -> Array:
        """On (tail, channel), for a spectrum with tails: their relative standard errors."""
        errors = np.zeros((2, len(self.numbers)))
        for own, outwards in zip(
            errors, (slice(CHANNELS - 1, None, -1), slice(-CHANNELS, None)), strict=True
        ):
            first, *_, last = self.numbers[outwards]
            far_error = np.interp(last, [0, first], [0, FAR_ERROR])
            own[outwards] = HEIGHT_ERROR + far_error * np.linspace(0, 1, CHANNELS) ** 3
        return errors

    def _mirrored(self) -> "Spectrum":
        return Spectrum(-self.edges[::-1, ::-1], self.numbers[::-1])

    def _upper_tail(self) -> "Spectrum":
        width, end = np.diff(self.edges)[:, 0], self.edges[-1, 1]
        count = int(np.clip(round(STRETCH / width[-1]), 1, len(width) // 2))
        stretches = slice(-2 * count, -count), slice(-count, None)
        inner, outer = (self.numbers[k].sum() / width[k].sum() for k in stretches)
        first, last = (self.edges[k].mean() for k in stretches)
        cuts = end + np.linspace(0, REACH, CHANNELS + 1)
        edges = np.column_stack([cuts[:-1], cuts[1:]])
        ratio = outer / inner if outer < inner else 1.0
        density = outer * ratio ** ((edges.mean(axis=1) - last) / (last - first))
        return Spectrum(edges, density * np.diff(cuts))
