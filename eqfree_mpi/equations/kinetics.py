"""The kinetics of Markov fields: the Lax equation, and its two known self-similar solutions."""

from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]


def lax(generator: Array, shock_speeds: Array, times: Array) -> Array:
    """A on (time, from, to), from dA/dt = AB − BA with B[i, j] = −A[i, j] · speed[i, j]."""
    unit = np.abs(generator).max()
    if times[-1] == 0:
        return np.array([generator] * len(times))
    # Adding a constant to the speeds changes nothing but the rounding.
    speeds = unit * (shock_speeds - shock_speeds[-1, 0])

    def rate(_: float, flat: Array) -> Array:
        a = flat.reshape(generator.shape)
        b = -np.tril(a * speeds, -1)
        b -= np.diag(b.sum(axis=1))
        return (a @ b - b @ a).ravel()

    # A tiny rate may grow to be the largest, so it needs its own digits.
    least = np.abs(generator[generator != 0]).min() / unit
    span, start = (0, times[-1]), generator.ravel() / unit
    solution = scipy.integrate.solve_ivp(
        rate, span, start, "DOP853", times, rtol=1e-11, atol=1e-14 * least
    )
    return unit * solution.y.T.reshape(-1, *generator.shape)


def bertoin_mass(size: ArrayLike, time: float) -> Array:
    """∫ s n ds up to each size, for Burgers' flux and Brownian data of variance 2x."""
    return np.asarray(scipy.special.erf(np.sqrt(np.asarray(size) / time) / 2) / time)


def groeneboom_mass(size: ArrayLike, time: float) -> Array:
    """The same for white noise."""
    root = np.linspace(1e-6, 3, 1501)
    mass = scipy.integrate.cumulative_trapezoid(
        2 * root**3 * groeneboom_jump_density(root**2, 1), root, initial=0
    )
    return np.interp(np.sqrt(np.asarray(size) * np.cbrt(time)), root, mass) / time


def groeneboom_jump_density(size: Array, time: float) -> Array:
    """Shocks per unit length and size, for Burgers' flux and a potential of variance x/2.

    At t = 1 the kernel is J(v) K(u − v)/J(u), and u has the density J(u) J(−u). The Laplace
    transforms of J and K are 1/Ai and −2 (log Ai)″. u scales as t^(−1/3), and x as t^(2/3).
    """
    s = size * np.cbrt(time)
    frequency, transform = _inverse_airy()
    pairs = (np.exp(-1j * np.multiply.outer(s, frequency)) @ transform**2).real
    return _k(s) * pairs / (transform**2).sum().real / np.cbrt(time)


def groeneboom_kernel(u: Array, v: Array, time: float) -> Array:
    """n(u, v) for v < u."""
    frequency, transform = _inverse_airy()
    u, v = u * np.cbrt(time), v * np.cbrt(time)
    at_u, at_v = ((np.exp(1j * np.multiply.outer(w, frequency)) @ transform).real for w in (u, v))
    return at_v * _k(u - v) / at_u / np.cbrt(time)


def _k(s: Array) -> Array:
    """2 s Σ exp(a s) over the zeros a of Ai. Beyond the first 400 they are a continuum."""
    zeros = scipy.special.ai_zeros(401)[0]
    edge = -(zeros[-1] + zeros[-2]) / 2 * s
    rest = (
        np.sqrt(edge) * np.exp(-edge) + np.sqrt(np.pi) / 2 * (1 - scipy.special.erf(np.sqrt(edge)))
    ) / np.pi
    return 2 * (s * np.exp(np.multiply.outer(s, zeros[:-1])).sum(axis=-1) + rest / np.sqrt(s))


@cache
def _inverse_airy() -> tuple[Array, NDArray[Any]]:
    frequency = np.linspace(-20, 20, 801)
    return frequency, 1 / scipy.special.airy(1j * frequency)[0]
