"""Order parameters that are a modulus, such as Kuramoto's |r|.

Noise keeps the mean of a modulus above 0. Below its threshold it therefore rests on a *noise
floor*, about as high as the noise σ of one run, and the threshold itself is rounded off: the branch
never meets the edge, and no multiplier passes 1. The threshold is instead extrapolated from the
ordered part of the branch. There the mean of a modulus r is too large by about σ²/2r (Rice's
distribution).
"""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.solvers.continuation.points import Point, upward
from eqfree_mpi.solvers.continuation.progress import FIRST_STEP
from eqfree_mpi.solvers.newton.finder import RootFinder
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.state import RootState

#: A component is on the floor below this many times the noise of one run.
FLOOR_HEIGHT = 5.0
#: So is one that the floor lifts by more than this share, as the first-order correction then fails.
MAX_LIFT_SHARE = 0.12
#: The ordered branch is sought at this share of `scale`. Lower down the corrector is nearly
#: singular.
ORDERED_HEIGHT = 0.25
#: The floor is left where a burst keeps this share of a start above it.
MIN_CRITICAL_GAIN = 0.95
#: At 0, the modulus of up to six Gaussian numbers has a mean of 1.3 to 3.4 standard deviations.
MEAN_OVER_SPREAD = 1.0, 4.0
#: The test for a modulus starts from these heights, in units of the floor.
TEST_HEIGHTS = np.array([0, 0.5, 4])
#: The runs at each height. The larger sample is taken only if the smaller is inconclusive.
TEST_RUNS = (96, 768)
#: An inconclusive test is repeated nearer to the threshold, up to so many in all.
MAX_TESTS = 3


def floor_lift(point: Point, component: int) -> tuple[float, float]:
    """By how much the floor raises this component at a fixed parameter, and the standard error.

    The formula is for the modulus of two numbers. For one the truth is 0, and for three it is twice
    as much, each of which is two errors off.
    """
    index = point.critical
    gap, gap_error = 1 - point.multipliers[index].real, point.spectrum.errors[index]
    gap = np.copysign(max(abs(gap), gap_error, 1e-9), gap)
    lift = point.run_noise[component] ** 2 / (2 * max(point.position[component], 1e-9) * gap)
    return float(lift), float(abs(lift) * np.hypot(0.5, gap_error / gap))


def on_floor(point: Point, component: int) -> bool:
    height, noise = point.position[component], point.run_noise[component]
    lifted = abs(floor_lift(point, component)[0]) > MAX_LIFT_SHARE * height
    return bool(noise and height >= 0 and (height < FLOOR_HEIGHT * noise or lifted))


def critical_component(point: Point) -> int:
    """The one that the mode nearest to neutral changes most."""
    return int(np.abs(point.mode[SOLUTION]).argmax())


def ordered_guess(last: Point, component: int) -> Array:
    """A position on the ordered branch, from the last point before its threshold."""
    guess = last.position + FIRST_STEP * np.sign(last.tangent[PARAMETER]) * upward(
        len(last.position)
    )
    guess[component] = max(ORDERED_HEIGHT, 3 * FLOOR_HEIGHT * last.run_noise[component])
    return np.asarray(guess)


def loses_stability(
    finder: RootFinder[RootState], last: Point, anchor: Array, component: int
) -> bool:
    """Whether, on the way to the anchor's parameter, a start above the floor all but ceases to
    decay. The corrector would then be nearly singular, or find no point."""
    height, residuals = FLOOR_HEIGHT * last.run_noise[component], finder.residuals
    starts = np.array([last.position, last.position])
    starts[:, component], starts[1, PARAMETER] = height, anchor[PARAMETER]
    samples = np.array(residuals.samples(list(starts), finder.sample_plan(TEST_RUNS[0])))[:, 0]
    here, there = (
        1 + (residuals.offset(samples) - residuals.residual(samples))[:, component] / height
    )
    return bool(there > max(here, MIN_CRITICAL_GAIN))


def has_edge_at_zero(finder: RootFinder[RootState], position: Array, component: int) -> bool:
    below = position.copy()
    below[component] = -1e-3
    return bool(finder.residuals.admissible(below)[component] >= 0)


def is_modulus(finder: RootFinder[RootState], position: Array, component: int) -> bool | None:
    """Whether a burst from 0 ends about one noise above it, and hardly responds to a small start.

    A modulus responds as √(floor² + start²). A rare species also has a floor, but responds
    linearly. The answer is None if the noise hides which it is.
    """
    residuals, up = finder.residuals, np.eye(1, len(position), component)[0]
    if not has_edge_at_zero(finder, position, component):
        return False

    def images(heights: Array, runs: int) -> Array:
        starts = [position + (height - position[component]) * up for height in heights]
        samples = np.array(residuals.samples(starts, finder.sample_plan(runs)))
        rows = (residuals.offset(samples) - residuals.residual(samples))[..., component]
        rows[:, 0] += heights
        return np.asarray(rows)

    ((floor, *noise),) = images(TEST_HEIGHTS[:1], TEST_RUNS[0])
    least, most = np.linalg.norm(noise) * np.sqrt(TEST_RUNS[0]) * np.array(MEAN_OVER_SPREAD)
    if not least < floor < most:
        return False
    for runs in TEST_RUNS:
        heights = floor * TEST_HEIGHTS
        inner, outer = np.diff(images(heights, runs), axis=0) / np.diff(heights)[:, None]
        bend, *noise = outer - 1.5 * inner
        if abs(bend) > SEEN * np.linalg.norm(noise):
            return bool(bend > 0)
    return None
