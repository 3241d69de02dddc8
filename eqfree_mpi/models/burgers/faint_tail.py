"""The slow mode for ρ just below 1: the amplitude A of the tail, where 1 − F = A s^(−ρ).

It relaxes by only (1 − ρ) τ in a burst. But while A is small, F and the drift of log A are both
linear in A: for A from 0.01 to 0.08, a unit of drift makes the same error to 10%.
"""

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Layout

#: From this exponent up to 1, a tail counts as faint once its amplitude is below FAINT.
FAINT_TAIL_RHO, FAINT = 0.985, 0.1
#: A guess has at least the first amplitude, so that the mode is measured on the way down. Below the
#: second, too few shocks lie between the core and the tail for a difference.
FIRST_AMPLITUDE, LEAST_AMPLITUDE = 0.04, 0.01
#: The share of the tail that is left at least: by a step, and in an answer.
LEFT_BY_STEP, LEFT_IN_ANSWER = 0.25, 0.01


class FaintTail:
    """A `FaintMode`, of a state whose parts are `log_odds` of F and `log_beta`."""

    def __init__(self, layout: Layout, state: Array, amplitude: float) -> None:
        self._layout, self._state, self._amplitude = layout, state, amplitude
        log_odds = state[layout["log_odds"]]
        self._cdf = scipy.special.expit(log_odds)
        self.slopes = layout.join(log_odds=self._cdf * scipy.special.expit(-log_odds), log_beta=1)

    def moved(self, move: Array) -> Array:
        log_odds, log_beta = move[self._layout["log_odds"]], move[self._layout["log_beta"]]
        factors = [1 + (1 - self._cdf) * log_odds, 1 - self._cdf * log_odds]
        below, above = np.maximum(factors, LEFT_IN_ANSWER)
        return self._state + self._layout.join(log_odds=np.log(below / above), log_beta=log_beta)

    def share(self, move: Array) -> float:
        left = np.clip(LEAST_AMPLITUDE / self._amplitude, LEFT_BY_STEP, 1)
        at_last_node = move[self._layout["log_odds"]][-1]
        return float(min((1 - left) / at_last_node, 1)) if at_last_node > 0 else 1.0
