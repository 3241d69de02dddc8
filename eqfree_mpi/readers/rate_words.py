"""The words that head a column of rates. Each is harmless, applied or refused."""

import re

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers.losses import LOSS_WORDS
from eqfree_mpi.readers.quantities import PER_TIME, Dimension
from eqfree_mpi.readers.refusals import listed

_SPEED, _VOLUME_PER_TIME = Dimension(length=1, time=-1), Dimension(length=3, time=-1)
_WORD = re.compile(r"d ?[a-z]+ ?/ ?dt|[^\W_]+|[^\s_,.:-]")
_MINUS = re.compile(r"^\W*[-−–]|\s[-−–]\S")
_FORMATION_RATE = re.compile(r"\bJ_?\d\d?(?:[.,]\d)?(?: ?nm)?\b")
_HARMLESS = {"rate", "rates", "value", "of", "the", "particle", "particles", "coefficient"}
_HARMLESS |= {"constant", "measured", "fitted", "mean", "average", "total", "net"}
_NAMES = {
    "loss": LOSS_WORDS | {"l", "removal", "ventilation", "decay", "ach"},
    "growth": {"growth", "g", "gr", "condensation", "condensational", "speed"},
    "nucleation": {"nucleation", "j", "formation", "new", "npf", "production", "dn/dt"},
    "breakup": {"breakup", "break", "up", "breakage", "fragmentation", "frequency", "a", "b", "k"},
    "rate": {"k", "b", "kernel", "factor", "coagulation", "collision", "enhancement", "shear"},
}
_PERCENT = {"%", "percent", "pct"}
_SHRINKING = {"evaporation", "shrinkage", "shrinking"}
_OF_RADIUS = {"radius", "radial", "dr/dt", "drp/dt"}
_OF_DIAMETER = {"diameter", "dp", "dd/dt", "ddp/dt"}
_OF_VOLUME = {"volume", "dv/dt"}


def factor_in(
    name: str, what: str, dimension: Dimension | None, values: Array, by_radius: bool
) -> float:
    """What turns the values into the rate `what`. `name` is their header without its unit."""
    if _MINUS.search(name):
        raise InputError("a minus sign leaves the rates in doubt; give them their own sign")
    # The size at which new particles are counted, as in J1.5.
    name = _FORMATION_RATE.sub("J", name) if what == "nucleation" else name
    words = {word.replace(" ", "") for word in _WORD.findall(name.lower())}
    words -= _HARMLESS | _NAMES[what]
    factor = 1.0
    is_share = bool(dimension and dimension.matches(PER_TIME)) and what != "nucleation"
    if is_share and words & _PERCENT:
        factor, words = 0.01, words - _PERCENT
    if what == "growth":
        if words & _SHRINKING:
            if values.min() < 0 or re.search("growth|condens|/ ?dt", name, re.I):
                raise InputError(
                    f"{listed(sorted(words & _SHRINKING))} leaves the sign in doubt; name the "
                    "column Growth, with negative rates for evaporation"
                )
            factor, words = -factor, words - _SHRINKING
        if dimension and not dimension.matches(_SPEED):
            words -= _OF_VOLUME if is_share or dimension.matches(_VOLUME_PER_TIME) else set()
        elif words & _OF_RADIUS:
            factor, words = 2 * factor, words - _OF_RADIUS
        elif by_radius and not words:
            raise InputError("beside radii, name it dr/dt or dD/dt, which differ by a factor of 2")
        else:
            words -= _OF_DIAMETER
    if words:
        raise InputError(f"{listed(sorted(words))} is not understood of the {what} in this unit")
    return factor
