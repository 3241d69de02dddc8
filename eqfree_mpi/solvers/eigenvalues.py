"""Eigenvalues of a coarse map, with their errors."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from eqfree_mpi.model import Array

Complex = NDArray[np.complexfloating[Any, Any]]

MOST_EIGENVALUES = 20


class Eigenvalues(NamedTuple):
    """By descending modulus. An error is a distance in the complex plane."""

    values: Complex
    errors: Array


def squared_distances(values: Complex, others: Complex) -> Array:
    """From each value to its own partner among the others. Missing partners are taken as 0."""
    others = np.append(others, np.zeros(max(len(values) - len(others), 0)))
    distance = np.abs(values[:, None] - others) ** 2
    return np.asarray(distance[scipy.optimize.linear_sum_assignment(distance)])
