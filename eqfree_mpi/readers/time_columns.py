"""Columns of times whose headers say how to read them. Each time becomes a number with a unit."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers import numerals
from eqfree_mpi.readers.labels import MOMENT
from eqfree_mpi.readers.moments import (
    DATE_WORD,
    DAY,
    days_of,
    seconds_of,
    time_unit_in,
    times_of_day,
)
from eqfree_mpi.readers.quantities import read_amount

Column = tuple[str, Sequence[str]]

_SECONDS = {"d": DAY, "h": 3600.0, "m": 60.0, "s": 1.0}
_FIELD = r"(?:d+|days?|h+|hours?|hrs?|m+|min(?:ute)?s?|s+|sec(?:ond)?s?)"
_FORMAT = re.compile(rf"(?<![a-z]){_FIELD}(?:[:_]{_FIELD})+(?![a-z])", re.I)
_ELAPSED = re.compile(r"(?:time\W*)?(?:elapsed|run|relative)", re.I)
_FIELDS = re.compile(r"\d+(?::\d\d)+(?:[.,]\d+)?")
_HALF_DAY, _ZONE_HEADER = re.compile(r"[ap]\.?m\.?", re.I), re.compile(r"zone|\btz\b", re.I)
_UNIVERSAL = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z+-])", re.I)
_DAYS = re.compile(r"doy|day[ _]of[ _](?:the[ _])?year|(?:(?!week)[a-z]+[ _])?day", re.I)
#: Such as 2024033101, 202403310100 or 240331010000, which would pass for a count from 1970.
_COMPACT_STAMP = re.compile(
    r"(?:(?:19|20)\d\d|\d\d(?=\d{10}$))(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d(?:[0-5]\d){0,2}"
)
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_PARTS = {"yr": "year", "mon": "month", "hr": "hour", "min": "minute", "sec": "second"}
#: Counts from an epoch: the header, the range of the numbers, and their unit in seconds. The ranges
#: are the years from about 1970 to 2100, and so cannot be taken for one another.
_EPOCHS = (
    ("unix|epoch|posix|time ?stamp", 1e8, 5e9, 1.0),
    ("unix|epoch|posix|time ?stamp", 1e11, 5e12, 1e-3),
    ("excel|serial date|^date(?: ?time)?$", 25e3, 75e3, DAY),
    (r"\bdoy\b|day of (?:the )?year", 0, 367, DAY),
)


def amounts_in(columns: Sequence[Column]) -> list[str]:
    """The times of these rows. None, if no header says how to read them."""
    if found := _in_universal_time(columns) or _with_qualifiers(columns):
        return found
    columns = _with_plain_days(columns)
    if found := _of_days_and_clock(columns) or _of_parts(columns) or _of_numbers(columns):
        return found
    dated = [cells for _, cells in columns if any(map(MOMENT.search, cells))]
    # A date beside a time of day is read with it.
    readers = {0: [_of_epoch], 1: [of_fields]}.get(len(dated), [])
    return next((found for read in readers for each in columns if (found := read(*each))), [])


def has_format(header: str) -> bool:
    """Whether it is a header of times, with a format such as mm:ss."""
    return bool(_FORMAT.search(header)) and time_unit_in(_FORMAT.sub("", header)) is not None


def of_fields(header: str, cells: Sequence[str]) -> list[str]:
    """Such as 05:30 under "Time (mm:ss)" or "Time (min)". None, for times of day."""
    if found := _FORMAT.search(header):
        units = [field[0] for field in re.split("[:_]", found[0].lower())]
    else:
        units = list({"m": "ms", "s": "ms"}.get((time_unit_in(header) or " ")[0].lower(), "h"))
    is_time_of_day = units[0] == "h" and not _ELAPSED.match(header.strip())
    if is_time_of_day or not all(map(_FIELDS.fullmatch, cells)):
        return []

    # Minutes may run over into hours. But a spreadsheet also turns 5:10 into 5:10:00.
    is_padded = all(x.count(":") == 2 and x.endswith(":00") for x in cells)
    is_padded &= len({cell.partition(":")[0] for cell in cells}) > 1
    may_run_over = units[0] == "m" and not (
        found and (is_padded or header[found.end() :][:1] == ":")
    )

    def amount(cell: str) -> str:
        fields = [float(field) for field in cell.replace(",", ".").split(":")]
        own = ["h", *units] if may_run_over and len(fields) > len(units) else units
        own = list("hms")[: len(fields)] if own[0] == "h" else own
        if len(own) != len(fields):
            return f"{cell.replace(':', ' ')} under {header}"
        return f"{sum(_SECONDS[u] * x for u, x in zip(own, fields, strict=True))!r} s"

    return [amount(cell) for cell in cells]


def _in_universal_time(columns: Sequence[Column]) -> list[str]:
    """Of several columns with whole dates and times, the one whose clock is never changed."""
    whole = [each for each in columns if all(len(MOMENT.findall(x)) > 1 for x in each[1])]
    return next((list(cells) for header, cells in whole if _UNIVERSAL.search(header)), [])


def _with_plain_days(columns: Sequence[Column]) -> list[Column]:
    """Whole numbers under a header such as DOY or "Experiment day" count days."""
    return [
        (
            "day" if _DAYS.fullmatch(header.strip()) and all(map(str.isdigit, cells)) else header,
            cells,
        )
        for header, cells in columns
    ]


def _with_qualifiers(columns: Sequence[Column]) -> list[str]:
    """Dates and times of day, followed by any columns that hold AM or PM, or a zone's name."""
    moments = [cells for _, cells in columns if all(map(MOMENT.search, cells))]
    halves = [cells for _, cells in columns if all(map(_HALF_DAY.fullmatch, cells))]
    zones = [
        cells
        for header, cells in columns
        if _ZONE_HEADER.search(header) and all(cell.isalpha() for cell in cells)
    ]
    if not (moments and (halves or zones)):
        return []
    # The time of day comes last, as the qualifiers have to follow it.
    moments.sort(key=lambda cells: ":" in cells[0])
    return [" ".join(row) for row in zip(*moments, *halves, *zones, strict=True)]


