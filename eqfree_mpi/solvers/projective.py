"""Coarse projective integration: short bursts give the rate of change, and a step goes further.

A first burst lets the fast modes die, a second measures the rate, and the projection follows
(Gear and Kevrekidis, 2003). "euler" is of first order in the step, and "rk2" of second.
"""

from collections.abc import Callable, Sequence

from eqfree_mpi.protocol import Array

#: burst(state, length) evolves a state; combine(states, weights) makes a valid state of an
#: affine combination.
Burst = Callable[[Array, float], Array]
Combine = Callable[[Sequence[Array], Sequence[float]], Array]

ORDERS = {"euler": 1, "rk2": 2}
#: The length of the projection, in bursts. Coagulation has no gap between slow and fast modes,
#: and a longer one would amplify those in between.
AHEAD = 1.0
BURSTS_IN_A_STEP = 2 + AHEAD
#: The variance of a step over that of one burst.
NOISE_GAIN = 1 + (1 + AHEAD) ** 2


def advance(state: Array, step: float, method: str, burst: Burst, combine: Combine) -> Array:
    """The state after `step`. With no method, one burst covers it all."""
    if not method:
        return burst(state, step)

    def two_bursts(start: Array) -> list[Array]:
        settled = burst(start, step / BURSTS_IN_A_STEP)
        return [burst(settled, step / BURSTS_IN_A_STEP), settled]

    here = two_bursts(state)
    predicted = combine(here, [1 + AHEAD, -AHEAD])
    if method == "euler":
        return predicted
    # The two rates, interpolated to the middle of the projection.
    later = AHEAD * (1 + AHEAD) / (2 * BURSTS_IN_A_STEP)
    weights = [1 + AHEAD - later, later - AHEAD, later, -later]
    return combine(here + two_bursts(predicted), weights)
