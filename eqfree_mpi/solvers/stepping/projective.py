"""Coarse projective integration: short bursts give the rate of change, and a step goes further.

A first burst lets the fast modes die, a second measures the rate, and the projection follows
(Gear and Kevrekidis, 2003). "euler" is of first order in the step, and "rk2" of second.
"""

from collections.abc import Callable, Sequence

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.coarse_map import Task

#: burst(state, length) evolves a state; combine(states, weights) makes a valid state of an
#: affine combination.
Burst = Callable[[Array, float], Task[Array]]
Combine = Callable[[Sequence[Array], Sequence[float]], Array]

#: In one step, of plain bursts too.
BURSTS = {"": 1, "euler": 2, "rk2": 4}
ORDERS = {"euler": 1, "rk2": 2}
#: A step is this many bursts long, two of them run, until the bursts have the length 1. Beyond
#: that the projection grows, which takes a model with a gap between its slow and fast modes.
#: Coagulation has none, and its steps stay short.
FEWEST_BURSTS = 3.0


def noise_gain(step: float) -> float:
    """The variance of a step over that of one burst."""
    return 1 + (max(step, FEWEST_BURSTS) - 1) ** 2


def advance(state: Array, step: float, method: str, burst: Burst, combine: Combine) -> Task[Array]:
    """The state after `step`. With no method, one burst covers it all."""
    if not method:
        return (yield from burst(state, step))
    bursts = max(step, FEWEST_BURSTS)
    ahead = bursts - 2

    def two_bursts(start: Array) -> Task[list[Array]]:
        settled = yield from burst(start, step / bursts)
        return [(yield from burst(settled, step / bursts)), settled]

    here = yield from two_bursts(state)
    predicted = combine(here, [1 + ahead, -ahead])
    if method == "euler":
        return predicted
    # The two rates, interpolated to the middle of the projection.
    later = ahead * (1 + ahead) / (2 * bursts)
    weights = [1 + ahead - later, later - ahead, later, -later]
    return combine(here + (yield from two_bursts(predicted)), weights)
