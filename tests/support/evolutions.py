"""Golovin's and Borel's solutions, and tables of data."""

import numpy as np
from scipy import integrate, special


def golovin(tau, size):
    t, x = -np.expm1(-tau), np.linspace(-20, np.log(size.max()), 40_000)
    s = np.exp(x)
    mass = s * (1 - t) * np.exp(-((1 - t**0.5) ** 2) * s) * special.i1e(2 * s * t**0.5) / t**0.5
    return np.interp(np.log(size), x, integrate.cumulative_trapezoid(mass, x, initial=0))


def borel(tau, size):
    t, k = -np.expm1(-tau), np.arange(1, int(size.max()) + 1)
    mass = (1 - t) * k * np.exp((k - 1) * np.log(k * t) - k * t - special.gammaln(k + 1))
    return np.append(0, np.cumsum(mass))[size.astype(int)]


def table(tmp_path, header, size, value):
    np.savetxt(tmp_path / "data.txt", np.transpose([size, value]), header=header)
    return tmp_path / "data.txt"
