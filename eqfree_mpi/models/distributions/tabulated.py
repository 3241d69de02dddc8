"""Distributions from tables, and the exponent of a table's tail."""

from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.spectra import Distribution
from eqfree_mpi.sampler import Integers

DECADE = float(np.log(10))
#: A table is cut into cells this narrow in log s, within which its shape does not matter.
CELL_WIDTH = 0.008
#: Groups that are overlaid get this width in log s at least. The densities of narrower ones would
#: swamp the others in rounding.
MIN_OVERLAID_WIDTH = 1e-7
#: A power law is believed if it holds over a decade and this many rows, to this uncertainty.
FEWEST_ROWS, LARGEST_UNCERTAINTY = 6, 0.02
#: A slope drifts if it changes by so many standard errors between two windows of at least so many
#: rows. With less of either, noise passes for a drift, which extrapolation then magnifies.
DRIFT_SIGNIFICANCE = 4.0
WINDOW_ROWS = 5
#: The rounding of an instrument's middles moves the sum of its channels by less than this share.
NOMINAL_TOLERANCE = 1e-3
#: A size is recognized as a decimal of up to so many digits, or as a fraction with up to this
#: denominator. Longer ones would fit almost any number within its rounding.
MAX_DIGITS, MAX_DENOMINATOR = 13, 2**20


class Table(NamedTuple):
    """Mass against ascending log s: at each size ("atoms"), up to each size ("cdf"), or per unit
    of log s, at each size ("density") or in a channel about it ("channels")."""

    kind: str
    log_size: Array
    mass: Array
    #: Of channels: their ends in log s, and the power of s that the number per log s has in them.
    edges: Array | None = None
    slope: Array | float = 0.0
    #: Of channels: the power of s whose sum is exact in cells of any width. 0 is the number.
    exact_moment: float = 0.0


class Exponent(NamedTuple):
    rho: float
    uncertainty: float


class Cells(NamedTuple):
    """Masses in narrow, ascending cells of log s. A cell of no width is an atom."""

    lower: Array
    upper: Array
    mass: Array

    def log_number(self) -> float:
        held = self.mass > 0
        return float(
            scipy.special.logsumexp(np.log(self.mass[held]) - (self.lower + self.upper)[held] / 2)
        )

    def by_number(self) -> "Cells":
        """With the number in place of the mass."""
        return self._replace(mass=self.mass * np.exp(-(self.lower + self.upper) / 2))

    def scaled(self, factor: float) -> "Cells":
        return self._replace(mass=factor * self.mass)

    def up_to(self, log_size: float) -> "Cells":
        """Without the larger particles. An atom of just that size stays."""
        is_atom = self.lower == self.upper
        is_kept = self.lower < log_size + 1e-12 * is_atom
        lower, upper, mass = (part[is_kept] for part in self)
        is_cut = (upper > log_size) & ~is_atom[is_kept]
        mass[is_cut] *= (log_size - lower[is_cut]) / (upper - lower)[is_cut]
        return Cells(lower, np.where(is_cut, log_size, upper), mass)

    def extent(self, share: float) -> tuple[float, float]:
        """The range of log s beyond each end of which there is less than this share."""
        least = share * self.mass.sum()
        first, last = (np.argmax(np.cumsum(mass) > least) for mass in (self.mass, self.mass[::-1]))
        return float(self.lower[first]), float(self.upper[-1 - last])

    def cdf(self, log_size: Array) -> Array:
        edges, below = np.empty((2, 2 * len(self.mass)))
        edges[::2], edges[1::2], below[1::2] = self.lower, self.upper, self.mass.cumsum()
        below[::2] = below[1::2] - self.mass
        return np.interp(log_size, edges, below)


NOTHING = Cells(np.zeros(0), np.zeros(0), np.zeros(0))


def overlaid(first: Array, last: Array, number: Array) -> Cells:
    """The sum of groups of particles, each spread evenly between two log s. They may overlap."""
    is_held = number > 0
    lower, upper = np.minimum(first, last)[is_held], np.maximum(first, last)[is_held]
    upper = np.maximum(upper, lower + MIN_OVERLAID_WIDTH)
    edges, which = np.unique(np.append(lower, upper), return_inverse=True)
    if not len(edges):
        return NOTHING
    density = number[is_held] / (upper - lower)
    steps = np.bincount(which, np.append(density, -density))
    # Summed from the large end, where rounding would count by the mass.
    numbers = np.maximum(-steps[:0:-1].cumsum()[::-1], 0) * np.diff(edges)
    return Cells(edges[:-1], edges[1:], numbers * np.exp((edges[1:] + edges[:-1]) / 2))