def _of_days_and_clock(columns: Sequence[Column]) -> list[str]:
    """From times of day, beside numbers that count whole days. They count from the first."""
    clocks = [
        (column, seconds)
        for column in columns
        if (seconds := times_of_day(column[1])) is not None and not of_fields(*column)
    ]
    others = [each for each in columns if all(each is not column for column, _ in clocks)]
    is_daily = all(_unit_size(header) in (None, DAY) for header, _ in others)
    if not (clocks and is_daily) or any(MOMENT.search(x) for _, own in others for x in own):
        return []
    if not (found := amounts_in(others)):
        # They may hold the date in another form, which is then read or refused with the time.
        dated = [[f"{name} {x}" for x in own] for name, own in others if DATE_WORD.search(name)]
        return [" ".join(row) for row in zip(*dated, clocks[0][0][1], strict=True) if dated]
    with contextlib.suppress(InputError):
        if not np.any((days := seconds_of(found, "")) % DAY):
            times = days + clocks[0][1]
            return [f"{each:.3f} s" for each in times - times[0]]
    return []


def _unit_size(header: str) -> float | None:
    """In seconds, if it is a header of times with a unit."""
    return read_amount(f"1 {unit}").value if (unit := time_unit_in(header)) else None


def _of_numbers(columns: Sequence[Column]) -> list[str]:
    """From numbers with a unit. Beside a column of days, they may be times of those days."""
    timed = [
        (read_amount(f"1 {unit}").value, unit, cells)
        for header, cells in columns
        if (unit := time_unit_in(header)) and all(map(numerals.is_number, cells))
    ]
    if not timed:
        return []
    # Of one time in several units, the finest is rounded least.
    rising = [each for each in timed if each[0] < DAY and len(set(each[2])) > 1]
    first = next((each for each in timed if each[0] < DAY), timed[0])
    size, unit, cells = min(rising, key=lambda each: each[0], default=first)
    seconds = size * np.array([numerals.rough(cell) for cell in cells])
    if parts := _sum_of_parts([each for each in timed if each[0] < DAY]):
        unit, cells, seconds = "s", [f"{each:.3f}" for each in parts], np.array(parts)
    counts = (np.array([numerals.rough(x) for x in own]) for each, _, own in timed if each == DAY)
    candidates = (
        *(days_of(own, seconds) for _, own in columns),
        *(DAY * (count - count[0]) for count in counts if size < DAY and not np.any(count % 1)),
    )
    dates = [each for each in candidates if each is not None]
    days = next((each for each in dates if each.any()), None)
    if days is not None and seconds.min() >= 0 and seconds.max() <= DAY:
        may_be_elapsed = np.ptp(seconds - days) < DAY and np.all(np.diff(seconds) >= 0)
        if not may_be_elapsed:
            return [f"{each:.3f} s" for each in days + seconds - seconds[0]]
        if seconds[0]:
            return [f"{cell} {unit}, either elapsed or within its day," for cell in cells]
    if _are_at_odds(seconds, dates, columns):
        return [f"{cell} {unit}, at odds with the date or the time beside it," for cell in cells]
    return [f"{cell} {unit}" for cell in cells]


