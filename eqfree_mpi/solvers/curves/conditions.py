"""The conditions on the multipliers at a fold and at a Hopf point, and the critical modes.

They are written in the *rates* 1 − μ of the multipliers μ. Each is symmetric in the two critical
rates, and so stays smooth where those meet, as they do at a Bogdanov–Takens point.
"""

from abc import ABC, abstractmethod

import numpy as np

from eqfree_mpi.model import Array

#: Faster rates hardly change a fold's conditions, so their noise does not enter. With a smaller
#: value, the test for a Bogdanov–Takens point would rise in a step, whose zero is hard to locate.
FAST_RATE = 0.7


class Condition(ABC):
    """For matrices near `matrix`, which is the identity less the Jacobian of a burst. If
    `is_aligned`, the first coordinates are near the critical modes, and tell which those are."""

    def __init__(self, matrix: Array, is_aligned: bool) -> None:
        self._matrix, self.rates = matrix, np.linalg.eigvals(matrix).astype(complex)
        self._sum, self._product = self._critical_pair(is_aligned)

    @abstractmethod
    def _critical_pair(self, is_aligned: bool) -> tuple[float, float]:
        """The sum and the product of the two critical rates."""

    @abstractmethod
    def values(self, matrices: Array) -> Array:
        """For each matrix: what vanishes on the curve, and the test for a Bogdanov–Takens point."""

    @abstractmethod
    def modes(self, basis: Array, before: Array) -> tuple[Array, float]:
        """A frame's critical modes, in the sense of those before, and the sine of the angle by
        which they have turned. The rows of `basis` are the directions of the coordinates."""

    def _plane(self, basis: Array) -> Array:
        """Orthonormal rows that span the invariant subspace of the critical pair."""
        matrix = self._matrix
        vanishing = matrix @ matrix - self._sum * matrix + self._product * np.eye(len(matrix))
        return np.asarray(np.linalg.qr((np.linalg.svd(vanishing)[2][-2:] @ basis).T)[0].T)


class FoldCondition(Condition):
    """The determinant vanishes. At a Bogdanov–Takens point the next coefficient of the
    characteristic polynomial does too. Both are divided by a smooth size of all rates."""

    def _critical_pair(self, is_aligned: bool) -> tuple[float, float]:
        first, second = _slowest_first(self.rates)[:2]
        return float((first + second).real), float((first * second).real)

    def values(self, matrices: Array) -> Array:
        rates = _slowest_first(np.linalg.eigvals(matrices).astype(complex))
        sizes = np.hypot(np.abs(rates), FAST_RATE)
        others = np.prod(rates[..., 1:] / sizes[..., 1:], axis=-1) / sizes[..., 0]
        test = others * (1 + rates[..., 0] * np.sum(1 / (rates[..., 1:] + 1e-150), axis=-1))
        return np.stack([(others * rates[..., 0]).real, -test.real], axis=-1)

    def modes(self, basis: Array, before: Array) -> tuple[Array, float]:
        null = null_vectors(self._matrix) @ basis
        null /= np.linalg.norm(null)
        null *= np.copysign(1, null @ before[0])
        turn = float(np.linalg.norm(null - (null @ before[0]) * before[0]))
        if len(basis) == 1:
            return null[None], turn
        plane = self._plane(basis)
        second = np.linalg.svd(plane - np.outer(plane @ null, null))[2][0]
        return np.array([null, second]), turn


class HopfCondition(Condition):
    """The product of two multipliers is 1. Beyond a Bogdanov–Takens point they are real, and the
    test is positive: the state is a neutral saddle."""

    def _critical_pair(self, is_aligned: bool) -> tuple[float, float]:
        first, second = (self.rates[index] for index in np.triu_indices(len(self.rates), 1))
        sums, products = first + second, first * second
        misfit = np.abs(products - sums) + is_aligned * np.abs(sums - self._matrix[:2, :2].trace())
        is_closed = (first == second.conj()) | ((first.imag == 0) & (second.imag == 0))
        best = np.where(is_closed, misfit, np.inf).argmin()
        return float(sums[best].real), float(products[best].real)

    def values(self, matrices: Array) -> Array:
        rates = np.linalg.eigvals(matrices).astype(complex)
        order = np.abs(rates * (rates - self._sum) + self._product).argsort(axis=-1)
        pair = np.take_along_axis(rates, order[..., :2], axis=-1)
        product = np.prod(pair, axis=-1).real
        return np.stack([product - np.sum(pair, axis=-1).real, -product], axis=-1)

    def modes(self, basis: Array, before: Array) -> tuple[Array, float]:
        plane = self._plane(basis)
        left, cosines, right = np.linalg.svd(before @ plane.T)
        return left @ right @ plane, float(np.sqrt(max(1 - cosines[-1] ** 2, 0)))


CONDITIONS: dict[str, type[Condition]] = {"fold": FoldCondition, "hopf": HopfCondition}


def null_vectors(matrices: Array) -> Array:
    """The unit vector that each shrinks most, with a positive first entry."""
    vectors = np.linalg.svd(matrices)[2][..., -1, :]
    return np.asarray(vectors * np.copysign(1, vectors[..., :1]))


def _slowest_first(rates: Array) -> Array:
    """With one more rate, of a mode that a burst removes, so that there are at least two."""
    rates = np.concatenate([rates, np.ones((*rates.shape[:-1], 1))], axis=-1)
    return np.take_along_axis(rates, np.abs(rates).argsort(axis=-1), axis=-1)
