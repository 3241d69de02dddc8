"""An aerosol and a cloud in SI units, and the error of an answer to either."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.physical import Conditions
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.runs.evolve import evolve

#: That of `evolve` by default.
AIR = Conditions()
#: The urban aerosol of Seinfeld and Pandis. For each mode: the number in a m³, the median diameter
#: in m, and log₁₀ of the geometric standard deviation.
URBAN_MODES = ((9.93e10, 13e-9, 0.245), (1.11e9, 14e-9, 0.666), (3.64e10, 50e-9, 0.337))
#: The cloud's water in a m³ of air, and its mean drop, in m³.
WATER, DROP = 1e-6, 4 / 3 * np.pi * 10e-6**3


class Case(NamedTuple):
    name: str
    title: str
    kernel: str
    times: tuple[float, ...]
    #: The number in a m³ per log of the volume, as a function of the volume.
    spectrum: Callable[[Array], Array]
    #: The data's least and greatest volumes. They leave out under 1e-3 of the number and the mass.
    span: tuple[float, float]

    def evolved(self, **options: Any) -> Evolution:
        volume = np.geomspace(*self.span, 400)
        table = {
            "Diameter (m)": np.cbrt(6 / np.pi * volume),
            "dN/dlogDp (1/m3)": 3 * np.log(10) * self.spectrum(volume),
        }
        return evolve(table, self.times, kernel=self.kernel, **options)

    def sample(self, count: int, power: float, even: float) -> tuple[Array, Array]:
        """The volumes of so many weighted particles, and their numbers in a m³.

        The share `even` is spread evenly over the log of the volume. Of the rest, half follow the
        number, and half the number times the volume to the `power`.
        """
        x = np.log(np.geomspace(*self.span, 10_001))
        number = self.spectrum(np.exp(x))
        heavy = number * np.exp(power * x)
        shares = (1 - even) / 2 * (number / number.sum() + heavy / heavy.sum()) + even / len(x)
        below = np.append(0, np.cumsum(shares[1:] + shares[:-1]))
        edges = np.interp(np.linspace(0, below[-1], count + 1), below, x)
        volume = np.exp((edges[1:] + edges[:-1]) / 2)
        return volume, self.spectrum(volume) * np.diff(edges)


def _urban(volume: Array) -> Array:
    number, median, spread = np.transpose(URBAN_MODES)
    score = np.log10(np.cbrt(6 / np.pi * volume)[:, None] / median) / spread
    return np.exp(-(score**2) / 2) @ (number / (3 * np.log(10) * spread * np.sqrt(2 * np.pi)))


def _cloud(volume: Array) -> Array:
    return WATER / DROP**2 * volume * np.exp(-volume / DROP)


URBAN = Case(
    "urban aerosol",
    "under Fuchs' kernel, after 1 and 12 h",
    "fuchs",
    (3600, 43200),
    _urban,
    (5e-30, 6e-9),
)
CLOUD = Case(
    "cloud",
    "under Long's kernel, after 15 and 30 min",
    "long",
    (900, 1800),
    _cloud,
    (1e-5 * DROP, 20 * DROP),
)


def error_of_result(result: Evolution, truth: Evolution) -> float:
    """The largest, at any time, of the KS distances by number and by mass, and of the relative
    error of the total number."""
    x, own = np.log(truth.size), np.log(result.size)
    cdfs = [[np.interp(x, own, cdf) for cdf in c] for c in (result.number_cdf, result.mass_cdf)]
    return _largest(np.array(cdfs), result.number, truth)


def error_of_particles(
    volumes: Iterable[ArrayLike], numbers: Iterable[ArrayLike], truth: Evolution
) -> float:
    """The same for weighted particles, given at each time."""
    below = []
    for volume, number in zip(map(np.asarray, volumes), map(np.asarray, numbers), strict=True):
        cell = np.searchsorted(truth.size, volume)
        below.append([np.bincount(cell, w, len(truth.size) + 1) for w in (number, number * volume)])
    sums = np.cumsum(below, axis=2).swapaxes(0, 1)
    return _largest(sums[..., :-1] / sums[..., -1:], sums[0, :, -1], truth)


def _largest(cdfs: Array, number: Array, truth: Evolution) -> float:
    distance = np.abs(cdfs - [truth.number_cdf, truth.mass_cdf]).max()
    return float(max(distance, np.abs(number / truth.number - 1).max()))