def _are_at_odds(seconds: Array, dates: list[Array], columns: Sequence[Column]) -> bool:
    """Whether these cannot be elapsed times, by the dates or by the times of day beside them."""
    clocks = [times_of_day(cells) for header, cells in columns if not of_fields(header, cells)]
    steps = [np.diff(clock) % DAY for clock in clocks if clock is not None and np.ptp(clock)]
    # Times of day may lack their seconds, and the numbers may be rounded as coarsely.
    is_off = [
        np.median(np.abs(np.diff(seconds) % DAY - each) / each.clip(60)) > 0.5 for each in steps
    ]
    return any(np.ptp(seconds - days) > DAY for days in dates) or (bool(steps) and all(is_off))


def _sum_of_parts(timed: list[tuple[float, str, Sequence[str]]]) -> list[float]:
    """In seconds, if these are such as whole hours beside the minutes within each."""
    parts = [(size, size * np.array(list(map(numerals.rough, cells)))) for size, _, cells in timed]
    parts.sort(key=lambda part: -part[0])
    are_parts = len(parts) > 1 and all(
        not np.any(coarse % size) and fine.max() < size and other < size
        for (size, coarse), (other, fine) in pairwise(parts)
    )
    return np.sum([seconds for _, seconds in parts], axis=0).tolist() if are_parts else []


def _of_epoch(header: str, cells: Sequence[str]) -> list[str]:
    """Like dates, they count from the first."""
    if all(map(_COMPACT_STAMP.fullmatch, cells)) and not re.search(
        "unix|epoch|posix", header, re.I
    ):
        return []
    values = [numerals.rough(cell) for cell in cells]
    for pattern, least, most, unit in _EPOCHS:
        is_named = re.search(pattern, header.replace("_", " ").strip(), re.I)
        if is_named and all(least <= value < most for value in values):
            return [f"{unit * (value - values[0]):.3f} s" for value in values]
    return []


def _of_parts(columns: Sequence[Column]) -> list[str]:
    """From two or more columns such as Year, Month, Day and Hour. They count from the first."""
    named = ((header.strip().lower(), cells) for header, cells in columns)
    parts = {_SHORT_PARTS.get(name, name): cells for name, cells in named}
    parts = {name: parts[name] for name in _PARTS if name in parts}
    if len(parts) < 2 or any(MOMENT.search(cell) for _, cells in columns for cell in cells):
        return []
    moments = []
    with contextlib.suppress(ValueError, OverflowError):
        for row in zip(*parts.values(), strict=True):
            x = dict(zip(parts, map(numerals.rough, row), strict=True))
            is_clock = x.get("hour", 0) <= 24 or "day" not in x
            if (
                not is_clock
                or max(x.get("minute", 0), x.get("second", 0)) > 60
                or any(value % 1 for value in list(x.values())[:-1])
            ):
                # These are one time in several units.
                return []
            first = datetime.date(int(x.get("year", 2001)) or 2000, int(x.get("month", 1)), 1)
            clock = sum(_SECONDS[name[0]] * x.get(name, 0) for name in _PARTS[2:])
            moments.append(DAY * first.toordinal() + clock)
        return [f"{moment - moments[0]:.3f} s" for moment in moments]
    return []
