"""Why a solver has finished. Logic reads a verdict's `status`; its message is for people."""

from enum import Enum
from typing import NamedTuple


class Status(Enum):
    """Each value is a message, with the names of its details in braces."""

    CONVERGED = "converged"

    # Any solver.
    OVER_LIMIT = "it would take more than the limit of {limit}"
    BIASED = "{cause}, so the estimate may be low"
    SIMULATOR_FAILED = "{error}"

    # Fixed points.
    OUT_OF_STEPS = "the limit of {limit} Newton steps was reached"
    SNES_STOPPED = "SNES stopped on its own test, {reason}"
    RAN_AWAY = "the iteration ran away; only Newton finds an unstable fixed point"
    UNSETTLED = (
        "the iteration does not settle. The fixed point may be unstable, absent or very slow to "
        "attract; try the method newton"
    )
    SINGULAR = (
        "the Jacobian is singular, as far as differences can tell, so no single fixed point stands "
        "out. That is so at a bifurcation, or if the state has a conserved quantity: pass such "
        "as `conserved`, or lengthen the burst"
    )
    NO_ROOT = (
        "the residual will not vanish: it stays near {residual:.1e}. There may be no fixed point "
        "nearby, as beyond a fold. Try another first guess, or the method renormalize to see where "
        "the dynamics leads"
    )
    ROUNDING = (
        "the simulator's own rounding allows no bound below about {bound:.1e}. Ask for less, or "
        "run it in higher precision, or tighten its integrator's tolerances"
    )
    TOO_NOISY = "the simulator has noise, so tol must be at least {least:g}"
    LOST_IN_NOISE = (
        "{limit}, and no fixed point has stood out from the noise so far. There may be none, as "
        "if the state drifts slowly, or a slow mode may need a longer burst"
    )
    HAS_NOISE = "the simulator has noise after all"

    # Audits.
    DRIFTS = (
        "this is no fixed point: the state drifts by {pace:.1e} of `scale` in each burst, as a "
        "travelling front does, or a state beyond a fold"
    )
    MISSED_MODE = "longer bursts enlarge a mode that the subspace lacks"
    NOT_RESTORED = (
        "no fixed point is shown: over {bursts} bursts, a perturbation along the slowest mode "
        "changed by only {share:.0%} of what the Jacobian predicts. That mode may be neutral, "
        "as the position of a front is"
    )
    BIASED_LIFT = "the lift is biased: longer bursts move {what} by {bias:.1e} of {unit}"
    FALSE_PREMISE = "{reason}"

    # Cycles.
    NO_RETURN = (
        "the trajectory does not come back to itself in about the guessed period. Try another "
        "period or initial state; there may be no cycle"
    )
    NO_CYCLE = (
        "the trajectory nearly closes, but no single cycle stands out near it. There may be none, "
        "or a whole family. Try another initial state, or more segments for a very unstable cycle"
    )
    STEADY = (
        "this is no cycle: as far as the tolerance tells, the orbit is a steady state. A smaller "
        "cycle needs a tighter tol"
    )
    SENSITIVE = (
        "errors grow so much between the segments' ends that the cycle is known only to "
        "{bound:.1e}. Try more segments, or a looser tol"
    )
    NEUTRAL_CYCLE = (
        "no single cycle is shown: a second multiplier is 1, as far as the samples tell. That is "
        "so at a bifurcation, or in a family of cycles"
    )

    # Branches.
    NO_FIRST_POINT = "there is no first point: {reason}"
    STRAYED = "the corrector went to another branch, or found none"
    SLOW_CORRECTOR = "the corrector does not converge"
    NEAR_CROSSING = "the corrector is all but singular, as it is where two branches cross"
    NEAR_MISS = "another branch passes so near that each step jumps over to it"
    UNCONFIRMED_BOUNDARY = (
        "it has come close to the edge of the admissible states, but runs from that edge do not "
        "confirm a threshold there"
    )
    SECOND_THRESHOLD = "there is a second threshold; follow it by a run that starts beyond it"
    ENDLESS = "it has not left the interval in {steps} steps"
    STOPPED = "the branch stops at {place}: {reason}"
    IMPRECISE = "the {kind} point at {place} could be located only to {bound:.1e} of the interval"
    MAY_CROSS = (
        "a multiplier comes to +1 and turns back {where}, so the run may have slid onto a branch "
        "that crosses there. Follow each side in an interval of its own"
    )
    UNRESOLVED = "the bifurcations {where} could not be told apart"
    BIASED_STABILITY = (
        "the lift is biased: at {place}, longer bursts move a multiplier by {bias:.1e}, which may "
        "change the stability. So a bifurcation may be missing"
    )
    IN_DOUBT = "the stability is in doubt {where}, so a bifurcation may be missing"

    # Branches of cycles.
    NO_ROTATION = (
        "no pair of modes oscillates at the given Hopf point. It has to come from this model, with "
        "the same values of its other attributes"
    )
    OTHER_CYCLES = "the cycles that were found do not shrink to the given Hopf point, at {place}"

    # Curves in two parameters.
    CURVE_STOPPED = "the curve stops at {place}: {reason}"
    NOT_THERE = (
        "{reason}. The bifurcation must be of this model, found by varying the first of the two "
        "parameters, with the second at its present value"
    )
    NO_ROOM = "the admissible states leave no room for differences along the critical modes"
    DEGENERATE = "the equations of the curve are singular, as far as the samples tell"
    PAIR_AT_MINUS_ONE = "the complex pair of multipliers meets at -1 and becomes real"
    TEST_IN_DOUBT = "the samples leave room for a {kind} point near {place}"
    NOT_LOCATED = "the {kind} point near {place} could not be located: {reason}"

    # The built-in models' fixed points.
    UNCERTIFIED = (
        "the error bar cannot be trusted, as independent differences keep contradicting the "
        "Jacobian on which it rests. Try a tighter tolerance, which takes larger samples"
    )
    STALLED = "the error estimate did not fall in {attempts} attempts"
    UNCONTROLLED = "this scheme does not control its error; {reason}"

    def verdict(self, **details: object) -> "Verdict":
        return Verdict(self, self.value.format(**details))


class Verdict(NamedTuple):
    status: Status
    message: str

    def __str__(self) -> str:
        return self.message

    def prefixed(self, words: str) -> "Verdict":
        return self._replace(message=words + self.message)

    def followed_by(self, sentence: str) -> "Verdict":
        return self._replace(message=f"{self.message}. {sentence}") if sentence else self


CONVERGED = Status.CONVERGED.verdict()
