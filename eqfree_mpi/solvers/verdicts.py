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
        "out. That is so at a bifurcation, or if the state has a conserved quantity: leave such "
        "out, or lengthen the burst"
    )
    NO_ROOT = (
        "the residual will not vanish: it stays near {residual:.1e}. There may be no fixed point "
        "nearby, as beyond a fold. Try another first guess, or the method renormalize to see where "
        "the dynamics leads"
    )
    ROUNDING = (
        "the simulator's own rounding allows no bound below about {bound:.1e}. Ask for less, or "
        "run it in higher precision"
    )
    TOO_NOISY = "the simulator has noise, so tol must be at least {least:g}"
    LOST_IN_NOISE = (
        "{limit}, and no fixed point has stood out from the noise so far. There may be none, or a "
        "slow mode may need a longer burst"
    )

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


CONVERGED = Status.CONVERGED.verdict()
