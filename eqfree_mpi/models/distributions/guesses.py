"""The paper's initial guesses, as distributions of mass."""

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.spectra import Distribution


def monodisperse(log_size: Array) -> tuple[Array, Array]:
    """All shocks have size 1."""
    cdf = (log_size >= 0).astype(np.float64)
    return cdf, 1 - cdf


def exponential(log_size: Array) -> tuple[Array, Array]:
    """n = exp(−s)."""
    size = np.exp(np.minimum(log_size, 100))
    return scipy.special.gammainc(2, size), scipy.special.gammaincc(2, size)


def power_law(rho: float) -> Distribution:
    """n = ρ s^(−2−ρ) for s > 1. Without the cut-off its mass would be infinite."""

    def distribution(log_size: Array) -> tuple[Array, Array]:
        exponent = -rho * np.maximum(log_size, 0)
        return -np.expm1(exponent), np.exp(exponent)

    return distribution
