"""The directions along which a large, noisy state is differenced: a block Krylov space.

It has to cover the residual and its noise, since the answer and its error are J⁻¹ times those;
and a random vector, which brings out any slow mode that they miss.
"""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.adaptive.certificate import Pool
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch
from eqfree_mpi.solvers.fixed_point.adaptive.stencils import Differencer, Stencils, linearise

#: What is not covered may be this share of the answer's error, or of its step.
LEFT = 0.15
#: However large the state, so many directions may be differenced.
FEWEST_KEPT = 60


def covering(search: ModelSearch, differencer: Differencer, pool: Pool) -> Stencils:
    size, lengths = search.size, search.progress.lengths
    most = min(size, int(np.clip(2e6 / size, FEWEST_KEPT, 1000)))
    rows = pool.rows[-1, :, :size]
    probe = np.random.default_rng(1).standard_normal(size)
    basis = _extended(np.zeros((0, size)), (rows[0] if rows[0].any() else probe)[None])
    stencils = differencer(as_steps(basis, lengths))
    while len(basis) < most:
        linear = linearise(search, stencils)
        solution = linear.solve(np.vstack([rows, probe]))
        shifts, left = (np.abs(part).max(axis=1) for part in (solution.shift, solution.leftover))
        noise = float(np.linalg.norm(solution.shift[1:-1], axis=0).max())
        lacking = linear.amplification * left > LEFT * shifts[1:-1].max()
        lacking[0] = linear.amplification * left[0] > LEFT * max(shifts[0], noise)
        # A mode has a share of about 1 in the probe.
        lacking[-1] = np.linalg.norm(solution.leftover[-1]) > 0.1
        if lacking[0] or shifts[0] > 30 * noise > 0:
            # The noise can wait until the answer is near.
            lacking[1:] = False
        elif lacking[-1]:
            lacking[:-1] = False
        new = _extended(basis, solution.leftover[lacking])[len(basis) : most]
        if lacking.any() and not len(new):
            new = _extended(basis, linear.responses[-1:])[len(basis) :]
        if not len(new):
            break
        basis, stencils = (
            np.vstack([basis, new]),
            stencils.plus(differencer(as_steps(new, lengths))),
        )
    # Curvature matters most along the slowest direction, so that takes the place of one of them.
    linear = linearise(search, stencils)
    slowest = as_steps(linear.move_for(linear.slowest())[None], lengths)
    replaced = np.abs(linear.coefficients(linear.slowest())).argmax()
    return stencils.only(np.arange(len(basis)) != replaced).plus(differencer(slowest))


def solving(search: ModelSearch, differencer: Differencer, target: Array) -> Stencils:
    """Stencils along a Krylov space in which J x = target is roughly solved."""
    lengths, basis = search.progress.lengths, _extended(np.zeros((0, search.size)), target[None])
    stencils = differencer(as_steps(basis, lengths))
    while len(basis) < min(search.size, FEWEST_KEPT):
        linear = linearise(search, stencils)
        solution = linear.solve(target)
        left = linear.amplification * np.abs(solution.leftover).max()
        new = _extended(basis, np.array([solution.leftover, linear.responses[-1]]))[len(basis) :][
            :1
        ]
        if left < LEFT / 2 * np.abs(solution.shift).max() or not len(new):
            break
        basis, stencils = (
            np.vstack([basis, new]),
            stencils.plus(differencer(as_steps(new, lengths))),
        )
    return stencils


def as_steps(directions: Array, lengths: Array) -> Array:
    return directions / np.abs(directions).max(axis=1, keepdims=True) * lengths


def _extended(basis: Array, directions: Array) -> Array:
    """Orthonormal rows, with what is new of the directions."""
    for direction in directions:
        rest = direction - (basis @ direction) @ basis
        rest -= (basis @ rest) @ basis
        if (length := np.linalg.norm(rest)) > 1e-3 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / length])
    return basis
