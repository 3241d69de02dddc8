"""Coarse projective integration: short bursts give the rate of change, and a step goes further.

Bursts first let the fast modes die (Gear and Kevrekidis, 2003). They go on until the rate is steady
enough to be projected, which keeps a step stable without knowing those modes. If it never is, the
step is one of plain bursts. Times are in bursts.
"""

from typing import NamedTuple, Protocol

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.coarse_map import Task

#: In the length of a step.
ORDERS = {"euler": 1, "rk2": 2}
#: A growth counts if its pace at the start of a step is within this share of that over all of it.
EVEN = 0.7


class Burster(Protocol):
    #: The standard error of each component after the last burst.
    noise: Array

    def burst(self, state: Array, burst_time: float) -> Task[Array]: ...

    def admissible(self, state: Array) -> Array: ...


class Rate(NamedTuple):
    """After some bursts."""

    state: Array
    #: The change over the last of them, and its standard error.
    change: Array
    noise: Array
    #: What that change gained over the one before.
    gain: Array
    bursts: int
    steady: bool


class Stride(NamedTuple):
    """One step."""

    state: Array
    #: What the rate at its end would add to Euler's step, and the noise of the projection.
    correction: Array
    noise: Array
    #: The fastest exponential growth of a component's rate, over the whole step.
    growth: float
    #: The bursts that it took, and the most that one damping did.
    bursts: int
    damping: int


def advance(
    state: Array, length: int, method: str, slack: float, lane: Burster, judged: bool = False
) -> Task[Stride]:
    """Fast modes may move a projection by `slack`. Euler's correction is found only if `judged`."""
    first = yield from _damped(state, length, 0, slack, lane)
    ahead: float = length - first.bursts
    if not ahead:
        return Stride(first.state, 0 * state, 0 * state, 0.0, length, 0)
    predicted = lane.admissible(first.state + ahead * first.change)
    if method == "euler" and not judged:
        return Stride(predicted, 0 * state, ahead * first.noise, 0.0, first.bursts, first.bursts)
    second = yield from _damped(predicted, length, ahead, slack, lane)
    # The two rates, interpolated to the middle of the projection.
    later = ahead * (ahead + 1) / 2 / (ahead + second.bursts)
    correction = later * (second.change - first.change)
    end = lane.admissible(first.state + ahead * first.change + correction)
    return Stride(
        predicted if method == "euler" else end,
        correction if second.steady else np.full(len(state), np.inf),
        ahead * np.maximum(first.noise, second.noise),
        _growth(first, second, ahead),
        first.bursts + second.bursts,
        max(first.bursts, second.bursts),
    )


def _damped(state: Array, most: int, ahead: float, slack: float, lane: Burster) -> Task[Rate]:
    """Until the rate could be projected so far ahead; or by default, to the end of `most`."""
    change, variance = np.full(len(state), np.inf), np.zeros(len(state))
    # Noise alone seldom passes this in any component.
    doubt = 2 + np.sqrt(2 * np.log(len(state) + 1))
    for count in range(1, most + 1):
        after = yield from lane.burst(state, 1.0)
        gain, change, state = after - state - change, after - state, after
        variance += (lane.noise**2 - variance) / count
        unsteady = np.abs(gain) - doubt * np.sqrt(2 * variance)
        if steady := bool(unsteady.max() * max(ahead or most - count, 1) <= slack):
            break
    return Rate(state, change, np.sqrt(variance), gain, count, steady)


def _growth(first: Rate, second: Rate, ahead: float) -> float:
    """What is left of a fast mode changes a rate too, but not at one pace all through a step. And a
    rate that only rises from 0 grows more slowly at the step's end."""
    noise = 4 * np.hypot(first.noise, second.noise)
    clear = np.minimum(np.abs(first.change), np.abs(second.change)) > np.maximum(
        noise, 1e-14 * np.abs(first.state) + 1e-300
    )
    before, after, noise = first.change[clear], second.change[clear], noise[clear]
    across, doubt = after / before - 1, ahead * noise / np.abs(before)
    even = np.abs(ahead * first.gain[clear] / before - across) <= EVEN * across + doubt
    later = ahead * second.gain[clear] / after + doubt
    return float(np.max(np.minimum(across - doubt / ahead, later)[even], initial=0))
