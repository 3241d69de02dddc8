"""The first projective run, which finds the steps that the others take; or that none would pay."""

import logging
from statistics import fmean

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.stepping.progress import SteppingProgress
from eqfree_mpi.solvers.stepping.projective import ORDERS, Stride

log = logging.getLogger(__name__)

#: The others take the pilot's steps and also halves of them, for three times its cost. So it gives
#: up once it has taken this share of the bursts that a plain run would.
BUDGET = 1 / 6
FIRST_STEP, SHORTEST_STEP = 24, 8
#: Euler's error in a step, at first, in tolerances. For Euler's own steps that is also in
#: proportion to the change. At half the step, a relaxation then errs by a third of the tolerance.
LOOSENESS = {"euler": 1.5, "rk2": 8.0}
#: Fast modes may add this share of that. Neither it nor the noise of a projection is to pass this
#: share of `scale`, beyond which they may not decay as in a linear system.
SLACK, LINEAR = 0.25, 0.1
#: However small a mode is, a step follows it for only so many e-folds of growth.
GROWTH = {"euler": 0.15, "rk2": 0.6}
#: A step is at most this share of the run.
LONGEST_SHARE = 1 / 12
#: The bursts before a time that is reported, until a damping has been seen.
FIRST_DAMPING = 4


def start(progress: SteppingProgress, looseness: float, span: float) -> None:
    """Begin anew, with nothing known of the steps."""
    progress.looseness, progress.piloting, progress.pilot_bursts = looseness, True, 0
    progress.step, progress.damping = float(FIRST_STEP), FIRST_DAMPING
    _forget_replicas(progress)
    if BUDGET * span < SHORTEST_STEP:
        give_up(progress, "the run is too short")


def goes_on(progress: SteppingProgress, span: float) -> bool:
    """Whether it is within its budget. If not, it gives up."""
    if over := progress.pilot_bursts > BUDGET * span:
        give_up(progress, "the steps would have to be short")
    return not over


def give_up(progress: SteppingProgress, why: str) -> None:
    log.info("projective steps would not pay, as %s; plain bursts are used", why)
    progress.record("plain bursts", np.nan)
    progress.plain, progress.piloting, progress.pilot_bursts, progress.step = True, False, 0, 1.0
    progress.replica_cost = 0.0
    _forget_replicas(progress)


def _forget_replicas(progress: SteppingProgress) -> None:
    progress.strides = progress.finished = progress.outputs = progress.offset = np.zeros(0)
    progress.position, progress.effort = 0, 1.0


def slack(progress: SteppingProgress, method: str, tol: float) -> float:
    return SLACK * _allowed(progress, method, tol, 0.0)


def _allowed(progress: SteppingProgress, method: str, tol: float, change: float) -> float:
    share = max(2 * change, 10 * tol) if method == "euler" else 1.0
    return min(progress.looseness * tol * share, LINEAR)


def next_stride(progress: SteppingProgress, times: Array) -> tuple[float, bool]:
    """Its length, and whether it ends at a time that is reported. Such a one is of plain bursts,
    which damp what the last projection stirred up."""
    strides = progress.strides.reshape(-1, 2)
    left = times[int(strides[:, 1].sum())] - strides[:, 0].sum()
    room = left - progress.damping
    if room < SHORTEST_STEP:
        return max(float(left), 0.0), True
    step = min(progress.step, max(LONGEST_SHARE * times[-1], SHORTEST_STEP))
    # Even, so that its halves are whole bursts too.
    return float(max(room / np.ceil(room / step) // 2 * 2, SHORTEST_STEP)), False


def accepts(
    progress: SteppingProgress,
    before: Array,
    strides: list[Stride],
    length: float,
    method: str,
    tol: float,
) -> bool:
    """Whether the lanes' step is good enough. This also sets the length of the next."""
    progress.pilot_bursts += max(each.bursts for each in strides)
    noise = np.sqrt(np.mean([each.noise**2 for each in strides], axis=0))
    correction = np.abs(np.mean([each.correction for each in strides], axis=0))
    error = np.max(correction - 2 * noise / np.sqrt(len(strides)))
    change = np.abs(np.mean([each.state for each in strides], axis=0) - before.mean(axis=0))
    allowed, power = _allowed(progress, method, tol, change.max()), 1 / ORDERS[method]
    factor = min((allowed / max(error, 1e-300)) ** power, LINEAR / max(noise.max(), 1e-300))
    factor = min(factor, GROWTH[method] / (fmean(each.growth for each in strides) or 1e-9))
    progress.step = max(length * float(np.clip(0.95 * factor, 0.25, 2.5)), SHORTEST_STEP)
    progress.damping = max(max(each.damping for each in strides), 2) + 1
    # Steps this short soon use up the budget, unless they lead out of a transient.
    return bool(factor > 0.75 or (length <= SHORTEST_STEP and error <= allowed))
