"""What a particle breaks into."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.tabulated import Cells

#: Fragments are counted down to this far below their parent, in log s. Of uniform ones, 4e-18 of
#: the number are smaller.
DEPTH = 40.0
#: Next to the parent the intervals shrink geometrically, since a density may be singular there.
_GRADED = -(2.0 ** -np.arange(1, 24))
#: Gauss's rule of the eighth order, on the interval from 0 to 1.
_GAUSS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
#: Lobatto's, of the same order. Gauss's would not see a jump near an end, even in halves.
_LOBATTO = np.array(
    [
        0.5 + np.array([-1, -0.6546536707079771, 0, 0.6546536707079771, 1]) / 2,
        np.array([9, 49, 64, 49, 9]) / 180,
    ]
)
#: The fragments may miss their parent's mass by this share, which is then scaled away. It leaves
#: room for the quadrature of a density with jumps, and catches a forgotten factor.
MASS_SLACK = 0.03
#: In log s below the parent: where a user's density is first probed. The probes are a few
#: thousandths of the size apart among the large pieces, and a per cent among the small.
_PROBES = np.append(np.linspace(0, 3, 600) ** 2, np.arange(9, DEPTH, 0.1))
#: An interval is halved while that changes the number or the mass by this share. A hundred such
#: intervals then err by a tenth of the finest tolerance.
QUADRATURE_ERROR = 1e-9
#: In log s. The nodes of a narrower interval could round to the parent, where a pole may be.
MIN_INTERVAL = 1e-10
#: A density that needs more halvings at once is noise.
MAX_HALVED = 10_000


class Halves:
    """Two equal pieces."""

    is_smooth = True

    def points(self, parent: float, cuts: Array) -> tuple[Array, Array]:
        return np.log([parent / 2]), np.array([2.0])

    def quantiles(self, parent: float, levels: Array) -> Array:
        return np.full(len(levels), 0.5)


class Spread(NamedTuple):
    """Pieces of any size below their parent's."""

    #: From the fragments' sizes and that of the parent to their number in a unit of size.
    density: Callable[[Array, float], Array]
    is_smooth: bool = False

    def points(self, parent: float, cuts: Array) -> tuple[Array, Array]:
        """The log s and the numbers of a quadrature that holds the parent's mass exactly. None of
        its intervals spans one of the `cuts`."""
        _, x, number = self._rule(parent, cuts)
        return x.ravel(), number.ravel() * parent / (number * np.exp(x)).sum()

    def quantiles(self, parent: float, levels: Array) -> Array:
        """The shares of the parent below which these shares of the fragments lie."""
        edges, _, number = self._rule(parent, self._fine_cuts(parent))
        below = np.append(0, number.sum(axis=1).cumsum())
        # Of several edges with nothing below them, the last is where the fragments begin.
        first = np.flatnonzero(below)[0] - 1
        last = np.argmax(below) + 1
        return np.interp(levels * below[-1], below[first:last], np.exp(edges[first:last]) / parent)

    def cells(self, parent: float, low: float, width: float) -> Cells:
        """Those above this log s, in cells of up to this width."""
        edges, x, number = self._rule(parent, np.arange(low, np.log(parent), width))
        mass, is_above = (number * np.exp(x)).sum(axis=1), edges[:-1] >= low
        return Cells(edges[:-1][is_above], edges[1:][is_above], mass[is_above])

    def check(self, parent: float) -> None:
        _, x, number = self._rule(parent, self._fine_cuts(parent))
        if not abs((share := (number * np.exp(x)).sum() / parent) - 1) < MASS_SLACK:
            raise InputError(
                f"the fragments of a particle of size {parent:.4g} hold {share:.4g} times its "
                "mass; the function must give their number per unit of size, such as 2/parent"
            )

    def _fine_cuts(self, parent: float) -> Array:
        return np.log(parent) - np.linspace(0, 3, 600) ** 2

    def _rule(self, parent: float, cuts: Array) -> tuple[Array, Array, Array]:
        """The edges in log s; and on (interval, point), log s and the number."""
        top = np.log(parent)
        edges = np.union1d(
            top + np.append(_GRADED, np.arange(-DEPTH, 0.5)), cuts[cuts < top + _GRADED[-1]]
        )
        edges = edges if self.is_smooth else self._resolved(parent, edges)
        return edges, *self._points(parent, edges[:-1], edges[1:], _GAUSS)

    def _points(
        self, parent: float, lower: Array, upper: Array, rule: Array
    ) -> tuple[Array, Array]:
        width, (nodes, weights) = (upper - lower)[:, None], rule
        size = np.exp(x := lower[:, None] + width * nodes)
        return x, width * weights * size * self.density(size, parent)

    def _sums(self, parent: float, lower: Array, upper: Array, rule: Array = _LOBATTO) -> Array:
        """On (number or mass, interval)."""
        # A density may have a pole at the parent.
        upper = np.minimum(upper, np.log(parent) - MIN_INTERVAL / 100)
        x, number = self._points(parent, lower, upper, rule)
        return np.array([number, number * np.exp(x)]) @ np.ones(rule.shape[1])

    def _resolved(self, parent: float, edges: Array) -> Array:
        """With more edges where the density needs them, by adaptive quadrature. Its error is then
        below any tolerance, whatever the grid: two grids could otherwise miss a peak alike."""
        probes = np.log(parent) - _PROBES[1:]
        fine = np.union1d(edges, probes[probes > edges[0]])
        sums = self._sums(parent, fine[:-1], fine[1:])
        allowed = QUADRATURE_ERROR * sums.sum(axis=1, keepdims=True)
        probed = np.add.reduceat(sums, fine.searchsorted(edges[:-1]), axis=1)
        used = self._sums(parent, edges[:-1], edges[1:], _GAUSS)
        is_rough = (np.abs(probed - used) > allowed).any(axis=0)
        is_open = is_rough[edges.searchsorted(fine[:-1], "right") - 1]
        lower, upper, sums = fine[:-1][is_open], fine[1:][is_open], sums[:, is_open]
        found = [edges, lower]
        while len(lower):
            if len(lower) > MAX_HALVED:
                raise InputError("the function of the fragments is too rough; smooth it")
            middle = (lower + upper) / 2
            lower, upper = np.append(lower, middle), np.append(middle, upper)
            halves = self._sums(parent, lower, upper)
            is_open = (np.abs(halves.reshape(2, 2, -1).sum(axis=1) - sums) > allowed).any(axis=0)
            is_open = np.tile(is_open, 2) & (upper - lower > MIN_INTERVAL)
            lower, upper, sums = lower[is_open], upper[is_open], halves[:, is_open]
            found.append(lower)
        return np.unique(np.concatenate(found))


Fragments = Halves | Spread

NAMED_FRAGMENTS: dict[str, Fragments] = {
    "uniform": Spread(lambda size, parent: np.full(size.shape, 2 / parent), is_smooth=True),
    "halves": Halves(),
}
