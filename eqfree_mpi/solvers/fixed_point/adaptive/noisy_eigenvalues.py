"""The leading eigenvalues of a noisy map, from stencils at its fixed point."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch
from eqfree_mpi.solvers.fixed_point.adaptive.stencils import (
    CUBIC,
    CURVATURE,
    SLOPE,
    Differencer,
    linearise,
)
from eqfree_mpi.solvers.fixed_point.adaptive.subspace import as_steps
from eqfree_mpi.solvers.fixed_point.eigenvalues import Eigenvalues, squared_distances

#: A large state's subspace has this many more dimensions than twice the wanted eigenvalues. It
#: starts from the certificate's slow modes, and is multiplied by the map so often.
SPARE, POWERS = 4, 2


def leading_steps(known: Linearisation, count: int) -> Array:
    size, wanted = len(known.units), 2 * count + SPARE
    vectors = known.multipliers()[1][:wanted] @ known.moves
    # Of a pair, one gives the real part and the other, with it, the imaginary part.
    filler = np.random.default_rng(2).standard_normal((min(wanted, size) - len(vectors), size))
    return _steps(np.vstack([vectors.real + vectors.imag, filler]), known.units)


def from_stencils(
    search: ModelSearch, plan: Plan, steps: Array, count: int, shortening: float = 1.0
) -> Eigenvalues:
    """The error joins the noise, the error of the steps, that of the answer, and the residual that
    a subspace leaves."""
    progress, differencer = search.progress, Differencer(search, plan)
    for _ in range(0 if search.dense else POWERS):
        linear = linearise(search, differencer(shortening * steps))
        steps = _steps(linear.changes - linear.responses + 1e-9 * steps, progress.lengths)
    stencils = differencer(shortening * steps)
    linear = linearise(search, stencils, corrected=1.0)
    values, mixes = (part[:count] for part in linear.multipliers())

    def variance(nudge: Array) -> Array:
        rows = stencils.rows[:, :, :1].copy()
        rows[:, SLOPE, 0] += nudge
        nudged = linearise(search, stencils._replace(rows=rows), corrected=1.0)
        return squared_distances(values, nudged.multipliers()[0])

    # Each group's deviation is applied at the size of the mean's own noise. Unlike the small
    # nudges of a jackknife, that also holds for eigenvalues that the noise pushes about together.
    deviations = stencils.slopes(1.0)[1][:, 1:].swapaxes(0, 1)
    total = np.mean([variance(each * np.sqrt(len(deviations))) for each in deviations], axis=0)
    curved = variance(stencils.rows[:, CUBIC, 0] / 4)
    total += curved
    offsets = np.minimum(np.abs(linear.coefficients(progress.answer_error)), 1)
    total += variance(2 * stencils.rows[:, CURVATURE, 0] * offsets[:, None])
    if not search.dense:
        stray = mixes @ linear.responses - (1 - values[:, None]) * (mixes @ linear.changes)
        noise = np.abs(mixes) ** 2 @ (deviations[..., : search.size] ** 2).sum(axis=(0, 2))
        total += (
            np.maximum((np.abs(stray) ** 2).sum(axis=1) - noise, 0)
            / (shortening * progress.lengths[0]) ** 2
        )
    return Eigenvalues(values, np.sqrt(total) + 1e-9, np.sqrt(curved))


def _steps(directions: Array, lengths: Array) -> Array:
    return as_steps(np.linalg.qr(directions.T)[0].T, lengths)