def cells(table: Table, width: float = CELL_WIDTH) -> Cells:
    """The table's mass, interpolated between its rows. There is none beyond them."""
    kind, log_size, mass, channels, slope, moment = table
    if kind == "atoms":
        return Cells(log_size[mass > 0], log_size[mass > 0], mass[mass > 0])
    knots = log_size
    if channels is not None:
        # A gap between two channels becomes an empty one.
        gaps = np.flatnonzero(channels[1:, 0] > channels[:-1, 1] + 1e-9) + 1
        knots = np.insert(np.append(channels[:, 0], channels[-1, 1]), gaps, channels[gaps - 1, 1])
        slope = np.insert(np.broadcast_to(slope, len(mass)), gaps, 0)
        log_size, mass = np.insert(log_size, gaps, knots[gaps]), np.insert(mass, gaps, 0)
    elif kind == "cdf" and mass[0] > 0:
        # The mass below the first row goes into one more interval.
        knots, mass = np.append(2 * log_size[0] - log_size[1], log_size), np.append(0, mass)
    count = np.append(0, np.cumsum(np.ceil(np.diff(knots) / width)))
    edges = np.interp(np.arange(count[-1] + 1), count, knots)
    middle = (edges[1:] + edges[:-1]) / 2
    row = np.repeat(np.arange(len(knots) - 1), np.diff(count).astype(int))
    if kind == "cdf":
        masses = np.maximum(np.diff(scipy.interpolate.PchipInterpolator(knots, mass)(edges)), 0)
    elif kind == "channels":
        slope, widths = np.asarray(slope)[row], np.diff(edges)
        masses = mass[row] * widths * np.exp((1 + slope) * (middle - log_size[row]))
        masses *= mean_of_exp(moment + slope, -widths / 2, widths / 2)
    else:
        masses = _interpolate(log_size, mass, middle, row) * np.diff(edges)
    return Cells(edges[:-1], edges[1:], masses)


def cells_of_channels(edges: Array, numbers: Array) -> Cells:
    """`edges` is on (channel, 2), in log s."""
    middle, width = edges.mean(axis=1), np.diff(edges)[:, 0]
    return cells(Table("channels", middle, numbers / width * np.exp(middle), edges))


def nominal_mass(table: Table) -> Array:
    """The masses that identify a table, and so must stay the same for a checkpoint to resume.

    Channels of a surface or a volume are stated at the slope −1/2, if that keeps their sum.
    """
    if table.edges is None or not table.exact_moment:
        return table.mass
    moment, (lower, upper) = table.exact_moment, (table.edges - table.log_size[:, None]).T
    held = table.mass * mean_of_exp(moment + table.slope, lower, upper)
    nominal = held / mean_of_exp(-0.5, lower, upper)
    weights = (upper - lower) * np.exp((moment - 1) * table.log_size)
    ratio = weights @ (nominal * mean_of_exp(moment - 0.5, lower, upper)) / (weights @ held)
    return nominal if abs(ratio - 1) < NOMINAL_TOLERANCE else table.mass


def mean_of_exp(rate: Array | float, lower: Array, upper: Array) -> Array:
    """The mean of exp(rate·x) between these values of x."""
    return np.exp(rate * lower) * scipy.special.exprel(rate * (upper - lower))


def lattice(data: Cells) -> float | None:
    """The logarithm of a unit of which all sizes are small multiples, if there is one."""
    if np.any(data.lower != data.upper):
        return None
    for parts in range(1, 13):
        multiples = parts * np.exp(data.lower - data.lower.min())
        if np.abs(multiples - np.round(multiples)).max() < 1e-5:
            return float(data.lower.min() - np.log(parts))
    return None


