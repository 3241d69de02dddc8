"""The first projective run, which chooses the step sizes of all replicas, or gives up on them."""

import logging
from statistics import fmean

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.stepping.progress import Projection, SteppingProgress
from eqfree_mpi.solvers.stepping.projective import ORDERS, ProjectiveStep

log = logging.getLogger(__name__)

#: The pilot gives up once it has taken this share of the bursts of a plain run. Each replica takes
#: the pilot's steps and also their halves, for three times its cost, so more would save too little.
MAX_BURST_SHARE = 1 / 6
#: The first step size, in bursts. The control adapts it, so a poor value costs only a few steps.
FIRST_STEP = 24
#: In bursts. Most of a shorter step would go to damping the fast modes, with little to project.
MIN_STEP = 8
#: The local error of Euler's method that a step may have at first, in units of the tolerance. For
#: "euler" it is also in proportion to the step's change. At half the step size, an exponential
#: relaxation then errs by a third of the tolerance.
FIRST_LOCAL_TOL = {"euler": 1.5, "rk2": 8.0}
#: The share of the local error that undamped fast modes may add. A smaller share takes more damping
#: bursts, and a larger one lets the projection amplify those modes.
MAX_FAST_MODE_SHARE = 0.25
#: Neither the local error nor the noise of a projection may pass this share of the model's `scale`.
#: Larger perturbations may not decay as they would in a linear system.
MAX_LINEAR_ERROR = 0.1
#: The e-folds that a mode may grow by in one step. The control of the local error overlooks a mode
#: that is still small, although the mode's relative error lasts as it grows.
MAX_GROWTH = {"euler": 0.15, "rk2": 0.6}
#: A step is at most this share of the run, as Richardson's estimate needs steps that are small.
MAX_STEP_SHARE = 1 / 12
#: The plain bursts before a reported time, until a step has shown how many the fast modes need.
FIRST_DAMPING_BURSTS = 4


def start(progress: SteppingProgress, local_tol: float, span: float) -> None:
    """Begin anew, with nothing known of the steps."""
    progress.local_tol, progress.projection, progress.pilot_bursts = local_tol, Projection.PILOT, 0
    progress.step, progress.damping = float(FIRST_STEP), FIRST_DAMPING_BURSTS
    _forget_replicas(progress)
    if MAX_BURST_SHARE * span < MIN_STEP:
        give_up(progress, "the run is too short")


def within_budget(progress: SteppingProgress, span: float) -> bool:
    """Whether the pilot is within its budget for a run of this span. If not, it gives up."""
    if over := progress.pilot_bursts > MAX_BURST_SHARE * span:
        give_up(progress, "the steps would have to be short")
    return not over


def give_up(progress: SteppingProgress, why: str) -> None:
    log.info("projective steps would not pay, as %s; plain bursts are used", why)
    progress.record("plain bursts", np.nan)
    progress.projection, progress.pilot_bursts, progress.step = Projection.ABANDONED, 0, 1.0
    progress.replica_cost = None
    _forget_replicas(progress)


def _forget_replicas(progress: SteppingProgress) -> None:
    progress.strides = progress.finished = progress.outputs = np.zeros(0)
    progress.offset = progress.mismatch = None
    progress.position, progress.sample_factor = 0, 1.0


def fast_mode_tol(progress: SteppingProgress, method: str, tol: float) -> float:
    return MAX_FAST_MODE_SHARE * _allowed_error(progress, method, tol, 0.0)


def _allowed_error(progress: SteppingProgress, method: str, tol: float, change: float) -> float:
    share = max(2 * change, 10 * tol) if method == "euler" else 1.0
    return min(progress.local_tol * tol * share, MAX_LINEAR_ERROR)


def next_step(progress: SteppingProgress, times: Array) -> tuple[float, bool]:
    """The next step's length, and whether it ends at a reported time. A step that does consists of
    plain bursts, which damp the fast modes that the last projection excited."""
    strides = progress.strides.reshape(-1, 2)
    left = times[int(strides[:, 1].sum())] - strides[:, 0].sum()
    room = left - progress.damping
    if room < MIN_STEP:
        return max(float(left), 0.0), True
    step = min(progress.step, max(MAX_STEP_SHARE * times[-1], MIN_STEP))
    # Even, so that its halves are whole bursts too.
    return float(max(room / np.ceil(room / step) // 2 * 2, MIN_STEP)), False


def accepts(
    progress: SteppingProgress,
    before: Array,
    steps: list[ProjectiveStep],
    length: float,
    method: str,
    tol: float,
) -> bool:
    """Whether the lanes' step is good enough. This also sets the next step size."""
    progress.pilot_bursts += max(each.bursts for each in steps)
    noise = np.sqrt(np.mean([each.noise**2 for each in steps], axis=0))
    correction = np.abs(np.mean([each.correction for each in steps], axis=0))
    error = np.max(correction - 2 * noise / np.sqrt(len(steps)))
    change = np.abs(np.mean([each.state for each in steps], axis=0) - before.mean(axis=0))
    allowed, power = _allowed_error(progress, method, tol, change.max()), 1 / ORDERS[method]
    factor = min(
        (allowed / max(error, 1e-300)) ** power, MAX_LINEAR_ERROR / max(noise.max(), 1e-300)
    )
    factor = min(factor, MAX_GROWTH[method] / (fmean(each.growth for each in steps) or 1e-9))
    progress.step = max(length * float(np.clip(0.95 * factor, 0.25, 2.5)), MIN_STEP)
    progress.damping = max(max(each.damping for each in steps), 2) + 1
    # Steps this short soon use up the budget, unless they lead out of a transient.
    return bool(factor > 0.75 or (length <= MIN_STEP and error <= allowed))
