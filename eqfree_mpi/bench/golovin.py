"""Golovin's case: the additive kernel and exponential data. The exact solution only judges."""

import time
from functools import cache
from typing import Any

import numpy as np

from eqfree_mpi import exact
from eqfree_mpi.bench.ladder import Lap
from eqfree_mpi.model import Array
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.evolve import evolve
from eqfree_mpi.runs.inputs import named_data

TAU = 5.4
#: Where the error is judged: all but 1e-4 of the mass. Sizes are in initial means.
LOG_SIZES = np.linspace(-5, 15, 1000)


def ours(alone: Comm, seed: int, **options: Any) -> Lap:
    """A whole call of `evolve`."""
    began = time.process_time()
    result = evolve("exponential", [TAU], seed=seed, comm=alone, **options)
    seconds = time.process_time() - began
    return Lap(seconds, error(np.interp(LOG_SIZES, np.log(result.size), result.mass_cdf[0])))


def error(cdf: Array) -> float:
    """The KS distance of F at LOG_SIZES from the exact solution."""
    return float(np.abs(cdf - exact_cdf()).max())


@cache
def exact_cdf() -> Array:
    lower, upper, mass = named_data("exponential").cells
    return exact.evolved_mass_cdf(np.exp(lower), np.exp(upper), mass, TAU, np.exp(LOG_SIZES))
