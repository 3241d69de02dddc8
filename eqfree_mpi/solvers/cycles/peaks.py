"""Where a cycle may go beyond the states that are known of it."""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array

#: The spline is searched at so many places in each gap, which finds its extremes to a thousandth.
REFINEMENT = 16
#: A new state leaves this share of the spline's miss as doubt. A smooth cycle would leave a
#: sixteenth, and a corner a half. At least its square of the earlier doubt stays, as a spline may
#: hit by chance.
DOUBT_LEFT = 0.25


class SampledCycle(NamedTuple):
    """States at rising phases, of which the last is a whole period. A *gap* ends at each."""

    phases: Array
    states: Array
    #: On (gap, component): how far a spline through the states may be off.
    doubts: Array
    #: One standard error of a state.
    noise: float

    @classmethod
    def of(cls, phases: Array, states: Array, noise: float) -> "SampledCycle":
        """Until it is tested, the spline may be off by as much as the states change nearby."""
        changes = np.abs(states - np.roll(states, 1, axis=0)) - 2 * noise
        nearby = np.max([np.roll(changes, side, axis=0) for side in (-1, 0, 1)], axis=0)
        return cls(phases, states, nearby.clip(0), noise)

    def shortfalls(self) -> tuple[Array, Array]:
        """On (least or greatest, gap, component): how far the cycle may go beyond the states; and
        the phase that would tell most of that."""
        widths, shares = np.diff(self.phases, prepend=0), np.arange(REFINEMENT + 1) / REFINEMENT
        values = self._spline()(self.phases[:, None] - np.outer(widths, shares))
        beyond = np.array([self.states.min(axis=0) - values, values - self.states.max(axis=0)])
        excess, peaks = beyond.max(axis=2), shares[beyond.argmax(axis=2)]
        places = np.where(excess > self.doubts, peaks, 0.5)
        return excess + self.doubts, self.phases[:, None] - widths[:, None] * places

    def wanted(self, allowed: float) -> Array:
        """One new phase in each gap where the cycle may go further than this beyond the states."""
        shortfalls, phases = (np.hstack(list(each)) for each in self.shortfalls())
        gaps = np.flatnonzero(shortfalls.max(axis=1) > allowed)
        return np.setdiff1d(phases[gaps, shortfalls[gaps].argmax(axis=1)], self.phases)

    def with_states(self, phases: Array, states: Array) -> "SampledCycle":
        """Each lies in a gap of its own."""
        gaps, doubts = self.phases.searchsorted(phases), self.doubts.copy()
        misses = np.abs(states - self._spline()(phases)) - 2 * self.noise
        doubts[gaps] = DOUBT_LEFT * np.maximum(misses, DOUBT_LEFT * doubts[gaps])
        parts = zip((self.phases, self.states, doubts), (phases, states, doubts[gaps]), strict=True)
        phases, states, doubts = (np.insert(old, gaps, new, axis=0) for old, new in parts)
        return SampledCycle(phases, states, doubts, self.noise)

    def _spline(self) -> "scipy.interpolate.CubicSpline":
        knots, closed = np.append(0, self.phases), np.vstack([self.states[-1], self.states])
        return scipy.interpolate.CubicSpline(knots, closed, 0, "periodic")
