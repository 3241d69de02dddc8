"""Times as files give them: dates, times of day, and numbers with a unit."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from itertools import pairwise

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
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH, _YEAR = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*", r"(?P<year>\d{4}|\d\d)(?![\d:])"
_SPELLED_DATES = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?!\d)",
        rf"(?<![\d:])(?P<day>\d\d?)[-./ ]*{_MONTH}[-./, ]*{_YEAR}",
        rf"\b{_MONTH}[-./ ]*(?P<day>\d\d?)[-./, ]+{_YEAR}",
    )
]
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = re.compile(rf"\b({'|'.join(_WEEKDAYS)})(?:[a-z]*day)?\b", re.I)
_DAY_COUNT = re.compile(r"(?<![\d.:])(\d+) ?d(?:ays?)?\b|\bday ?(\d+)(?![\d:.])", re.I)
#: A spreadsheet gives a cell that holds a date this time of day, also beside a cell with the time.
_MIDNIGHT_BEFORE_CLOCK = re.compile(r"[ T]00:00:00(?= \d\d?:\d\d)")
#: After the place of a time of day, which is marked @.
_ZONE_OR_END = re.compile(r"@[ A-Z]*(?:[+-][\d:]+)?")
DATE_WORD = re.compile(r"date|day|doy|week|month|year", re.I)
_TERM = re.compile(r"[+-]?[\d.,]+(?:e[+-]?\d+)? ?[a-z]+", re.I)
#: Such as "t = 90 s", or a sum such as "1h 30min".
_AMOUNT = re.compile(rf"(?:[^\W\d]+ ?[=:]? ?)??((?:{_TERM.pattern} ?){{1,4}}?)(?: since .*)?", re.I)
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
    amounts = [found and _sum_of_terms(found[1]) for found in map(_AMOUNT.fullmatch, labels)]
    if None not in amounts:
        return np.array(amounts, np.float64)
    labels = [_with_plain_date(_MIDNIGHT_BEFORE_CLOCK.sub("", label)) for label in labels]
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
    elif any(counts := [_DAY_COUNT.search(label) for label in labels]):
        seconds += [DAY * int(count[1] or count[2]) if count else 0 for count in counts]
        # A duration, such as "1 days 06:00:00", keeps its zero.
        if not any(count and count[2] for count in counts):
            return np.asarray(seconds)
    elif all(names := [_WEEKDAY.search(label) for label in labels]):
        weekdays = [_WEEKDAYS.index(name[1].lower()) for name in names if name]
        seconds += DAY * np.append(0, np.cumsum(np.diff(weekdays) % 7))
    else:
        _check_other_numbers(labels, where)
        # A clock that falls back by most of a day has passed midnight.
        seconds += DAY * np.append(0, np.cumsum(np.diff(seconds) < -DAY / 2))
    return np.asarray(seconds - seconds[0])


def _with_plain_date(label: str) -> str:
    """20240105, 5 Jan 2024 and Jan 5, 2024 become 2024-01-05."""
    for pattern in _SPELLED_DATES:
        if found := pattern.search(label):
            month = found["month"]
            number = month if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
            year = int(found["year"]) + 2000 * (len(found["year"]) == 2)
            return f"{label[: found.start()]} {year}-{number}-{found['day']} {label[found.end() :]}"
    return label


def _check_other_numbers(labels: Sequence[str], where: str) -> None:
    """Beside times of day, a number that changes may be the day, unless it counts the scans."""
    rests = [_ZONE_OR_END.sub("", _CLOCK.sub("@", label)) for label in labels]
    numbers = [[int(each) for each in re.findall(r"\d{1,18}", rest)] for rest in rests]
    if all(each == numbers[0] for each in numbers):
        return
    is_count = all(len(a) == len(b) == 1 and b[0] == a[0] + 1 for a, b in pairwise(numbers))
    if not is_count or DATE_WORD.search(rests[0]):
        raise InputError(
            f"{where}: {labels[-1]!r:.60} seems to have a date in an unknown form; write it as in "
            "2024-01-31"
        )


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


def _sum_of_terms(text: str) -> float | None:
    terms = [_seconds(term) for term in _TERM.findall(text)]
    return None if None in terms else sum(filter(None, terms), 0.0)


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
