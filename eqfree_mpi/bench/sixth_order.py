"""An opponent: a sectional solver of sixth order in plain NumPy, for any kernel and smooth data.

Particles sit on pivots in geometric progression. A newborn one is shared among the six nearest, so
that its moments 0 to 5 are kept. The shares depend only on the distance between its parents'
pivots, so the right-hand side is two matrix products. There is no error estimate, and the grid and
the time step are the caller's to choose.
"""

from collections.abc import Callable

import numpy as np
import scipy

from eqfree_mpi.model import Array

ORDER = 6
#: So many of a newborn particle's six pivots lie below the one just under it.
BELOW = ORDER // 2 - 1


def solve(
    kernel: Callable[[Array, Array], Array], pivots: Array, number: Array, time: float, steps: int
) -> Array:
    """The number on each pivot at that time, by equal steps of the classical Runge–Kutta method."""
    slope, step = _right_hand_side(kernel, pivots), time / steps
    for _ in range(steps):
        first = slope(number)
        second = slope(number + step / 2 * first)
        third = slope(number + step / 2 * second)
        fourth = slope(number + step * third)
        number = number + step / 6 * (first + 2 * (second + third) + fourth)
    return number


def mass_cdf(pivots: Array, number: Array, log_size: Array) -> Array:
    """The pivots' masses are samples of a smooth density in log s. This integrates its sinc series,
    since a cumulative sum would be of second order only."""
    distance = (log_size[:, None] - np.log(pivots)) / np.log(pivots[1] / pivots[0])
    mass = pivots * number
    return np.asarray(0.5 + scipy.special.sici(np.pi * distance)[0] @ mass / (np.pi * mass.sum()))


def _right_hand_side(
    kernel: Callable[[Array, Array], Array], pivots: Array
) -> Callable[[Array], Array]:
    count, shares = len(pivots), _shares(pivots[1] / pivots[0], len(pivots))
    index = np.arange(count)
    # The rates with smaller partners: by the partner's pivot, and by the distance down to it.
    by_pivot = kernel(pivots[:, None], pivots) * (np.tri(count) - np.eye(count) / 2)
    by_distance = np.tril(by_pivot[index[:, None], index[:, None] - index])
    # A view whose entry (i, d) is the number on the pivot i − d.
    padded = np.zeros(2 * count - 1)
    partners = np.lib.stride_tricks.sliding_window_view(padded, count)[::-1]
    # What is born below the grid stays on its first pivot, and what is born above it is lost.
    targets = np.maximum(index[:, None] + np.arange(shares.shape[1]) - BELOW, 0).ravel()

    def slope(number: Array) -> Array:
        padded[:count] = number[::-1]
        moved = np.dot(by_distance * partners, shares) * number[:, None]
        return np.bincount(targets, moved.ravel())[:count] - number * np.dot(number, by_pivot)

    return slope


def _shares(ratio: float, count: int) -> Array:
    """For each distance between the parents, what a collision adds to the pivots from BELOW under
    the larger parent upward. That parent's death is included, or rounding hides a tiny gain."""
    growth = ratio ** -np.arange(count)
    under = np.floor(np.log1p(growth) / np.log(ratio) + 1e-9).astype(int)
    columns = under[:, None] + np.arange(ORDER)
    nodes, others = ratio ** (columns - BELOW), ~np.eye(ORDER, dtype=bool)
    # Lagrange's polynomials at the newborn size.
    reach = (1 - nodes + growth[:, None])[:, None]
    gaps = np.where(others, nodes[:, :, None] - nodes[:, None], 1)
    shares = np.zeros((count, columns.max() + 1))
    np.put_along_axis(shares, columns, np.prod(reach / gaps, axis=2, where=others), axis=1)
    shares[:, BELOW] = 0
    shares[:, BELOW] = -shares.sum(axis=1)
    return shares
