"""How many bursts an audit chains, and when it has seen something."""

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.solvers.solver import CHECK_BURSTS

#: An audit has seen a difference at so many standard errors. Noise gives one in 370 audits.
SEEN = 3.0
#: Over a long burst no mode grows by more than this, or the map would be far from linear.
MAX_GROWTH = 4.0


def long_bursts(multipliers: ArrayLike) -> int:
    """As many as the unstable modes allow, and at least 2. A count is avoided after which a mode
    has come full circle, since that would hide a residual along it."""
    values = np.atleast_1d(multipliers)
    growth = np.log(np.abs(values).max(initial=1.001))
    most = int(np.clip(np.log(MAX_GROWTH) / growth, 2, CHECK_BURSTS))
    gains = np.abs(np.cumsum(np.vander(values, most + 1, increasing=True), axis=1))
    visible = (count for count in range(most, 1, -1) if np.all(gains[:, count - 1] > 0.5))
    return next(visible, most + 1)
