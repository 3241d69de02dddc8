"""Coarse projective integration: a short burst gives the rate of change, and a step goes further.

The error of a step of length H with bursts of a fixed share of it is of first order in H for
"euler", and of second order for "rk2".
"""

from collections.abc import Callable, Sequence

from eqfree_mpi.protocol import Array

#: burst(state, length) evolves a state; combine(states, weights) makes a valid state of an
#: affine combination.
Burst = Callable[[Array, float], Array]
Combine = Callable[[Sequence[Array], Sequence[float]], Array]

ORDERS = {"euler": 1, "rk2": 2}
#: A step is this many times its burst. The burst's noise grows by the same factor.
REACH = 2.5


def advance(state: Array, step: float, method: str, burst: Burst, combine: Combine) -> Array:
    """The state after `step`. With no method, the burst covers the whole step."""
    if not method:
        return burst(state, step)
    evolved = burst(state, step / REACH)
    ahead = REACH - 1
    predicted = combine([state, evolved], [-ahead, 1 + ahead])
    if method == "euler":
        return predicted
    # The two bursts' midpoints lie evenly about that of the projection, so their rates weigh alike.
    again = burst(predicted, step / REACH)
    half = ahead / 2
    return combine([state, evolved, predicted, again], [-half, 1 + half, -half, half])
