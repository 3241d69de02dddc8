"""Particles at pivots that are evenly spaced in log s.

Each particle is shared among the eight pivots around it, so that its moments of the orders −3 to 4
are kept. The numbers at the pivots are then a quadrature of order eight, and some are negative.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.csrc import _pivots
from eqfree_mpi.models.distributions.lagrange import lagrange_matrix
from eqfree_mpi.sectional.atoms import NO_ATOMS, SAME, Atoms

Rates = Callable[[Array, Array], Array]

OFFSETS = np.arange(-3, 5)
#: From a polynomial's values at OFFSETS to its coefficients.
_LAGRANGE = lagrange_matrix(OFFSETS)[::-1].copy()
_MIDPOINT = (
    np.array([0, 0, 1, -1, 0, 0]) / 24
    - np.array([0, 1, -3, 3, -1, 0]) * 17 / 5760
    + np.array([1, -5, 10, -10, 5, -1]) * 367 / 967680
)
#: The log-ratio of the sizes at which a kink is measured: far below any step, far above rounding.
KINK_PROBE = 1e-4
#: A kernel that leaves its diagonal with a higher power is taken as smooth.
MAX_KINK_POWER = 1.9
#: The kernel is called for so many pairs at once, so that its temporary arrays stay in the cache.
MAX_PAIRS_AT_ONCE = 2**17
#: Empty pivots beyond each end, which the stencils of `below` need to reach 0 and the total.
_PADDING = 12


class Pivots:
    """A state has the number at each pivot and each atom, by size, and then the mass that left."""

    def __init__(
        self,
        kernel: Rates,
        first: float,
        step: float,
        count: int,
        atoms: Atoms = NO_ATOMS,
        is_smooth: bool = False,
        outlet: float = np.inf,
    ) -> None:
        """A kernel that `is_smooth` is not searched for a kink. An `outlet` is the log s of an
        edge between two cells, above which nothing collides."""
        self.step, self.x, self.atoms = step, first + step * np.arange(count), atoms
        sizes = np.append(np.exp(self.x), atoms.size)
        order = np.argsort(sizes, kind="stable")
        self.size = sizes[order]
        #: Where the pivots and the atoms are in a state.
        places = np.argsort(order)
        self.place, self.atom_place = places[:count], places[count:]
        self.rates = np.empty((len(sizes), len(sizes)))
        rows = 1 + MAX_PAIRS_AT_ONCE // len(sizes)
        for row in range(0, len(sizes), rows):
            self.rates[row : row + rows] = kernel(self.size[row : row + rows, None], self.size)
        # Births are summed over one triangle and deaths over the other, so even a rounding error
        # between the two would cost mass.
        self.rates = np.minimum(self.rates, self.rates.T, order="C")
        if not is_smooth:
            self.rates[self.place, self.place] += _kink_correction(kernel, np.exp(self.x), step)
        self.has_outlet, self.outlet = bool(outlet < np.inf), outlet
        #: So many pivots, and so many entries of a state, can hold particles.
        self.open_pivots = min(int(self.x.searchsorted(outlet)), count - 1)
        self.open_entries = min(int(np.log(self.size).searchsorted(outlet + SAME)), len(sizes) - 1)
        self.rates[self.open_entries :] = self.rates[:, self.open_entries :] = 0
        self._shares, self._to_pivots = _shares(step), self.rates
        if len(atoms.size):
            self._pair_atoms()

    def change(self, state: Array) -> Array:
        change = np.empty(len(state))
        _pivots.terms(self.size, self.place, self._to_pivots, self._shares, state, change)
        if len(self.atom_place):
            change += self._events @ (state[self._first] * state[self._second])
        return change

    def slopes(self, state: Array) -> Array:
        """The Jacobian of `change`."""
        slopes = np.empty((len(state), len(state)))
        _pivots.terms(self.size, self.place, self._to_pivots, self._shares, state, slopes)
        if len(self.atom_place):
            pairs, both = np.arange(len(self._first)), np.append(self._first, self._second)
            entries = np.append(state[self._second], state[self._first]), (np.tile(pairs, 2), both)
            factors = scipy.sparse.csr_array(entries, shape=(len(pairs), len(state)))
            slopes += (self._events @ factors).toarray().T
        return slopes.T

    def explicit_steps(
        self, stops: Array, floor: Array, times: Array, states: Array, *control: float
    ) -> tuple[int, float, float]:
        """Without atoms. csrc/dormand_prince.h describes the arguments."""
        grid = self.size, self.place, self.rates, self._shares
        share, most_change, step = control
        return _pivots.steps(*grid, stops, floor, times, states, share, most_change, step)

    def shared_out(self, log_size: Array, number: Array) -> Array:
        """The numbers at the pivots for these particles, which are well within the grid."""
        interval = ((log_size - self.x[0]) / self.step).astype(np.int64)
        sums = np.zeros((len(self.x), len(OFFSETS)))
        _pivots.gather(interval, np.expm1(log_size - self.x[interval]), number, sums)
        targets = (np.arange(len(self.x))[:, None] + OFFSETS) % len(self.x)
        gains = sums @ self._shares[0].T
        return np.asarray(np.bincount(targets.ravel(), gains.ravel()), np.float64)

    def mirrored(self, amounts: Array) -> Array:
        """Continued evenly beyond an outlet, so that no stencil sees a jump there."""
        if not self.has_outlet:
            return amounts
        return np.pad(
            amounts[: self.open_pivots], (0, len(amounts) - self.open_pivots), "symmetric"
        )

    def below(self, amounts: Array, log_size: Array) -> Array:
        """How much of what the pivots hold lies below each size, to the eighth order."""
        padded = np.zeros(len(amounts) + 2 * _PADDING)
        padded[_PADDING:-_PADDING] = self.mirrored(amounts)
        # Euler and Maclaurin's terms turn the sums into integrals up to the cells' edges.
        edges = padded.cumsum() + np.convolve(padded, _MIDPOINT)[3:-2]
        stencils = np.arange(3, len(padded) - 4)[:, None] + OFFSETS
        values = (np.minimum(log_size, self.outlet) - self.x[0]) / self.step + (_PADDING - 3.5)
        _pivots.evaluate(edges[stencils] @ _LAGRANGE.T, values)
        return values

    def _pair_atoms(self) -> None:
        """Two atoms whose sum is an atom go there, and not to the pivots."""
        first, second, total = self.atoms.sums()
        kept = self.atoms.kept[total]
        self._first, self._second = first, second = self.atom_place[first], self.atom_place[second]
        rates = self.rates[first, second] * kept / (1 + (first == second))
        self._to_pivots = self.rates.copy()
        self._to_pivots[first, second] *= 1 - kept
        rows = np.concatenate([self.atom_place[total], first, second])
        entries = np.concatenate([rates, -rates, -rates]), (rows, np.tile(np.arange(len(rates)), 3))
        self._events = scipy.sparse.csr_array(entries, shape=(len(self.size) + 1, len(rates)))


def _kink_correction(kernel: Rates, size: Array, step: float) -> Array:
    """What to add to K(s, s), so that sums over the pivots keep a high order where the kernel has
    a kink or a cusp on its diagonal, as |x − y| and max(x, y) do.

    If K rises as c |d|^p with the log-ratio d of the sizes, the trapezoid rule errs by
    2 ζ(−p) c step^(p + 1) (Navot 1961). That is 0 for a smooth kernel, whose p is 2.
    """
    ratios = np.exp(KINK_PROBE / 2 * np.arange(3))[:, None]
    on, near, far = kernel(size * ratios, size / ratios)
    with np.errstate(all="ignore"):
        power = np.log2((far - on) / (near - on))
    is_kink = (power > 0) & (power < MAX_KINK_POWER) & (np.abs(near - on) > KINK_PROBE**2 * on)
    power = np.where(is_kink, power, 2)
    correction = -2 * (1 + scipy.special.zetac(-power)) * (near - on) * (step / KINK_PROBE) ** power
    return np.maximum(correction * is_kink, -on)


@lru_cache(maxsize=16)
def _shares(step: float) -> Array:
    """On (rule, pivot, power of u). The rule for the grid's ends keeps only number and mass."""
    nodes, width = np.expm1(step * OFFSETS), np.expm1(step)
    powers = np.arange(len(OFFSETS))
    lagrange = np.linalg.inv(np.vander(nodes / width, increasing=True)).T / width**powers
    shares = np.zeros((2, len(OFFSETS), len(OFFSETS)))
    shares[0] = lagrange * (1 + nodes[:, None]) ** 3
    shares[0, :, 0] = OFFSETS == 0
    shares[1, 3, :5] = np.convolve([1, 3, 3, 1], [1, -1 / width])
    shares[1, 4, :5] = np.convolve([1, 3, 3, 1], [0, 1 / width])
    return shares
