"""A deterministic map along a line: its slope, its curvature and its rounding error.

What a parabola through a few points leaves is taken as noise, after Moré and Wild (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array

#: Uneven, or the steps of a rounded output could lie on a parabola by chance. The last three are
#: run only if the first show more noise than double precision has.
PLACES = np.array([0, 0.2192, 0.5774, 1, 0.1133, 0.3971, 0.8058])
#: Noise, relative to the line's length, that needs no closer look.
CLEAN = 1e-9


class Survey(NamedTuple):
    """Of each entry of a row. The line's length is the unit of distance."""

    slope: Array
    curvature: Array
    #: About three standard deviations.
    noise: Array


def survey(at: Callable[[Array], list[Array]], first: Array, units: Array) -> Survey:
    """`at` gives the rows at places along the line, and `first` is that at 0."""
    values = [np.zeros_like(first)]
    for count in (4, len(PLACES)):
        values += [row - first for row in at(PLACES[len(values) : count])]
        powers = np.vander(PLACES[:count], 3)
        fit = np.linalg.pinv(powers) @ values
        noise = 3 * np.linalg.norm(values - powers @ fit, axis=0) / np.sqrt(count - 3)
        if np.all(noise <= CLEAN * units):
            break
    return Survey(fit[1], 2 * fit[0], noise)
