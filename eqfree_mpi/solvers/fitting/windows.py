"""What a fit compares: the numbers of particles under smooth windows in log s.

The pivots of a sectional grid are a quadrature, so they give such sums accurately on a coarse grid,
and far sooner than they would give each channel.
"""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array

#: More windows add little to a few smooth parameters, and the cost grows as their cube.
MAX_WINDOWS = 14
#: A longer run of scans is averaged in so many blocks, for the same reason.
MAX_BLOCKS = 16
#: The windows cover the sizes at which some scan has this share of its peak.
OCCUPIED = 0.01
#: The knots are at least so many channels apart, or the windows would not be independent.
MIN_CHANNELS_PER_KNOT = 1.0
#: A window is a cubic B-spline, which spans so many intervals between knots.
SPAN = 4
#: A rule for the triangular law on (−1, 1), with the right variance.
_TRIANGLE_NODES, _TRIANGLE_WEIGHTS = np.arange(-2, 3) / 8**0.5, np.array([1, 2, 3, 2, 1]) / 9
_SPLINE = scipy.interpolate.BSpline.basis_element(np.arange(SPAN + 1), extrapolate=False)


class Windows(NamedTuple):
    """They lie wholly within the channels, so that no unseen particle counts."""

    first: float
    spacing: float
    number: int

    @classmethod
    def over(cls, edges: Array, numbers: Array) -> "Windows":
        """For channels with these edges, and their contents on (scan, channel)."""
        density = numbers / np.diff(edges)[:, 0]
        held = np.flatnonzero((density > OCCUPIED * density.max(axis=1, keepdims=True)).any(axis=0))
        # The outermost windows need room beyond the particles.
        margin = (held[-1] - held[0]) // 8 + 2
        first, last = max(held[0] - margin, 0), min(held[-1] + margin, len(edges) - 1)
        intervals = min(MAX_WINDOWS + SPAN - 1, int((last + 1 - first) / MIN_CHANNELS_PER_KNOT))
        return cls(
            edges[first, 0], (edges[last, 1] - edges[first, 0]) / intervals, intervals - SPAN + 1
        )

    def at(self, log_size: Array) -> Array:
        """On (window, size)."""
        place = (log_size - self.first) / self.spacing - np.arange(self.number)[:, None]
        return np.asarray(np.nan_to_num(_SPLINE(place)))

    def through(self, log_size: Array, width: Array, variance: float) -> Array:
        """On (window, size): as an instrument sees them, whose channels have this width and whose
        sizes err with this variance. A negative one sharpens them.

        A channel forgets where in it a particle was, and a window is averaged over the channel.
        Each blurs evenly over its width, which makes a triangle.
        """
        reach = np.sqrt(3 * max(variance, 0) + (self.spacing / 10) ** 2)
        normal = np.array([0, 1, 0]) + np.array([1, -2, 1]) * variance / 2 / reach**2
        triangle = _TRIANGLE_NODES[:, None] * width
        places = log_size + triangle + reach * np.array([-1, 0, 1])[:, None, None]
        values = self.at(places.ravel()).reshape(-1, *places.shape)
        return np.asarray(np.einsum("wnts,n,t->ws", values, normal, _TRIANGLE_WEIGHTS))

    def covering(self) -> "Windows":
        """With more at both ends, so that they sum to 1 wherever one of these is not 0."""
        return Windows(
            self.first - (SPAN - 1) * self.spacing, self.spacing, self.number + 2 * (SPAN - 1)
        )

    def of_channels(self, edges: Array) -> Array:
        """On (window, channel): the mean over each channel, by Gauss's rule."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        places = edges.mean(axis=1) + nodes[:, None] * np.diff(edges)[:, 0] / 2
        return np.asarray(np.average([self.at(x) for x in places], axis=0, weights=weights))


def blocks(scans: int) -> Array:
    """On (block, scan): the weights that average neighbouring scans."""
    count = min(scans, MAX_BLOCKS)
    is_member = np.arange(scans) * count // scans == np.arange(count)[:, None]
    return np.asarray(is_member / is_member.sum(axis=1, keepdims=True))
