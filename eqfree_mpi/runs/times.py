"""Times and rates as users write them: 90, 30min, steady, 0.5/h."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers.units import SECONDS
from eqfree_mpi.runs.engine.stepping_job import check_stepping

_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(/?)\s*([a-z]*)\s*")
_UNITS = SECONDS | {"": 1.0, "ms": 1e-3, "us": 1e-6, "d": 86400.0, "hour": 3600.0, "minute": 60.0}
#: Stands for the steady state while the times are checked, as the check takes only finite ones.
_STEADY = 1e300


class Times(NamedTuple):
    #: Ascending. An infinite time stands for the steady state.
    values: Array
    have_units: bool


def in_seconds(text: str, is_rate: bool = False) -> tuple[float, bool] | None:
    """A time or a rate in seconds, and whether the text had a unit. None if it cannot be read."""
    if not (found := _QUANTITY.fullmatch(text.lower())):
        return None
    number, slash, unit = found.groups()
    unit = unit.removesuffix("s") if len(unit) > 2 else unit
    if unit not in _UNITS or bool(slash) != (is_rate and bool(unit)):
        return None
    return float(number) * _UNITS[unit] ** (-1 if is_rate else 1), bool(unit)


def check_times(times: Iterable[float | str]) -> Times:
    if isinstance(times, str):
        times = times.split(",")
    if not isinstance(times, Iterable):
        raise InputError(f"times must be a list of numbers, not {times!r}")
    finite, is_steady, have_units = [], False, False
    for time in times:
        if str(time).strip().lower() in ("steady", "inf"):
            is_steady = True
        elif not isinstance(time, str):
            finite.append(time)
        elif found := in_seconds(time):
            finite.append(found[0])
            have_units |= found[1]
        else:
            raise InputError(
                f"a time must be like 90, 1.5e3, 30s, 30min, 2h or steady, not {time!r}"
            )
    values = check_stepping([*finite, _STEADY] if is_steady else finite, None)[0]
    return Times(np.where(is_steady & (values == _STEADY), np.inf, values), have_units)
