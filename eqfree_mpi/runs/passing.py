"""The time at which a share crosses a level, and the crossings that the reported times miss."""

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.polyline import interpolation_error

BRIEF_CROSSING = (
    "the share may cross the level briefly, at the time {:.6g}, between two reported times; add "
    "that time, end sooner, or use --scheme sectional if you have not"
)


def first_crossing(times: Array, share: Array, level: float) -> Array | None:
    """The two times between which it lies."""
    crossings = np.flatnonzero(np.diff(share >= level))
    return times[crossings[0] : crossings[0] + 2] if len(crossings) else None


def missed_crossing(times: Array, share: Array, level: float, reported: Array) -> Array | None:
    """The same, if the share is back on its first side by the next of the reported times."""
    if (pair := first_crossing(times, share, level)) is None:
        return None
    later = np.interp(
        reported[min(reported.searchsorted(pair[1]), len(reported) - 1)], times, share
    )
    return pair if (later >= level) == (share[0] >= level) else None


def near_miss(
    times: Array, share: Array, level: float, reported: Array, noise: float
) -> float | None:
    """The first peak before any crossing at which a rough share, with this noise, leaves its
    values at the reported times to either side, and comes near to the level."""
    gaps = (level - share) * np.sign(level - share[0])
    seen, after = np.interp(reported, times, gaps), reported.searchsorted(times)
    beside = np.minimum(seen[(after - 1).clip(0)], seen[after.clip(0, len(seen) - 1)])
    is_before = np.minimum.accumulate(beside) > 0
    if not (is_near := is_before & (gaps < beside - noise) & (gaps < 3 * noise)).any():
        return None
    is_near &= after == after[is_near][0]
    return float(times[is_near][gaps[is_near].argmin()])


def brief_episode(breaks: Array, reported: Array) -> float | None:
    """The end of the first episode that lies wholly between two reported times. `breaks` are the
    times at which a rate turns or jumps."""
    apart = 1e-6 * reported[-1]
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > apart]
    breaks = breaks[np.abs(breaks[:, None] - reported).min(axis=1) > apart]
    ends = breaks[1:][np.diff(reported.searchsorted(breaks)) == 0]
    return float(ends[0]) if len(ends) else None


def passing(times: Array, share: Array, error: Array, level: float) -> tuple[float, float]:
    """The first time at which the share crosses the level, and its error. NaN if it never does."""
    times, share, error = (each[np.isfinite(share)] for each in (times, share, error))
    crossings = np.flatnonzero(np.diff(share >= level))
    if not len(crossings):
        return np.nan, np.nan
    pair = slice(crossings[0], crossings[0] + 2)
    slope = np.diff(share[pair])[0] / np.diff(times[pair])[0]
    straight = times[pair][0] + (level - share[pair][0]) / slope
    roots = scipy.interpolate.PchipInterpolator(times, share).solve(level, extrapolate=False)
    time = float(roots[np.nanargmin(np.abs(roots - straight))])
    doubt = max(interpolation_error(times, share, time) / abs(slope), abs(time - straight))
    doubt = min(doubt, np.abs(times[pair] - time).max())
    return time, float(doubt + error[pair].max() / abs(slope))
