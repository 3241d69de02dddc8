"""Timing on a machine whose speed drifts: the sides of a ratio take turns."""

import time
from collections.abc import Callable

import numpy as np

from eqfree_mpi.model import Array


def seconds_of(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def race(*sides: Callable[[], object], repeats: int = 5) -> Array:
    """The best time of each side."""
    return np.min([[seconds_of(side) for side in sides] for _ in range(repeats)], axis=0)