def exact_size(log_size: float) -> Fraction:
    """The short decimal or simple fraction of which this is the logarithm, if there is one.

    A kernel may compare sizes, as in x + y <= 15, and exp(log 15) is not 15.
    """
    size = float(np.exp(log_size))
    rounding = 4 * np.finfo(float).eps * (1 + abs(log_size)) * size
    simple = Fraction(size).limit_denominator(MAX_DENOMINATOR)
    for candidate in (Fraction(f"{size:.{MAX_DIGITS - 1}e}"), simple):
        if abs(float(candidate) - size) <= rounding:
            return candidate
    return Fraction(size)


def exact_sizes(log_size: Array) -> Array:
    return np.array([float(exact_size(each)) for each in log_size])


def _interpolate(x: Array, density: Array, at: Array, row: Integers) -> Array:
    """A spline of the logarithm, exact for power laws and lognormals; linear next to a zero."""
    values = np.interp(at, x, density)
    runs = np.flatnonzero(np.diff(density > 0, prepend=False, append=False)).reshape(-1, 2)
    for first, end in runs[runs[:, 1] - runs[:, 0] > 1]:
        inside = slice(*np.searchsorted(row, [first, end - 1]))
        spline = scipy.interpolate.CubicSpline(x[first:end], np.log(density[first:end]))(at[inside])
        sides = np.log([density[row[inside]], density[row[inside] + 1]])
        # It may pass over a peak, but must not ring on rough data.
        values[inside] = np.exp(np.clip(spline, sides.min(axis=0) - 0.1, sides.max(axis=0) + 0.1))
    return values


def distribution(source: Table, rho: float) -> Distribution:
    """The table with unit mass. For ρ < 1 it goes on beyond its last row as s^(−ρ)."""
    table, (kind, log_size, mass, *_) = cells(source), source
    points, density = _log_density(kind, log_size, mass, rho)
    beyond = 0.0
    if rho < 1 and len(density) >= FEWEST_ROWS:
        beyond = density[-1] / rho * np.exp(-rho * (log_size[-1] - points[-1]))
    total = table.mass.sum() + beyond
    mirrored = Cells(-table.upper[::-1], -table.lower[::-1], table.mass[::-1])

    def at(x: Array) -> tuple[Array, Array]:
        far = beyond * np.exp(-rho * np.maximum(x - log_size[-1], 0))
        return (table.cdf(x) + (beyond - far)) / total, (mirrored.cdf(-x) + far) / total

    return at


def tail_exponent(table: Table) -> Exponent:
    """ρ such that 1 − F ~ s^(−ρ); or 1 if the tail falls faster, since all such data tends to n₁.

    The uncertainty joins the standard error of a straight-line fit with the change of slope
    between the halves of its range, which is chosen to make these least; and with the change that
    is still to come beyond the table, if the slope drifts.
    """
    kind, log_size, mass, *_ = table
    if kind == "atoms" and len(mass) < FEWEST_ROWS:
        return Exponent(1.0, 0.0)
    points, density = _log_density(kind, log_size, mass, 0.0)
    ends = mass[-1] == (mass[-2] if kind == "cdf" else 0)
    fit = _best_fit(points, density)
    if fit and kind == "cdf":
        # A bin's mean density is not the one at its centre, which matters if the bins are unlike.
        points, density = _log_density(kind, log_size, mass, float(np.clip(fit.rho, 0, 1)))
        fit = _best_fit(points, density)
    # A mass_cdf that stops rising may only have run out of digits.
    if fit and fit.uncertainty <= LARGEST_UNCERTAINTY and (kind == "cdf" or not ends):
        if fit.rho <= 2 * fit.uncertainty + 1e-9:
            raise InputError(
                f"the table's tail has infinite mass: n falls as s^({-2 - fit.rho:.3f}), and it "
                "must fall faster than s^(-2)"
            )
        drift = _drift_to_come(points[density > 0], np.log(density[density > 0]))
        uncertainty = float(np.hypot(fit.uncertainty, drift))
        if fit.rho + 2 * fit.uncertainty < 1 - 1e-9:
            return Exponent(fit.rho, uncertainty)
        # A tail that steepens stays light, and one that flattens may yet become fat.
        return Exponent(1.0, uncertainty if fit.rho < 1 else max(1 - fit.rho - drift, 0.0))
    if ends or _falls_steeply(points, density):
        return Exponent(1.0, 0.0)
    best = f"; the best fit is {fit.rho:.2f} ± {fit.uncertainty:.2f}" if fit else ""
    raise InputError(
        "the table's tail is too short to tell its exponent: that takes a power law over a decade "
        f"of size and {FEWEST_ROWS} rows{best}. Extend the table, or give rho as a number"
    )


