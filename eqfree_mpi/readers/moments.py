"""Times as files give them: dates, times of day, and numbers with a unit."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers.quantities import TIME, read_amount

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]\.?m\b\.?)?", re.I
)
_FRACTION = re.compile(r"(?<=\d)[.,]\d")
_ZONE = re.compile(r" ?([A-Z]{1,5}\b)? ?(?:([+-])(\d\d?)(?::?(\d\d))?(?![\d:]))?")
_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})")
_AMOUNT = re.compile(r"(?:\w+ ?[=:]? ?)??([+-]?[\d.,]+(?:e[+-]?\d+)? ?[a-z]+)(?: since .*)?", re.I)
_HEADER = re.compile(
    r"(?:(?:elapsed|run|relative)[ _]?)?(?:time|t|elapsed|(?=hour|min|sec|day))"
    r"(?:[ _]elapsed)?(?:\W*(?:in )?|_)(?<![a-z](?=[a-z]))([a-z]*)\W*",
    re.I,
)
#: The places of the year, the month and the day in a date.
_ORDERS = {"year first": (0, 1, 2), "month first": (2, 0, 1), "day first": (2, 1, 0)}


def time_unit_in(header: str) -> str | None:
    """The unit in a header of times, such as "Time (min)". It is empty if the header has none, and
    None for any other header."""
    if not (found := _HEADER.fullmatch(header.strip())):
        return None
    return found[1] if not found[1] or _seconds(f"1 {found[1]}") else None


def seconds_of(labels: Sequence[str], where: str) -> Array:
    """Numbers with a unit keep their zero. Dates and times of day count from the first."""
    amounts = [found and _seconds(found[1]) for found in map(_AMOUNT.fullmatch, labels)]
    if None not in amounts:
        return np.array(amounts, np.float64)
    clocks, dates = ([pattern.search(label) for label in labels] for pattern in (_CLOCK, _DATE))
    for label, clock in zip(labels, clocks, strict=True):
        # A spreadsheet leaves out midnight.
        if not (clock or (all(dates) and any(clocks))):
            raise InputError(
                f"{where}: {label!r:.60} is not a time, such as 10:45:00 or 90 s; "
                "plain numbers need a header such as 'Time (s)', 'Unix time', 'Excel date' or 'DOY'"
            )
        if clock and not clock[3] and _FRACTION.match(label, clock.end()):
            raise InputError(
                f"{where}: {label!r:.60} seems to be minutes and seconds, as a spreadsheet "
                "shortens a time; if so, head them 'Time (mm:ss)'"
            )
    seconds = np.array([_time_of_day(clock) if clock else 0.0 for clock in clocks])
    seconds -= _offsets(clocks, where)
    if all(dates):
        seconds += _days(
            [[int(date[k]) for k in (1, 3, 4)] for date in dates if date], seconds, where
        )
    else:
        # A clock that falls back by most of a day has passed midnight.
        seconds += DAY * np.append(0, np.cumsum(np.diff(seconds) < -DAY / 2))
    return np.asarray(seconds - seconds[0])


def times_of_day(cells: Sequence[str]) -> Array | None:
    """In seconds from midnight, if all are times of day alone."""
    clocks = [clock for cell in cells if (clock := _CLOCK.fullmatch(cell.strip()))]
    return np.array(list(map(_time_of_day, clocks))) if len(clocks) == len(cells) else None


def days_of(cells: Sequence[str], seconds: Array) -> Array | None:
    """In seconds from the first, if all are dates alone. `seconds` are the times beside them."""
    dates = [_DATE.fullmatch(cell) for cell in cells]
    with contextlib.suppress(InputError):
        if all(dates):
            return _days([[int(date[k]) for k in (1, 3, 4)] for date in dates if date], seconds, "")
    return None


def _offsets(clocks: list[re.Match[str] | None], where: str) -> Array:
    """From UTC, in seconds. A zone that has only a name must be the same for all."""
    zones = [clock and _ZONE.match(clock.string, clock.end()) for clock in clocks]
    parts = [zone.groups("") if zone else ("",) * 4 for zone in zones]
    # In 10:00-10:15 the second time ends a scan.
    is_range = all(sign == "-" for _, sign, _, _ in parts) and len(set(parts)) == len(parts)
    if is_range and not all(clock and clock[3] for clock in clocks):
        return np.zeros(len(clocks))
    names = {"UTC" if sign or name in ("Z", "GMT") else name for name, sign, _, _ in parts}
    if len(names) > 1:
        shown = ", ".join(sorted(name or "none" for name in names))
        raise InputError(
            f"{where}: the times are in several zones ({shown}); "
            "give each its offset, as in 10:45:00+02:00"
        )
    return np.array(
        [int(f"{sign}1") * (3600.0 * int(h or 0) + 60 * int(m or 0)) for _, sign, h, m in parts]
    )


def _seconds(text: str) -> float | None:
    with contextlib.suppress(InputError):
        value, dimension = read_amount(text.replace(",", "."))
        if dimension and dimension.matches(TIME):
            return value
    return None


def _time_of_day(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half = clock.groups()
    hour = int(hours) % 12 + 12 * (half[0].lower() == "p") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))


def _days(dates: list[list[int]], seconds: Array, where: str) -> Array:
    """In seconds from the first. Of the orders of day and month that give valid dates and rising
    times, that of the shortest run is taken."""
    readings = []
    for order in _ORDERS.values():
        with contextlib.suppress(ValueError):
            parts = ([date[k] for k in order] for date in dates)
            days = [datetime.date(y + 2000 * (y < 100), m, d).toordinal() for y, m, d in parts]
            readings.append(DAY * (np.array(days) - days[0]))
    if not readings:
        raise InputError(f"{where}: the dates are valid in no order of year, month and day")
    return min(readings, key=lambda days: (np.any(np.diff(days + seconds) < 0), np.ptp(days)))
