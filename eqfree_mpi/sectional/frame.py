"""A self-similar profile on one grid, as a steady state in a frame that grows with the sizes.

With u the density of G over x = log s, the equation is collisions(u) + v ∂u/∂x − g u = 0. The
speed v and the gain g are unknowns too, as far as the tail leaves them free.
"""

from collections.abc import Callable

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.sectional.pivots import Pivots, Rates

#: The last pivots hold the tail as it is prescribed.
GHOSTS = 6
#: An implicit step changes G by about this much. The steps grow, and end as Newton's.
STRIDE, MOST_STRIDES = 0.04, 400


class Frame:
    def __init__(self, kernel: Rates, regime: Regime, low: float, high: float, step: float) -> None:
        count = int((high - low) / step) + 1
        self.regime, self.pivots = regime, Pivots(kernel, low, step, count + GHOSTS)
        self.x, size = self.pivots.x, self.pivots.size
        #: A fat tail is 1 − G = s^(−ρ). The unknowns are u over this, so all are of one size.
        self._envelope = (1 + size) ** (-regime.rho * regime.is_fat)
        self._to_number = step * self._envelope / size**regime.power
        self._values = np.full(len(size), regime.rho * regime.is_fat)
        self._flow = _upwind(len(size))[:count] / step * self._envelope
        self._flow /= self._envelope[:count, None]
        self._swept = self._swept_by_the_tail(kernel)[:count] if regime.is_fat else np.zeros(count)
        self.speed = self.gain = 0.0
        self.strides = 0

    @property
    def amounts(self) -> Array:
        """G's share at each pivot."""
        return self._values * self._envelope * self.pivots.step

    @property
    def beyond(self) -> float:
        """G's share above the grid."""
        return float(self.amounts[-1] / np.expm1(self.regime.rho * self.pivots.step))

    def relax(self, guess: Callable[[Array], Array], pause: Callable[[], None]) -> bool:
        """From a guess at u. Gives whether a steady state was found."""
        count, values = len(self._swept), self._values
        values[:count] = (guess(self.x) / self._envelope)[:count]
        pins, targets = self._pins()
        values[:count] *= targets[0] / (pins[0] @ values[:count])
        free, fixed = self._freedom()
        rates, terms = self._terms()
        # At first the frame moves so that the pinned sums stay as they are.
        motion = fixed - free @ np.linalg.solve(pins @ terms @ free, pins @ (rates + terms @ fixed))
        time = STRIDE / np.abs(np.cumsum(pins[0] * (rates + terms @ motion))).max()
        system = np.zeros((count + len(pins),) * 2)
        while self.strides < MOST_STRIDES:
            pause()
            self.strides += 1
            rates, terms = self._terms()
            shift = motion[1] + 1 / time + self._swept
            system[:count, :count] = self._slopes() + motion[0] * self._flow[:, :count]
            system[:count, :count] -= np.diag(shift)
            system[:count, count:], system[count:, :count] = terms @ free, pins
            residual = np.append(rates + terms @ motion, pins @ values[:count] - targets)
            rows = 1 / np.abs(system).max(axis=1)
            move = np.linalg.solve(rows[:, None] * system, -rows * residual)
            change = np.abs(np.cumsum(pins[0] * move[:count])).max()
            change = max(change, np.abs(move[:count]).max() / np.abs(values).max() / 8)
            if change < 2 * STRIDE or self.strides == 1:
                values[:count] += move[:count]
                motion = motion + free @ move[count:]
                self.speed, self.gain = motion
                if change < 1e-9 and time * self.speed > 1e4:
                    return True
            time = min(time * np.clip(STRIDE / (change + 1e-300), 0.2, 5), 1e100)
        return False

    def _pins(self) -> tuple[Array, Array]:
        """G has the total 1. A fat tail sets the scale of sizes, and else a second sum does."""
        weights = (self._envelope * self.pivots.step)[:-GHOSTS]
        if self.regime.is_fat:
            return weights[None], np.array([1 - self.amounts[-GHOSTS:].sum() - self.beyond])
        return np.array([weights, weights * np.tanh(self.x[:-GHOSTS] / 4)]), np.array([1.0, 0.0])

    def _freedom(self) -> tuple[Array, Array]:
        """(v, g) is the second plus any sum of the first's columns."""
        regime = self.regime
        if not regime.is_fat:
            return np.eye(2), np.zeros(2)
        if regime.is_linear:
            return np.array([[0.0], [1.0]]), np.array([regime.fat_speed, 0])
        return np.array([[1], [-regime.rho]]), np.zeros(2)

    def _terms(self) -> tuple[Array, Array]:
        """The collisions' term, and those that v and g multiply."""
        count, values = len(self._swept), self._values
        rates = self.pivots.change(np.append(values * self._to_number, 0))[:count]
        rates = rates / self._to_number[:count] - self._swept * values[:count]
        return rates, np.column_stack([self._flow @ values, -values[:count]])

    def _slopes(self) -> Array:
        count, scale = len(self._swept), self._to_number[:-GHOSTS]
        slopes = self.pivots.slopes(np.append(self._values * self._to_number, 0))
        return slopes[:count, :count] * scale / scale[:, None]

    def _swept_by_the_tail(self, kernel: Rates) -> Array:
        """The rate at which a particle is lost to those above the grid."""
        regime, size, step = self.regime, self.pivots.size, self.pivots.step
        steps = step * np.arange(int(30 / step))
        number = (
            self._values[-1] * self._to_number[-1] * np.exp(-(regime.rho + regime.power) * steps)
        )
        # The last stands for all larger ones, for which K is a power law.
        number[-1] /= -np.expm1((regime.large - regime.rho - regime.power) * step)
        return kernel(size[:, None], size[-1] * np.exp(steps)) @ number


def _upwind(count: int) -> Array:
    """The derivative, to the ninth order, with one more point on the side of the large sizes."""
    matrix = np.zeros((count, count))
    for reach in range(5):
        offsets = np.arange(-reach, reach + 2)
        weights = np.linalg.inv(np.vander(offsets, increasing=True).astype(float))[1]
        rows = np.arange(reach, reach + 1 if reach < 4 else count - 5)[:, None]
        matrix[rows, rows + offsets] = weights
    return matrix
