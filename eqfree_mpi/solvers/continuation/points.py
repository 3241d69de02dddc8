"""The points of a branch, and how distances along it are measured.

A vector here is a state in units of `scale`, followed by the parameter's place, from 1 to 2.
"""

from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.eigenvalues import MOST_EIGENVALUES, Complex
from eqfree_mpi.solvers.sampling import Z

#: A multiplier's side of the unit circle is known if it is this many errors away. A branch has
#: some tens of multipliers near the circle, and none may be taken for a bifurcation.
DECISIVE = 3.5
_VECTORS, _SPECTRA = 4, 2


class Point(NamedTuple):
    state: Array
    #: One standard error.
    error: Array
    #: Towards the next point.
    tangent: Array
    #: The direction across the branch that is nearest to neutral. Another branch would leave in it.
    mode: Array
    #: The leading ones by descending modulus, filled up with zeros; and their errors.
    multipliers: Complex
    multiplier_errors: Array

    #: The certificate's bound on the error of the state.
    bound: float = 0.0
    #: The tangent's standard error, as an angle.
    wobble: float = 0.0
    #: The sign of the corrector's determinant, which changes where another branch crosses. It is 0
    #: for the bifurcation that a run began at, which is no result of this run.
    orientation: float = 0.0
    #: The length of the step that traced this part of the branch.
    stride: float = 0.0
    #: See `Metric`.
    extent: float = 1.0
    #: Its samples over those of an ordinary point; and the particles of its corrector, and of one
    #: call for its multipliers, for a unit of that effort.
    effort: float = 1.0
    cost: float = np.inf
    spectrum_cost: float = 0.0
    #: The tolerance over the corrector's aim.
    strictness: float = 1.0
    #: The corrector's failures when it was to improve this point or add one beside it.
    misses: float = 0.0
    #: Of the variance of the multiplier nearest to the circle, the share due to the state's error.
    state_share: float = 0.0

    @property
    def unstable(self) -> int:
        return int(np.sum(np.abs(self.multipliers) > 1))

    @property
    def decided(self) -> bool:
        """Whether that count is beyond doubt."""
        gaps = np.abs(self.multipliers) - 1
        clear = np.all(np.abs(gaps) > DECISIVE * self.multiplier_errors)
        return bool(self.orientation and clear and gaps[-1] < 0)

    @property
    def metric(self) -> "Metric":
        return Metric(len(self.state), self.extent)

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent, orientation=-self.orientation)


def filled(values: Any) -> Any:
    return np.pad(values, (0, MOST_EIGENVALUES - len(values)))


def upward(size: int) -> Array:
    """The direction in which only the parameter changes."""
    return np.eye(1, size, size - 1)[0]


def settled(points: list[Point]) -> list[int]:
    """The indices of the decided points, and of the bifurcation that the run began at."""
    return [index for index, point in enumerate(points) if point.decided or not point.orientation]


def packed(points: list[Point]) -> tuple[Array, Array, Array]:
    """As a checkpoint holds them. So a new field goes last, and has a default."""
    spectra = [(p.multipliers.real, p.multipliers.imag, p.multiplier_errors) for p in points]
    figures = [point[_VECTORS + _SPECTRA :] for point in points]
    return np.array([point[:_VECTORS] for point in points]), np.array(spectra), np.array(figures)


def unpacked(vectors: Array, spectra: Array, figures: Array) -> list[Point]:
    return [
        Point(*(list(own) + [real + 1j * imaginary, errors] + numbers.tolist()))  # noqa: RUF005
        for own, (real, imaginary, errors), numbers in zip(vectors, spectra, figures, strict=True)
    ]


class Metric:
    """The parameter's interval has the length 1, and so has a change of all components by `extent`.

    That follows the branch's slope, so that the state and the parameter have like shares in a step.
    Otherwise a fold at the end of a flat stretch would be a hairpin.
    """

    def __init__(self, size: int, extent: float) -> None:
        self.extent = extent
        self._weights = np.append(np.full(size - 1, 1 / ((size - 1) * extent**2)), 1.0)

    def dot(self, first: Array, second: Array) -> float:
        return float(first @ (self._weights * second))

    def length(self, vector: Array) -> float:
        return self.dot(vector, vector) ** 0.5

    def unit(self, vector: Array) -> Array:
        return vector / max(self.length(vector), 1e-300)

    def normal(self, direction: Array) -> Array:
        """The row that measures a move along this direction, as its largest component."""
        return self._weights * direction * np.abs(direction).max() / self.dot(direction, direction)

    def blur(self, error: Array) -> float:
        """How far off a point with these standard errors may be."""
        return Z * self.length(error)