def _log_density(kind: str, log_size: Array, mass: Array, rho: float) -> tuple[Array, Array]:
    """Mass per unit of log s, at the points where the table determines it."""
    if kind in ("density", "channels"):
        return log_size, mass
    if kind == "atoms":
        return log_size[1:-1], 2 * mass[1:-1] / (log_size[2:] - log_size[:-2])
    width, rise = np.diff(log_size), np.diff(mass)
    # Rises that are mostly rounding are left out, and so is a last one that just closes F to 1.
    top = mass[len(mass) // 2 :]
    digits = next((d for d in range(3, 16) if np.array_equal(np.round(top, d), top)), 16)
    usable = rise > 100 * 10.0**-digits
    usable[-1] &= mass[-1] != 1
    width *= np.sinc(0.5j * rho * width / np.pi).real
    return ((log_size[1:] + log_size[:-1]) / 2)[usable], (rise / width)[usable]


def _best_fit(points: Array, density: Array) -> Exponent | None:
    x, y = points[density > 0], np.log(density[density > 0])
    fits = []
    span = 0.999 * DECADE
    while len(x) >= FEWEST_ROWS and span <= x[-1] - x[0]:
        first = min(int(np.searchsorted(x, x[-1] - span, side="right")) - 1, len(x) - FEWEST_ROWS)
        middle = int(np.clip(np.searchsorted(x, x[-1] - span / 2), first + 2, len(x) - 3))
        slope, error = _line(x[first:], y[first:])
        lower, _ = _line(x[first : middle + 1], y[first : middle + 1])
        upper, _ = _line(x[middle:], y[middle:])
        fits.append(Exponent(-slope, float(np.hypot(error, upper - lower))))
        span *= 1.5
    return min(fits, key=lambda fit: fit.uncertainty, default=None)


def _drift_to_come(x: Array, y: Array) -> float:
    """The change of −dy/dx beyond the last point, from the slopes in the last three windows.

    The windows widen until the drift of the slope stands out of the noise. If the drift decays
    over a length ℓ, then ℓ times the drift is still to come for a correction that is a power of s,
    and 2ℓ for a logarithmic one, which is assumed. The limit is twice the table's own range.
    """
    width, bound, furthest = DECADE / 2, np.inf, 2 * (x[-1] - x[0])
    while 2 * width <= x[-1] - x[0]:
        ends = np.searchsorted(x, x[-1] - width * np.array([3, 2, 1, 0]) - 1e-9)
        windows = [slice(first, last + 1) for first, last in pairwise(ends)]
        width *= 1.5
        if min(np.diff(ends)[1:]) + 1 < WINDOW_ROWS:
            continue
        windows = [each for each in windows if len(x[each]) >= WINDOW_ROWS]
        slopes, errors = np.transpose([_line(x[each], y[each]) for each in windows])
        distances = np.diff([x[each].mean() for each in windows])
        drifts = -np.diff(slopes) / distances
        noise = DRIFT_SIGNIFICANCE * np.hypot(*errors[-2:]) / distances[-1]
        if abs(drifts[-1]) > noise:
            decay = np.log(max(drifts[0] / drifts[-1], 1)) / distances.mean()
            return float(np.clip(drifts[-1] / max(decay / 2, 1 / furthest), -bound, bound))
        # A straight stretch limits the drift, even if a wider window should reach a bend.
        bound = min(bound, furthest * (abs(drifts[-1]) + noise))
    return 0.0


def _falls_steeply(points: Array, density: Array) -> bool:
    """Whether the mass per unit of log s ends up falling faster than 1/s."""
    x, y = points[density > 0], np.log(density[density > 0])
    if len(x) < 4:
        return False
    first = min(int(np.searchsorted(x, x[-1] - DECADE / 2)), len(x) - 4)
    slope, error = _line(x[first:], y[first:])
    return slope + 2 * error < -1


def _line(x: Array, y: Array) -> tuple[float, float]:
    """The least-squares slope, and its standard error."""
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return float(slope), float(np.linalg.norm(y - slope * x) / np.sqrt((len(x) - 2) * (x @ x)))
