"""Aerosols, clouds and random cases for both schemes of `evolve`, and profiles with formulas."""

import numpy as np
from scipy import optimize

import eqfree_mpi as ef

URBAN = [(99300, 13, 10**0.245), (1110, 14, 10**0.666), (36400, 50, 10**0.337)]


def cloud(radius):
    """1 g/m³, exponential in volume, with the mean volume of this radius in µm."""
    mean, x = 4 / 3 * np.pi * (radius * 1e-6) ** 3, np.geomspace(1e-6, 40, 300)
    columns = {"volume (m3)": mean * x, "dN/dv (1/m3/m3)": 1e-6 / mean**2 * np.exp(-x)}
    return ef.read_distribution(columns)


def gap(result, judge):
    """The largest error of both distributions and, as a share, of the total number."""
    x, finer = np.log(result.size), np.log(judge.size)
    gaps = [np.abs(result.number / judge.number - 1).max()]
    for name in ("number_cdf", "mass_cdf"):
        for ours, theirs in zip(getattr(result, name), getattr(judge, name), strict=True):
            gaps.append(np.abs(ours - np.interp(x, finer, theirs)).max())
    return max(gaps)


def curve(profile):
    """The distribution that a profile's tolerance bounds."""
    return next(
        c for c in (profile.mass_cdf, profile.number_cdf, profile.second_moment_cdf) if c.size
    )


def profile_gap(result, judge):
    return np.abs(
        curve(result) - np.interp(np.log(result.size), np.log(judge.size), curve(judge))
    ).max()


def mittag_leffler(rho, size):
    """1 − E_ρ(−s^ρ), scaled to the median 1, as a mixture of exponentials."""
    log_rate = np.linspace(-30, 30, 3001) / rho
    weights = 1 / (np.cosh(rho * log_rate) + np.cos(rho * np.pi))

    def cdf(size):
        return -np.expm1(-np.outer(size, np.exp(log_rate))) @ weights / weights.sum()

    return cdf(size * np.exp(optimize.brentq(lambda x: cdf([np.exp(x)])[0] - 0.5, -30, 30)))


def random_case(seed):
    """Data, times and a kernel."""
    random = np.random.default_rng(seed)
    kernels = ["constant", "brownian", "free-molecular", "additive", "shear", "product", "fuchs"]
    kernel = [*kernels, lambda x, y: (x * y) ** 0.3, lambda x, y: 1 / x + 1 / y][seed % 9]
    form = random.choice(["modes", "modes", "channels", "fat tail", "atoms"])
    narrow = kernel in ("product", "shear")
    if form == "channels":
        diameter = 20 * 10 ** (np.arange(12 if narrow else 24) / 16)
        values = 1e4 * random.gamma(4, size=len(diameter)) * (20 / diameter) ** 2
        data = ef.read_distribution({"Diameter (nm)": diameter, "dN/dlogDp (1/cm3)": values})
    elif form == "fat tail" and not narrow:
        size = np.geomspace(1e-3, 1e7, 200)
        values = (1 + size) ** -random.uniform(2.3, 3)
        data = ef.read_distribution({"volume (nm3)": 1e4 * size, "dN/dv (1/cm3/nm3)": 10 * values})
    elif form == "atoms":
        sizes = np.unique(random.integers(1, 6, 3)) * 1e4
        data = ef.read_distribution({"volume (nm3)": sizes, "number (1/cm3)": 1e5 + 0 * sizes})
    else:
        count, widest = (1, 1.5) if narrow else (random.integers(1, 4), 2.2)
        modes = random.uniform([3, 1, 1.15], [5.5, 2.3, widest], (count, 3))
        data = ef.lognormal([(10**number, 10**median, spread) for number, median, spread in modes])
    longest = {"fuchs": 1e5, "product": 0.03, "shear": 0.5, "additive": 4}.get(kernel, 20)
    return data, longest * np.sort(10 ** random.uniform(-1.5, 0, 2)), kernel
