"""Made-up runs of scans of a chamber, and their noise."""

from functools import cache

import numpy as np
from scipy import special

import eqfree_mpi as ef

EDGES = 10 * 10 ** (np.arange(65) / 32)
DIAMETER = np.sqrt(EDGES[1:] * EDGES[:-1])
NOISES = ("white", "whole scans", "channels", "channels and scans", "counting")


def without_collisions(time, loss=0.0, growth=0.0, median=80.0, spread=1.6, exponent=0.0):
    """dN/dlogDp on (time, channel) of 1e4 particles per cm³, with rates per hour."""
    hours = np.asarray(time)[:, None] / 3600
    start = np.maximum(EDGES - growth * hours, 1e-9)
    below = special.ndtr(np.log(start / median) / np.log(spread))
    return 32e4 * np.diff(below) * np.exp(-loss * (DIAMETER / median) ** exponent * hours)


@cache
def with_collisions(loss, growth, number=5e4, factor=1.0, scans=12):
    """The same under Fuchs' kernel, by `evolve`, for scans that are five minutes apart."""
    options = {"kernel": f"{factor}*fuchs", "loss": f"{loss}/h", "growth": f"{growth}nm/h"}
    run = ef.evolve(
        ef.lognormal([(number, 80, 1.6)]), 300.0 * np.arange(scans), tol=1e-3, **options
    )
    below = [np.interp(EDGES, run.diameter, row) for row in run.number[:, None] * run.number_cdf]
    return 32 * np.diff(below)


def noisy(values, kind, random, level=0.05):
    def correlated(shape, axis, correlation):
        draws = np.moveaxis(shape if np.ndim(shape) > 1 else random.standard_normal(shape), axis, 0)
        for k in range(1, len(draws)):
            draws[k] = correlation * draws[k - 1] + np.sqrt(1 - correlation**2) * draws[k]
        return np.moveaxis(draws, 0, axis)

    if kind == "counting":
        per_count = values.max() * level**2 / 4
        return per_count * random.poisson(values / per_count)
    noise = random.standard_normal(values.shape)
    if kind == "whole scans":
        noise += correlated((len(values), 1), 0, 0.5) / 2
    elif kind != "white":
        noise = correlated(correlated(noise, 1, 0.85), 0, 0.6 * (kind == "channels and scans"))
    return values * np.exp(level * noise)


def table(values, time=None, diameter=DIAMETER):
    """As columns for `read_scans`."""
    time = 300.0 * np.arange(len(values)) if time is None else time
    return {
        "Time (s)": np.repeat(time, len(diameter)),
        "Diameter (nm)": np.tile(diameter, len(values)),
        "dN/dlogDp (1/cm3)": values.ravel(),
    }
