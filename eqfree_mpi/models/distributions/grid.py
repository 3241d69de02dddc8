"""A mass distribution over tens of decades, held as a few dozen numbers.

The state is the log-odds u = log(F/(1 − F)) at nodes in x = log s. Both ends of a
self-similar profile are power laws, which are straight lines in these variables, so the nodes
can spread out there and both F and 1 − F keep their relative accuracy.
"""

import math

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.csrc import _sticky

#: A light tail is a rare event in the simulation, and its logarithm would be all noise. With
#: this much added to 1 − F, the state is linear in the tail once it is that small.
LIGHT_TAIL_FLOOR = 0.01
#: The log-odds stay within this, so that an empty bin is a number.
LARGEST_LOG_ODDS = 40.0


class Grid:
    """Nodes, and the rule that continues a distribution beyond them.

    Above the last node 1 − F goes on as s^(−ρ), which is what selects ρ; for ρ = 1 it ends. A
    `lower_floor` does for a light lower end what LIGHT_TAIL_FLOOR does for the tail.
    """

    def __init__(self, nodes: Array, rho: float, lower_floor: float = 0.0) -> None:
        self.nodes, self.lower_floor = nodes, lower_floor
        self.rho = rho
        self.floor = LIGHT_TAIL_FLOOR if rho == 1 else 0.0
        self.tail_slope = 0.0 if rho == 1 else rho
        self.steps = np.diff(nodes)
        self._slopes = _spline_slopes(self.steps)

    @classmethod
    def for_accuracy(cls, rho: float, tol: float) -> "Grid":
        """The nodes that resolve a profile with tail exponent rho to a small part of tol."""
        # A cubic errs as the fourth power of the spacing. Small exponents spread the profile out.
        spacing = min(0.5, 0.33 * (tol / 1e-3) ** 0.25) / rho**1.25
        # The spacing grows with the distance from the core. It is closest where a light tail
        # would give way to the power law.
        centre, core = 2.5 * rho**2, 1.6 / rho**1.25
        # Far enough down that F is a small part of tol.
        lowest = np.log(tol / 8) * (1 / rho + 1)
        # The closure errs by about s^(−ρ), relatively, and that acts like an error in ρ.
        highest = np.log(100 / tol) / rho + 4 if rho < 1 else np.log(5 * np.log(30 / tol))
        low, high = np.arcsinh((np.array([lowest, highest]) - centre) / core)
        count = int(np.ceil((high - low) * core / spacing)) + 1
        return cls(centre + core * np.sinh(np.linspace(low, high, count)), rho)

    def encode(self, cdf: Array, tail: Array) -> Array:
        """The log-odds, from F and from 1 − F, each with its own digits."""
        least = math.exp(-LARGEST_LOG_ODDS)
        return np.log(
            np.maximum(cdf + self.lower_floor, least) / np.maximum(tail + self.floor, least)
        )

    def decode(self, log_odds: Array) -> tuple[Array, Array]:
        """F and 1 − F."""
        odds = np.exp(np.minimum(np.maximum(log_odds, -300), 300))
        tail = 1 / (1 + odds)
        cdf = odds * tail
        if not (self.floor or self.lower_floor):
            return cdf, tail
        moved = cdf * self.floor - tail * self.lower_floor
        return np.clip(cdf + moved, 0, 1), np.clip(tail - moved, 0, 1)

    def slopes(self, log_odds: Array, secants: Array) -> Array:
        """The spline's slopes, cut back where they would break monotonicity (Hyman, 1983)."""
        # The spline of u − ρx ends level.
        slopes = self._slopes @ (log_odds - self.tail_slope * self.nodes) + self.tail_slope
        slopes[-1] = self.tail_slope
        limit = 3 * secants
        for beside in (slopes[:-1], slopes[1:]):
            np.minimum(beside, limit, out=beside)
        return np.maximum(slopes, 0)

    def weights(self, log_size: Array) -> Array:
        """Of each node's value in the spline at these points, which lie within the grid."""
        left = np.clip(self.nodes.searchsorted(log_size) - 1, 0, len(self.steps) - 1)
        step, unit = self.steps[left, None], np.eye(len(self.nodes))
        part = (log_size - self.nodes[left])[:, None] / step
        values = unit[left] + part**2 * (3 - 2 * part) * (unit[left + 1] - unit[left])
        slopes = (1 - part) * self._slopes[left] - part * self._slopes[left + 1]
        return values + step * part * (1 - part) * slopes


def _spline_slopes(steps: Array) -> Array:
    """The matrix that takes data to the slopes of a cubic spline that starts straight and ends
    level. SciPy's would make every rank load some 300 modules."""
    size, weights = len(steps) + 1, 1 / steps
    system = np.diag(weights, 1) + np.diag(weights, -1)
    rises = np.diff(np.eye(size), axis=0) * 3 * weights[:, None] ** 2
    system += np.diag(2 * system.sum(axis=1))
    data = np.pad(rises, ((0, 1), (0, 0))) + np.pad(rises, ((1, 0), (0, 0)))
    system[-1], data[-1] = np.eye(size)[-1], 0
    return np.linalg.solve(system, data)


class Curve:
    """The monotone cubic through the log-odds at a grid's nodes."""

    def __init__(self, grid: Grid, log_odds: Array) -> None:
        self.grid = grid
        values = np.maximum.accumulate(log_odds)
        secants = (values[1:] - values[:-1]) / grid.steps
        slopes = grid.slopes(values, secants)
        # One polynomial for each interval, and a straight line beyond each end.
        self._pieces = np.zeros((len(values) + 1, 5))
        origin, value, slope, quadratic, cubic = self._pieces.T
        origin[0], value[0], slope[0] = grid.nodes[0], values[0], slopes[0]
        origin[1:], value[1:], slope[1:] = grid.nodes, values, slopes
        slope[-1] = grid.tail_slope
        bend = (slopes[:-1] + slopes[1:] - 2 * secants) / grid.steps
        cubic[1:-1] = bend / grid.steps
        quadratic[1:-1] = (secants - slopes[:-1]) / grid.steps - bend

    def log_odds(self, log_size: Array) -> Array:
        log_size = np.asarray(log_size, np.float64, order="C")
        values = np.empty_like(log_size)
        _sticky.cubic(self._pieces, log_size, values)
        return values

    def error(self, log_size: Array) -> Array:
        """The cubic's own error in F, from the estimate h⁴ u⁗/384 in each interval."""
        steps = self.grid.steps
        fourth = 6 * np.abs(np.diff(self._pieces[1:-1, -1])) / ((steps[1:] + steps[:-1]) / 2)
        error = np.maximum(np.append(fourth, 0), np.insert(fourth, 0, 0)) * steps**4 / 384
        log_odds = self.log_odds(log_size)
        shift = np.interp(log_size, self.grid.nodes[1:] - steps / 2, error)
        return self.grid.decode(log_odds + shift)[0] - self.grid.decode(log_odds)[0]

    def __call__(self, log_size: Array) -> tuple[Array, Array]:
        """F and 1 − F at the sizes exp(log_size)."""
        log_odds = self.log_odds(log_size)
        if self.grid.rho == 1:
            log_odds = np.where(log_size > self.grid.nodes[-1], np.inf, log_odds)
        return self.grid.decode(log_odds)
