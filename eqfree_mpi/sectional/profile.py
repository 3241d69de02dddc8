"""A self-similar profile to a tolerance. Each grid is finer and wider than the one before."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.sectional.frame import Frame

FIRST_STEP, REFINEMENT, MOST_PIVOTS = 0.45, 1.3, 1600
#: The share of G below the first grid that counts, over the tolerance; and its fall to the next.
FAINT, FAINTER = 0.3, 6.0
#: The grid stays within this of the profile's middle, in log s.
FARTHEST = 220.0


class Shape(NamedTuple):
    log_size: Array
    #: By the power of s: the distributions that the profile has, and their errors.
    cdfs: dict[int, Array]
    errors: dict[int, Array]
    #: β, and the geometric standard deviation of the diameters, with their errors.
    figures: Array
    figure_errors: Array
    bound: float
    trouble: str
    #: For each grid: its unknowns, its implicit steps and its bound.
    grids: list[tuple[int, int, float]]


def self_similar_shape(
    kernel: Law, regime: Regime, tol: float, pause: Callable[[], None] = lambda: None
) -> Shape:
    if regime.is_linear and regime.is_fat:
        light = self_similar_shape(kernel, regime._replace(rho=1.0), 1e-3, pause)
        regime.check_below_critical(1 / light.figures[0], 1e-3)
    frame, faint = _first(kernel, regime, pause), FAINT * tol
    grids, last = [(len(frame.x), frame.strides, np.inf)], 0.0
    while True:
        coarse, step = frame, frame.pivots.step / REFINEMENT
        low, high = _span(coarse, faint)
        frame = Frame(kernel, regime, max(low, -FARTHEST), min(high, FARTHEST), step)
        is_steady = frame.relax(_continued(coarse), pause)
        shape = _compared(frame, coarse, tol)
        if not kernel.is_smooth:
            # At a kink or a jump the order is low, and two grids can agree by chance.
            factor, last = max(3.5, last / shape.bound), shape.bound
            errors = {power: factor * error for power, error in shape.errors.items()}
            shape = shape._replace(
                errors=errors, figure_errors=factor * shape.figure_errors, bound=factor * last
            )
        grids.append((len(frame.x), frame.strides, shape.bound))
        if not is_steady:
            trouble = "no steady profile was found; this kernel may have none that attracts"
            return shape._replace(bound=np.inf, trouble=trouble, grids=grids)
        if shape.bound <= tol and len(grids) > 2 and step < regime.narrowest / 3:
            return shape._replace(grids=grids)
        if REFINEMENT * len(frame.x) > MOST_PIVOTS:
            trouble = "the profile is wider or sharper than the largest grid"
            return shape._replace(trouble=trouble, grids=grids)
        faint = max(faint / FAINTER, tol / 1000)


def _first(kernel: Law, regime: Regime, pause: Callable[[], None]) -> Frame:
    """Only a guess for the next grid, so it need not have settled."""
    rho = regime.rho

    def guess(x: Array) -> Array:
        if regime.is_fat:
            return rho / (2 * np.cosh(rho * x / 2)) ** 2
        width = 1 + (regime.power > 0)
        return np.exp((x - 0.4 * width) / width - np.exp((x - 0.4 * width) / width))

    low, high = (
        (-8 / rho, 7 / regime.approach) if regime.is_fat else (-20, 9) if regime.power else (-9, 5)
    )
    step = min(FIRST_STEP, max(regime.narrowest / 3, (high - low) / MOST_PIVOTS * 2))
    frame = Frame(kernel, regime, max(low, -FARTHEST), min(high, FARTHEST), step)
    frame.relax(guess, pause)
    return frame


def _slope(frame: Frame) -> float:
    """Of log u against log s, just above the grid's lower end."""
    first, second = np.abs(frame.amounts[[8, 14]]) + 1e-300
    return float(np.clip(np.log(second / first) / (6 * frame.pivots.step), 0.03, 3))


def _continued(frame: Frame) -> Callable[[Array], Array]:
    def density(x: Array) -> Array:
        inside = np.interp(x, frame.x[8:], frame.amounts[8:] / frame.pivots.step)
        below, above = np.minimum(x - frame.x[8], 0), np.maximum(x - frame.x[-1], 0)
        return inside * np.exp(_slope(frame) * below - frame.regime.rho * above)

    return density


def _span(frame: Frame, faint: float) -> tuple[float, float]:
    """The log s between which all but the share `faint` of the profile's effects lie."""
    regime, x, slope = frame.regime, frame.x, _slope(frame)
    shares = np.cumsum(np.abs(frame.amounts[8:])) + abs(frame.amounts[8]) / (
        slope * frame.pivots.step
    )
    low = x[8:][np.argmax(shares > faint)] - max(np.log(shares[0] / faint + 1e-300), 0) / slope
    low = low * regime.dust_factor(slope) - 2
    if regime.is_fat:
        return low, float(x[np.argmax(shares > 0.5)] + 3 - np.log(faint) / regime.approach)
    return low, float(x[8:][np.argmax(shares > 0.99)] + 2.5 + np.log(np.log(1 / faint)) / 2)


def _below(frame: Frame, power: int, log_size: Array) -> Array:
    amounts = frame.amounts * frame.pivots.size ** (power - frame.regime.power)
    total = 1 if power == frame.regime.power else amounts.sum()
    return frame.pivots.below(amounts, log_size) / total


def _pinned(frame: Frame) -> tuple[float, Array]:
    """The log s that becomes the unit of size, and the figures."""
    regime, amounts, x = frame.regime, frame.amounts, frame.x

    def distribution(log_size: Array) -> tuple[Array, Array]:
        cdf = _below(frame, regime.power, log_size)
        return cdf, 1 - cdf

    is_plain = not (regime.power or regime.is_fat)
    shift = np.log(amounts @ frame.pivots.size) if is_plain else regime.shift(distribution)
    variance = np.nan if regime.power else float(np.abs(amounts) @ (x - amounts @ x) ** 2)
    return shift, np.array(
        [regime.beta(frame.speed, frame.gain), np.exp(np.sqrt(min(variance, 1e6)) / 3)]
    )


def _compared(frame: Frame, coarse: Frame, tol: float) -> Shape:
    regime, (shift, figures), (other, earlier) = frame.regime, _pinned(frame), _pinned(coarse)
    spacing = min(1.5 * np.sqrt(tol), 0.05) / regime.rho
    x = np.arange(frame.x[0], frame.x[-7], max(spacing, np.ptp(frame.x) / 20000)) - shift
    cdfs, errors = {}, {}
    for power in (regime.power,) if regime.power or regime.is_fat else (0, 1):
        cdf = _below(frame, power, x + shift)
        errors[power] = np.abs(cdf - _below(coarse, power, x + other)) + tol / 50
        cdfs[power] = np.maximum.accumulate(cdf.clip(0, 1))
    gaps = np.abs(figures - earlier) + tol / 50 * figures
    # What lies below the grid is missed by both, if it has reached its limit.
    missed = abs(frame.amounts[0]) / (_slope(frame) * frame.pivots.step)
    missed += regime.is_fat * np.exp(-regime.approach * (frame.x[-1] - shift))
    bound = max(*(each.max() for each in errors.values()), gaps[0] / max(figures[0], 1)) + missed
    return Shape(x, cdfs, errors, figures, gaps, float(bound), "", [])
