"""A first guess at the small cycles beside a Hopf point, from the pair of modes that oscillates."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Loop
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.newton.linearisation import Linearisation
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.stencils import Differencer

#: A burst may hold whole turns, which do not show. So the rotation is measured over ever longer
#: runs, from a small part of a burst on, until it passes `MIN_ANGLE`.
BURSTS = 2.0 ** np.arange(-7, 13)
#: In radians. Noise would spoil a smaller angle, and twice a larger one could pass half a turn.
MIN_ANGLE = 0.8


def harmonic_loop(
    steady: Residuals, state: Array, size: float, segments: int, plan: Plan
) -> Loop | None:
    """About this state, with the amplitude `size` in its largest component. None if the two modes
    nearest to the unit circle do not rotate."""

    def measured(bursts: float, steps: Array) -> Linearisation:
        differencer = Differencer(steady.under(burst=bursts), state, np.ones(len(state)), plan)
        return differencer.linearise(differencer(steps * size / 2, points=2))

    def critical_plane(bursts: float) -> Array:
        whole = measured(bursts, np.eye(len(state)))
        values, mixes = whole.multipliers()
        pair = mixes[np.abs(np.abs(values) - 1).argsort()[:2]] @ whole.moves
        return np.asarray(np.linalg.svd(np.vstack([pair.real, pair.imag]))[2][:2])

    plane = critical_plane(1.0)
    for bursts in BURSTS:
        values = measured(bursts, plane).multipliers()[0]
        if len(values) == 2 and values[0].imag and np.angle(values[0]) > MIN_ANGLE:
            break
    else:
        return None
    # Over a longer run the other modes have decayed further, so they mix less with the pair.
    linear = measured(bursts, critical_plane(bursts) if bursts > 1 else plane)
    values, mixes = linear.multipliers()
    if not values[0].imag:
        return None
    turning = np.exp(2j * np.pi * np.arange(segments) / segments)[:, None] * mixes[0]
    turning *= size / np.abs(mixes[0] @ linear.shifts).max()
    moves, shifts = turning @ linear.moves, turning @ linear.shifts
    period = float(2 * np.pi * bursts / np.angle(values[0]))
    return Loop(period, state + moves.real, state + shifts.real, -shifts.imag)
