"""Text around a table of rates. None is applied, so any that may bear on the rates is refused."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence

from eqfree_mpi.errors import InputError
from eqfree_mpi.readers import leftovers
from eqfree_mpi.readers.quantities import Amount, read_amount
from eqfree_mpi.readers.refusals import listed
from eqfree_mpi.readers.scans import Remark

_COMPOUND_UNIT = re.compile(r"(?<![\w/])[\w#]*(?: ?/ ?| per )[a-zμµ]\w*(?:(?:/| per )\w+)*", re.I)
#: Words by which a growth is that of the radius, or has the other sign.
_MEANINGS = (r"radi(?:us|i|al)|drp? ?/ ?dt", r"evapor|shrink|negat|\bsign\b|decreas")


def doubt(remarks: Sequence[Remark], what: str, header: str, unit: Amount, has_units: bool) -> str:
    """Why the table cannot be trusted, or "". `header` heads the rates, which are in this `unit`,
    and `has_units` says whether all columns have theirs."""
    topics = ["factor", "step", *["time", "unit"] * (not has_units)]
    quotes = list(leftovers.remarks_on(topics, remarks))
    for text in (remark.text for remark in remarks):
        if any(_contradicts(other, unit) for other in _units_in(text)):
            quotes.append(text)
        for words in _MEANINGS if what == "growth" else ():
            if re.search(words, text, re.I) and not re.search(words, header, re.I):
                quotes.append(text)
    return leftovers.RATE_IN_DOUBT.format(listed(list(dict.fromkeys(quotes)))) if quotes else ""


def _units_in(text: str) -> Iterator[Amount]:
    """Such as nm/min, or the "per hour" of "rates per hour"."""
    for found in _COMPOUND_UNIT.findall(text):
        for spelling in (found, re.sub(r"^\w+", "", found)):
            with contextlib.suppress(InputError):
                yield read_amount(f"1 {spelling}")
                break


def _contradicts(other: Amount, unit: Amount) -> bool:
    if not (other.dimension and unit.dimension and other.dimension.matches(unit.dimension)):
        return False
    return not math.isclose(other.value, unit.value)
