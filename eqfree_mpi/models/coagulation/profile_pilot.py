"""A small first run of weighted particles, to find where a profile lies and how fast it moves."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, RunError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.models.coagulation.weighted import Fineness, Simulator
from eqfree_mpi.models.coagulation.weighted_profile import (
    BEYOND,
    Design,
    drawn,
    grid_for,
    importance,
    summed,
)

PARTICLES, PILOT_TOL, SPACING = 2**14, 0.02, 0.125
#: The bursts that let the guess settle, and those that are averaged.
SETTLING, AVERAGED = 14, 10
#: A burst adds about this much to log s, over the distance of G's quartiles.
SHIFT = 0.55
#: The pilot resolves G between these log-odds. Beyond them it goes on as its ends do.
RESOLVED = 5.0
#: The share by which the pilot may misjudge the speed of a light tail's profile.
DOUBT = 0.01
#: All that is lifted lies within this of the profile's middle, in log s.
FARTHEST = 75.0


class Sketch(NamedTuple):
    """G, as rising log-odds at some sizes. Beyond them the lower end is a power law."""

    log_size: Array
    log_odds: Array
    rho: float

    def quantiles(self, levels: Array) -> Array:
        x, y = self.log_size, self.log_odds
        below, above = np.minimum(levels - y[0], 0), np.maximum(levels - y[-1], 0)
        inside = np.interp(levels, y, x) + below / self.slope
        if self.rho < 1:
            return inside + above / self.rho
        # A light tail falls exponentially in s.
        return inside + np.log1p(above * -np.expm1(np.interp(y[-1] - 2, y, x) - x[-1]) / 2)

    @property
    def slope(self) -> float:
        x, y = self.log_size, self.log_odds
        return float(1.5 / max(np.interp(y[0] + 1.5, y, x) - x[0], 0.05))

    def shares(self, log_size: Array) -> tuple[Array, Array]:
        levels = np.concatenate(
            [[-300], self.log_odds, self.log_odds[-1] + np.geomspace(0.3, 300, 40)]
        )
        odds = np.exp(np.interp(log_size, self.quantiles(levels), levels))
        return odds / (1 + odds), 1 / (1 + odds)


def design_for(law: Law, regime: Regime, tol: float) -> Design:
    simulator = Simulator(law, -FARTHEST, FARTHEST, Fineness.of(PILOT_TOL))
    if regime.is_linear and regime.is_fat:
        _, time, shift = _settled(law, simulator, regime._replace(rho=1.0))
        regime.check_below_critical(shift / time, DOUBT)
    sketch, time, shift = _settled(law, simulator, regime)
    # Nodes lie closest where G is steepest. A cubic errs as the fourth power of their spacing.
    spacing, depth = 0.36 * min(tol / 1e-3, 4) ** 0.25, np.log(10 / tol)
    top = np.log(300 / tol)
    if regime.is_fat:
        top = min(np.log(30 / tol) / regime.approach, FARTHEST) * regime.rho
    ends = np.arcsinh(np.array([-depth, top]) / 2.5)
    levels = 2.5 * np.sinh(np.linspace(ends[0], ends[1], int(np.ptp(ends) * 2.5 / spacing) + 2))
    nodes = sketch.quantiles(levels)
    low = _lowest(regime, sketch, tol)
    if low < -1.25 * FARTHEST:
        raise InputError(
            "this profile is too wide for the particles at this tolerance; loosen it, or take the "
            "sectional scheme"
        )
    grid = grid_for(regime, nodes)
    return Design(
        time,
        shift,
        nodes[0] if grid.lower_floor else min(low, nodes[0]),
        nodes,
        grid.encode(*sketch.shares(nodes)),
    )


def _lowest(regime: Regime, sketch: Sketch, tol: float) -> float:
    """Under a kernel that gels, the smallest particles count for more than their share of G."""
    low = float(sketch.quantiles(np.log([tol / 50]))[0])
    return low * regime.dust_factor(sketch.slope)


def _settled(law: Law, simulator: Simulator, regime: Regime) -> tuple[Sketch, float, float]:
    """By plain renormalization: the profile, a burst's time, and what that adds to log s."""
    levels = np.linspace(-RESOLVED, RESOLVED, 31)
    first = levels / regime.rho if regime.is_fat else np.log(np.logaddexp(0, levels))
    sketch, kept = Sketch(first, levels, regime.rho), []
    time = 0.2 / float(law(np.ones(1), np.array([0.3, 3])).mean())
    for key in range(8 * (SETTLING + AVERAGED)):
        quartiles = sketch.quantiles(np.array([-1.1, 1.1]))
        aim = min(SHIFT * float(np.ptp(quartiles)), 8.0)
        top = sketch.quantiles(np.array([2 * RESOLVED]))[0] + regime.is_fat * (aim + BEYOND)
        low = max(_lowest(regime, sketch, PILOT_TOL), -FARTHEST)
        x = np.arange(low, min(top, FARTHEST - aim - 2), SPACING)
        lifted = drawn(
            regime,
            simulator,
            x,
            *sketch.shares(x),
            importance(regime, simulator, sketch.shares, aim),
        )
        edges, keys = np.arange(low, x[-1] + 2 * aim, SPACING), np.array([key], np.uint64)
        sums = simulator.burst(lifted.population, time, edges, regime.power, PARTICLES, keys)[0]
        cdf, tail, _ = summed(sums, lifted.excess)
        if not tail[-1] < 1e-2:
            time /= 2
            continue
        odds = np.log(np.maximum(cdf, 1e-30) / np.maximum(tail, 1e-30))
        quantiles = np.maximum.accumulate(np.interp(levels, odds, edges)) + 1e-6 * levels
        shift = regime.shift(Sketch(quantiles, levels, regime.rho).shares)
        if shift < 2 * aim:
            sketch = Sketch(quantiles - shift, levels, regime.rho)
            kept.append((time, shift, *sketch.log_size))
        if len(kept) == SETTLING + AVERAGED:
            time, shift, *quantiles = np.mean(kept[SETTLING:], axis=0)
            return Sketch(np.array(quantiles), levels, regime.rho), time, shift
        if len(kept) < SETTLING or shift >= 2 * aim:
            time *= np.clip(aim / max(shift, 1e-9), 0.25, 3) ** (0.5 if regime.gels else 0.7)
    raise RunError("the first bursts of weighted particles did not settle to a profile")
