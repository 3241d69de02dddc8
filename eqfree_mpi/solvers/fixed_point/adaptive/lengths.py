"""The steps of a noisy map's stencils. They grow while noise dominates, and shrink where a cubic
term does. The constants were checked on the problems of tests/support/trust.py.
"""

import numpy as np
from numpy.typing import NDArray

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.adaptive.certificate import Certificate

#: The Jacobian's relative noise below which a longer step gains nothing.
FINEST = 0.03
#: A step grows until its curvature over its slope is this.
BEND = 0.35
#: It is shortened if it may hide a corner of this size, while it is this many times the bound.
MOST_CORNER, LEAST_OVER_BOUND = 0.3, 2.5
#: It stops at the first ratio of its cubic term to its slope, and is shortened beyond the second.
CUBIC_AIM, MOST_CUBIC = 0.15, 0.35
#: One that changes no output is believed at this share of the longest, and with so many runs.
LONG_ENOUGH, RUNS_IF_MUTE = 0.4, 24
#: It is at most this share of `scale` or of the component, or this many tolerances.
LONGEST, LONGEST_IN_TOL = 0.25, 10.0


def first(state: Array, centre: Array, runs: int, each: bool) -> Array:
    """A fifth of each component, or a few times its noise in one run; or the largest of those."""
    rows = centre[:, : len(state)]
    noise = np.linalg.norm(rows[1:], axis=0) * np.sqrt(runs)
    lengths = np.maximum(0.2 * np.maximum(np.abs(state), np.abs(state - rows[0])), 3 * noise)
    lengths = np.minimum(lengths, longest(state, 0) / 2)
    largest = lengths.max() or LONGEST / 16
    return np.where(lengths > 0, lengths, largest) if each else np.full(len(state), largest)


def longest(state: Array, tol: float) -> Array:
    return np.maximum(LONGEST * np.maximum(np.abs(state), 1), LONGEST_IN_TOL * tol)


def factors(found: Certificate, far: bool, known: bool) -> Array:
    """By how much each stencil is to be longer. `known` is whether the Jacobian is."""
    by_cubic = np.sqrt(CUBIC_AIM / np.maximum(found.cubics, 1e-9))
    by_bend = np.maximum(BEND / np.maximum(found.bends, 1e-9), 1)
    by_bend[:] = by_bend if known else np.inf
    wanted = (found.spreads > max(FINEST, found.spreads.max() / 2)) | (far & (found.bends < BEND))
    growth = np.where(wanted, np.clip(np.minimum(by_cubic, by_bend), 1, 4 if far else 2), 1)
    growth = np.where(found.mute.any(axis=1), 4, growth)
    if known and not far:
        growth = np.where(cornered(found), 0.4, growth)
    return np.where(found.cubics > MOST_CUBIC, np.clip(by_cubic, 1 / 4, growth), growth)


def cornered(found: Certificate) -> NDArray[np.bool_]:
    """The stencils that are too long to tell the slope at the answer."""
    return (found.corners > MOST_CORNER) & (LEAST_OVER_BOUND * found.reach < 1)


def unfit(found: Certificate, longest: Array, runs: int) -> bool:
    """Whether a stencil is too long; or may be too short to move a lift of whole particles."""
    mute = np.abs(found.mute / longest).max(axis=1)
    too_short = (mute > 0) & ((mute < LONG_ENOUGH) | (runs < RUNS_IF_MUTE))
    return bool(np.any((found.cubics > MOST_CUBIC) | cornered(found) | too_short))


def next_axes(
    axes: Array, factors: Array, longest: Array, noise_in_steps: Array
) -> tuple[Array, Array]:
    """The next steps, and the factors that were allowed.

    The steps are the axes of an ellipsoid. It is stretched, and its axes are then turned to those
    of the answer's noise: along these the error is largest, and slow modes part from fast ones.
    """
    factors = np.minimum(factors, 1 / np.abs(axes / longest).max(axis=1))
    noise = noise_in_steps / factors
    turn = np.linalg.eigh(noise.T @ noise)[1].T[::-1]
    turned = turn @ (axes * factors[:, None])
    return turned / np.maximum(np.abs(turned / longest).max(axis=1, keepdims=True), 1), factors
