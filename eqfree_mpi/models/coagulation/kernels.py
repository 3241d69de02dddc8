"""Homogeneous kernels: the named ones, the checks, and the tables that the simulator reads."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.csrc import _coagulation
from eqfree_mpi.models.csrc._coagulation import CELLS, OCTAVES, UNIT_OCTAVE

Function = Callable[[Array, Array], ArrayLike]

#: In terms of volume. The last two are Brownian motion in a dense gas and in a thin one.
NAMED: dict[str, Function] = {
    "constant": lambda x, y: 1.0,
    "brownian": lambda x, y: (np.cbrt(x) + np.cbrt(y)) * (1 / np.cbrt(x) + 1 / np.cbrt(y)),
    "free-molecular": lambda x, y: (np.cbrt(x) + np.cbrt(y)) ** 2 * np.sqrt(1 / x + 1 / y),
}
#: The most particles of a realization.
LARGEST_BOX = 2**17
#: Homogeneity is tested up to so many octaves above the data. A run grows its sizes by less.
REACH = 50
#: Exponents that differ by less than this are taken as equal.
EXPONENT_SLACK = 1e-3


class Kernel:
    """K(ax, ay) = a^λ K(x, y), and K ~ x^μ y^(λ − μ) for x ≪ y. It keeps no function.

    A function has to prove homogeneous at all `sizes`, the range of the data, and far above.
    """

    def __init__(self, kernel: str | Function, sizes: tuple[float, float] = (1.0, 1.0)) -> None:
        function = _function_of(kernel)
        mantissa = 1 + np.arange(CELLS + 1) / CELLS
        distance = 2.0 ** np.arange(OCTAVES)[:, None, None]
        x, y = np.broadcast_arrays(mantissa[:, None] / distance, mantissa)
        #: K on (distance of the octaves, lower mantissa, higher mantissa), with y from 1 to 2.
        self.table = _rates(function, x, y)
        self.homogeneity = _homogeneity(function, x[:24, ::8, ::8], y[:24, ::8, ::8], sizes)
        highest = self.table.max(axis=(1, 2))
        self.small_exponent = float(np.log2(highest[-2] / highest[-1])) if highest[-1] else np.inf
        self._refuse_gelling()

        self._chance = self.table / np.where(highest > 0, highest, 1)[:, None, None]
        octave = np.arange(OCTAVES)
        higher = np.maximum.outer(octave, octave) - UNIT_OCTAVE
        self._ceiling = highest[abs(octave[:, None] - octave)] * 2 ** (self.homogeneity * higher)

    def mean(self, sizes: Array) -> float:
        """A rough mean of K over pairs of these sizes: it only sets the length of a burst."""
        octave = np.clip(np.floor(np.log2(sizes)).astype(int) + UNIT_OCTAVE, 0, OCTAVES - 1)
        share = np.bincount(octave, minlength=OCTAVES) / len(sizes)
        distance = abs(np.arange(OCTAVES)[:, None] - np.arange(OCTAVES))
        return float(share @ (self._ceiling * self._chance.mean(axis=(1, 2))[distance]) @ share)

    def coagulate(self, sizes: Array, time: float, random: np.random.Generator) -> Array:
        """The sizes after each pair has merged at the rate K for so long."""
        unit = sizes.mean()
        # What is smaller than this has no mass that counts.
        scaled = np.maximum(sizes / unit, 2.0**-UNIT_OCTAVE)
        time, key = time * unit**self.homogeneity, int(random.integers(2**63))
        return scaled[: _coagulation.run(self._ceiling, self._chance, scaled, time, key)] * unit

    def _refuse_gelling(self) -> None:
        if self.homogeneity > 1 + EXPONENT_SLACK:
            raise InputError(
                f"the kernel gels: its homogeneity is {self.homogeneity:.4g}, and above 1 a "
                "cluster of infinite size takes up mass in a finite time"
            )
        if (large := self.homogeneity - self.small_exponent) > 1 + EXPONENT_SLACK:
            raise InputError(
                f"the kernel gels: K(x, y) grows as y^{large:.4g} for a large y, and above the "
                "power 1 a cluster of infinite size forms at once"
            )


def _function_of(kernel: str | Function) -> Function:
    if callable(kernel):
        return kernel
    if kernel in ("multiplicative", "product"):
        return np.multiply
    if not isinstance(kernel, str) or kernel not in NAMED:
        raise InputError(
            f"the kernel must be additive, {', '.join(NAMED)} or, from Python, a function K(x, y); "
            f"not {kernel!r}"
        )
    return NAMED[kernel]


def _rates(function: Function, x: Array, y: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(function(x.copy(), y.copy()))
        rates = np.broadcast_to(value, x.shape).astype(np.float64, "C", "same_kind")
    except Exception as error:
        raise InputError(
            "the kernel must take two NumPy arrays of sizes and give their rates: "
            f"{type(error).__name__}: {error}"
        ) from error
    for place in map(tuple, np.argwhere(~((rates >= 0) & (rates < 1e200)))):
        raise InputError(
            f"the kernel must be finite and not negative: K({x[place]:.4g}, {y[place]:.4g}) is "
            f"{rates[place]:.4g}"
        )
    return rates


def _homogeneity(function: Function, x: Array, y: Array, sizes: tuple[float, float]) -> float:
    """λ, once the kernel has proved symmetric and homogeneous at these points, which have y from 1
    to 2, and at their multiples."""
    rates = _rates(function, x, y)
    place = np.unravel_index(np.argmax(rates), rates.shape)
    if not rates[place] > 0:
        raise InputError("the kernel is zero, so nothing coagulates")
    # A kernel that vanishes on the diagonal leaves only rounding there.
    slack = 1e-6 * rates.max(axis=(1, 2), keepdims=True)
    if np.any(np.abs(_rates(function, y, x) - rates) > slack):
        raise InputError("the kernel is not symmetric: K(x, y) must equal K(y, x)")
    with np.errstate(all="ignore"):
        power = np.log2(_rates(function, 2 * x, 2 * y)[place] / rates[place])
        # Physical kernels change their form at some size, so no octave is passed over.
        octaves = np.arange(np.floor(np.log2(sizes[0])), np.log2(sizes[1]) + REACH)
        for factor in (1e-9, 3.0, 1e9, *2**octaves):
            scaled = _rates(function, factor * x, factor * y) / factor**power
            if not np.all(np.abs(scaled - rates) <= slack):
                raise InputError(
                    "the kernel is not homogeneous: K(ax, ay) must be a power of a times K(x, y), "
                    f"and at sizes near {factor:.3g} it has another form than near 1"
                )
    return round(float(power), 12) + 0.0
