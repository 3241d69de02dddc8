"""The slow mode for ρ just below 1: the amplitude A of the tail, where 1 − F = A s^(−ρ).

It relaxes by only (1 − ρ) τ in a burst. But while A is small, F and the drift of log A are both
linear in A: for A from 0.01 to 0.08, a unit of drift makes the same error to 10%.
"""

import numpy as np
import scipy

from eqfree_mpi.model import Array

#: From this exponent up to 1, a tail counts as faint once its amplitude is below FAINT.
FAINT_TAIL_RHO, FAINT = 0.985, 0.1
#: A guess has at least the first amplitude, so that the mode is measured on the way down. Below the
#: second, too few shocks lie between the core and the tail for a difference.
FIRST_AMPLITUDE, LEAST_AMPLITUDE = 0.04, 0.01
#: The share of the tail that is left at least: by a step, and in an answer.
LEFT_BY_STEP, LEFT_IN_ANSWER = 0.25, 0.01


class FaintTail:
    """A `FaintMode`, of a state that is the log-odds of F followed by log β."""

    def __init__(self, state: Array, amplitude: float) -> None:
        self._state, self._amplitude, self._cdf = state, amplitude, scipy.special.expit(state[:-1])
        self.slopes = np.append(self._cdf * scipy.special.expit(-state[:-1]), 1.0)

    def moved(self, move: Array) -> Array:
        factors = [1 + (1 - self._cdf) * move[:-1], 1 - self._cdf * move[:-1]]
        below, above = np.maximum(factors, LEFT_IN_ANSWER)
        return self._state + np.append(np.log(below / above), move[-1])

    def share(self, move: Array) -> float:
        left = np.clip(LEAST_AMPLITUDE / self._amplitude, LEFT_BY_STEP, 1)
        return float(min((1 - left) / move[-2], 1)) if move[-2] > 0 else 1.0
