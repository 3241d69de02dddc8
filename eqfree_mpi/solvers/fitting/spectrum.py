"""What a scan leaves unseen: the shape within its channels, and the particles just beyond them."""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array

#: The tails reach this far in log s. Smaller particles matter little and slow the model down;
#: larger ones are a sink even if they are few.
REACH_BELOW, REACH_ABOVE = 2.0, 4.5
#: A tail's slope is that between the two outermost stretches of this length. Shorter ones are
#: noisy, and longer ones miss the bend of a mode.
STRETCH = 0.5
#: A tail bends like a lognormal mode of this width in log s: a geometric deviation of 1.65.
USUAL_WIDTH = 1.5
#: The standard errors of a tail's height, and of what its bend removes, as shares of these.
HEIGHT_ERROR, BEND_ERROR = 0.8, 0.5
#: The lower tail's error goes on rising as the scan does, up to this factor. A lognormal mode that
#: is higher still has no flank within the channels.
MAX_RISE = 100.0
#: With fewer, a steep tail would be a staircase.
TAIL_CHANNELS = 12


class FirstSpectrum(NamedTuple):
    """Channels: their edges in log s, on (channel, 2), and their contents."""

    edges: Array
    numbers: Array

    def split(self, width: float) -> "FirstSpectrum":
        """Into channels of about this width at most, whose contents vary smoothly."""
        parts = int(np.ceil(np.median(np.diff(self.edges)) / width))
        shares, count = np.linspace(0, 1, parts + 1), len(self.numbers)
        cuts = self.edges[:, :1] + shares * np.diff(self.edges)
        below = scipy.interpolate.PchipInterpolator(
            range(count + 1), np.append(0, self.numbers.cumsum())
        )
        numbers = np.diff(below(np.arange(count * parts + 1) / parts)).clip(0)
        return FirstSpectrum(np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()]), numbers)

    def with_tails(self) -> "FirstSpectrum":
        """With `TAIL_CHANNELS` more at each end."""
        below = self._mirrored()._upper_tail(REACH_BELOW)._mirrored()
        parts = zip(below, self, self._upper_tail(REACH_ABOVE), strict=True)
        return FirstSpectrum(*(np.concatenate(part) for part in parts))

    def tail_errors(self) -> Array:
        """On (source of error, channel), for a spectrum with tails: relative standard errors."""
        middle = self.edges.mean(axis=1)
        below, above = self.edges[TAIL_CHANNELS, 0] - middle, middle - self.edges[-TAIL_CHANNELS, 0]
        of_bend = BEND_ERROR * (1 / _bend(above.clip(0)) - 1)
        # A scan that rises towards its lower end may be the flank of a far higher mode.
        seen = FirstSpectrum(*(part[TAIL_CHANNELS:-TAIL_CHANNELS] for part in self))._mirrored()
        (inner, outer), (first, last) = seen._upper_stretches()
        rise = np.clip(outer / max(inner, 1e-300), 1, MAX_RISE) ** (below.clip(0) / (last - first))
        of_lower = HEIGHT_ERROR * (below > 0) * rise.clip(1, MAX_RISE)
        return np.array([of_lower, HEIGHT_ERROR * (above > 0), of_bend])

    def _mirrored(self) -> "FirstSpectrum":
        return FirstSpectrum(-self.edges[::-1, ::-1], self.numbers[::-1])

    def _upper_stretches(self) -> Array:
        """On (density or middle, inner or outer)."""
        width = np.diff(self.edges)[:, 0]
        count = int(np.clip(round(STRETCH / width[-1]), 1, len(width) // 2))
        both = slice(-2 * count, -count), slice(-count, None)
        return np.array(
            [(self.numbers[k].sum() / width[k].sum(), self.edges[k].mean()) for k in both]
        ).T

    def _upper_tail(self, reach: float) -> "FirstSpectrum":
        """It begins to fall as the outermost channels do, or level if those rise."""
        ((inner, outer), (first, last)), end = self._upper_stretches(), self.edges[-1, 1]
        cuts = end + np.linspace(0, reach, TAIL_CHANNELS + 1)
        middle, ratio = (cuts[1:] + cuts[:-1]) / 2, outer / inner if outer < inner else 1.0
        density = outer * ratio ** ((middle - last) / (last - first)) * _bend(middle - end)
        return FirstSpectrum(np.column_stack([cuts[:-1], cuts[1:]]), density * np.diff(cuts))


def _bend(distance: Array) -> Array:
    return np.exp(-((distance / USUAL_WIDTH) ** 2) / 2)
