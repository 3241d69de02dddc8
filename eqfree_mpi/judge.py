"""The exact answer to a finished evolution, for its summary and its plot."""

import numpy as np

from eqfree_mpi import exact
from eqfree_mpi.files.result import Evolution
from eqfree_mpi.protocol import Array


def exact_cdf(result: Evolution) -> Array:
    """The exact F on (time, size). It is NaN within 1% of an atom, where it is not known."""
    x = np.log(result.size)
    atoms = x[:-1][np.diff(x) < 5e-5]
    known = np.abs(x[:, None] - atoms).min(axis=1, initial=np.inf) > 0.01
    data = result.initial_lower, result.initial_upper, result.initial_mass
    cdf = np.full(result.mass_cdf.shape, np.nan)
    cdf[:, known] = [exact.evolved_mass_cdf(*data, tau, result.size[known]) for tau in result.tau]
    return cdf
