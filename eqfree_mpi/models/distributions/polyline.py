"""Straight lines between the points of a curve: the few that stay close to it, and their error."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Integers

#: A gap may hold a jump if its slope and its two neighbours' add up to less than so many times its
#: own. A smooth curve has 3, and a sharp jump 1.
JUMP_SLOPES = 1.5


def simplified(x: Array, values: Array, allowed: Array | float) -> Integers:
    """The ascending indices of those points, by Douglas and Peucker's method.

    `x` ascends strictly. `values` is on (point, curve), and `allowed` is the largest deviation.
    """
    allowed = np.broadcast_to(allowed, values.shape)
    kept, spans = {0, len(x) - 1}, [(0, len(x) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        inner = slice(first + 1, last)
        part = (x[inner, None] - x[first]) / (x[last] - x[first])
        line = values[first] + part * (values[last] - values[first])
        excess = (np.abs(values[inner] - line) / allowed[inner]).max(axis=1)
        if excess.max() > 1:
            kept.add(worst := first + 1 + int(excess.argmax()))
            spans += [(first, worst), (worst, last)]
    return np.array(sorted(kept))


def subdivided(x: Array, parts: int) -> Array:
    """With each interval cut into so many equal parts."""
    return np.interp(np.arange((len(x) - 1) * parts + 1) / parts, np.arange(len(x)), x)


def interpolation_error(x: Array, y: Array, at: float) -> float:
    """The error of the straight line between the two points around `at`, from the larger curvature
    at those points. It bounds that of a monotone cubic. In the first gap, and where the values jump
    as an atom's do, it is the whole rise of the gap.
    """
    gap = int(x.searchsorted(at)) - 1
    if not 0 <= gap < len(x) - 1 or at == x[gap + 1]:
        return 0.0
    near = slice(max(gap - 1, 0), gap + 3)
    slopes, rise = np.diff(y[near]) / np.diff(x[near]), abs(y[gap + 1] - y[gap])
    if not gap or np.abs(slopes).sum() < JUMP_SLOPES * abs(slopes[1]):
        return float(rise)
    bends = np.diff(slopes) / (x[near][2:] - x[near][:-2])
    return float(np.abs(bends).max() * (at - x[gap]) * (x[gap + 1] - at))
