"""A rate against the time, against the size or against both, read from a table."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers import gaps, moments, numerals, rate_remarks, rate_words, text, time_columns
from eqfree_mpi.readers.amounts import SPHERE
from eqfree_mpi.readers.headers import distortion
from eqfree_mpi.readers.labels import MOMENT
from eqfree_mpi.readers.quantities import Amount, read_amount
from eqfree_mpi.readers.refusals import listed
from eqfree_mpi.readers.scans import asides
from eqfree_mpi.readers.sheets import Sheet, sheet_of_arrays
from eqfree_mpi.readers.size_headers import Size, size_named
from eqfree_mpi.readers.units import Units
from eqfree_mpi.readers.workbooks import sheets_of

TableSource = str | os.PathLike[str] | Mapping[str, ArrayLike]

#: Two rows of one time make a step, which takes this share of the table's span.
STEP_WIDTH = 1e-9
_BRACKETED = re.compile(r"[^(\[]*[(\[](.*)[)\]]\s*")
_WORDS = re.compile(r"[A-Za-z _]*")
_UNIT_WORD = re.compile(r"(?:^|[ _])(?:per|nm|um|mm|cm|s|sec|min|h|hr|hour|day)(?:$|[ _])", re.I)


class RateTable(NamedTuple):
    #: Both ascend. An axis that the table lacks has one entry.
    times: Array
    log_size: Array
    #: On (time, size), in the unit of the header.
    values: Array
    #: That unit: its size in SI, and its dimension, which is None if the header has no unit.
    unit: Amount
    has_seconds: bool
    #: Of the sizes; None if the table has none.
    size_units: Units | None
    #: The date or the time of day in its first row, if its times count from that.
    origin: str = ""


def has_times(source: TableSource) -> bool:
    sheet = _sheet(source)
    return any(
        _is_time(name) and _is_header(sheet, line)
        for line in sheet.top()
        for name in _names(sheet, line)[0]
    )


def read_rates(source: TableSource, what: str, example: str) -> RateTable:
    """`what` names the rate in messages, and `example` is a header for its column."""
    sheet = _sheet(source)
    line = next((line for line in sheet.top() if _is_header(sheet, line)), None)
    if line is None:
        raise InputError(f"{sheet.name} has no rows under a header such as 'Time (h),{example}'")
    (names, rows), where = _names(sheet, line), sheet.place(line)
    rows = list(sheet.below(rows[0] - 1))
    for row in rows:
        sheet.check_width(row, sheet.cells(row), line, len(names))
    columns = [
        [[*sheet.cells(row), *[""] * len(names)][k] for row in rows] for k in range(len(names))
    ]
    # A column of remarks is left alone, unless it may hold the unit.
    used = [
        k
        for k, name in enumerate(names)
        if any(map(_is_value, columns[k])) or "unit" in name.lower()
    ]
    clocks = [k for k in used if _is_time(names[k])]
    sizes = {k: size for k in used if k not in clocks and (size := _size_in(names[k]))}
    rates = [k for k in used if k not in clocks and k not in sizes]
    if len(rates) != 1 or len(clocks) > 1 or len(sizes) > 1:
        raise InputError(
            f"{where}: the {what} needs one column such as {example!r}, beside one of times or of "
            f"sizes, or both; not {listed(names)}"
        )
    values = _numbers(sheet, columns[rates[0]], rows, what)
    for k in np.flatnonzero(gaps.fills(values)):
        raise InputError(f"{sheet.place(rows[k])}: {values[k]:g} is a fill value; delete its row")
    times, log_size, has_seconds, units = 0 * values, 0 * values, False, None
    for k in clocks:
        times, has_seconds = _times(sheet, names[k], columns[k], rows)
    for k, size in sizes.items():
        units = Units(size.measure, size.unit, diameter_kind=size.kind)
        if (given := _numbers(sheet, columns[k], rows, "size")).min() <= 0:
            raise InputError(f"{sheet.place(rows[given.argmin()])}: a size must be positive")
        log_size = np.log(SPHERE.get(size.measure, 1.0) * given ** (3 if units.is_length else 1))
    if not sizes:
        times = _with_steps(sheet, times, rows)
    # The words of a header are read before its brackets.
    header = re.sub(r"([(\[]) *%(?= *(?:/|per ))", r"% \1", names[rates[0]])
    by_radius = bool(units and units.measure == "radius")
    unit, name = _unit_in(header, where, example), re.split(r"[(\[]", header)[0]
    try:
        factor = rate_words.factor_in(name, what, unit.dimension, values, by_radius)
    except InputError as error:
        raise InputError(f"{where}: {header!r} must be like {example!r}: {error}") from None
    spare = (cell for k in range(len(names)) if k not in used for cell in (names[k], *columns[k]))
    remarks = *sheet.remarks(line, rows[-1]), *asides(spare)
    has_units = unit.dimension and (has_seconds or not clocks) and (units.size if units else True)
    if doubt := rate_remarks.doubt(remarks, what, header, unit, bool(has_units)):
        raise InputError(f"{where}: {doubt}")
    dated = (k for k in clocks if not time_columns.of_fields(names[k], columns[k]))
    origin = next((columns[k][0] for k in dated if MOMENT.search(columns[k][0])), "")
    grid = _gridded(times, log_size, factor * values, where)
    return RateTable(*grid, unit, has_seconds, units, origin)


def _sheet(source: TableSource) -> Sheet:
    if isinstance(source, str | os.PathLike):
        return sheets_of(os.fspath(source), text.read_bytes(Path(source)))[0]
    return sheet_of_arrays(source)


def _names(sheet: Sheet, line: int) -> tuple[list[str], list[int]]:
    """The headers on a line, with any row of units below; and the first rows after them."""
    names, rows = sheet.names(line), list(itertools.islice(sheet.below(line), 2))
    units = [cell.strip("()[]") for cell in sheet.cells(rows[0])] if len(rows) > 1 else []
    if 0 < len(units) <= len(names) and all(not unit or _is_unit(unit) for unit in units):
        pairs = itertools.zip_longest(names, units, fillvalue="")
        return [f"{name} ({unit})" if unit else name for name, unit in pairs], rows[1:]
    return names, rows


def _is_header(sheet: Sheet, line: int) -> bool:
    names, rows = _names(sheet, line)
    has_axis = any(_is_time(name) or _size_in(name) for name in names)
    if not (rows and has_axis and len(names) > 1) or any(map(_is_value, names)):
        return False
    return any(map(_is_value, sheet.cells(rows[0])))


def _is_time(header: str) -> bool:
    return moments.time_unit_in(header) is not None or time_columns.has_format(header)


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or bool(MOMENT.search(cell))


def _is_unit(unit: str) -> bool:
    try:
        return not _is_value(unit) and read_amount(f"1 {unit}").dimension is not None
    except InputError:
        return False


def _size_in(header: str) -> Size | None:
    size = size_named(header)
    return size if size and not (size.fault or size.unread) and size.part == "middle" else None


def _unit_in(header: str, where: str, example: str) -> Amount:
    """Whatever is neither a plain name nor a unit is refused, since it may be a factor."""
    found = _BRACKETED.fullmatch(header)
    name = re.split(r"[(\[]", header)[0]
    try:
        if fault := distortion(header, header):
            raise InputError(fault)
        if not found and (_UNIT_WORD.search(name) or not _WORDS.fullmatch(name)):
            raise InputError("put its unit in brackets")
        if re.search(r"10\^|[*×/]| x ?\d|\de[+-]?\d", name.replace("/dt", "")):
            raise InputError("it seems to have a factor")
        return read_amount(f"1 {found[1]}" if found else 1.0)
    except InputError as error:
        raise InputError(f"{where}: {header!r} must be like {example!r}: {error}") from None


def _numbers(sheet: Sheet, cells: list[str], rows: list[int], what: str) -> Array:
    for cell, row in zip(cells, rows, strict=True):
        if not numerals.is_number(cell):
            raise InputError(f"{sheet.place(row)}: the {what} must be a number, not {cell!r:.40}")
    return sheet.numbers(cells, rows)


def _times(sheet: Sheet, header: str, cells: list[str], rows: list[int]) -> tuple[Array, bool]:
    """And whether they are seconds."""
    if MOMENT.search(cells[0]) and not numerals.is_number(cells[0]):
        return moments.seconds_of(time_columns.of_fields(header, cells) or cells, sheet.name), True
    if (unit := moments.time_unit_in(header)) is None:
        raise InputError(f"{sheet.place(rows[0])}: {cells[0]!r} has not the form of {header!r}")
    return _numbers(sheet, cells, rows, "time") * read_amount(f"1 {unit}").value, bool(unit)


def _with_steps(sheet: Sheet, times: Array, rows: list[int]) -> Array:
    for k in np.flatnonzero(np.diff(times) < 0):
        raise InputError(f"{sheet.place(rows[k + 1])}: the times must not fall")
    return np.asarray(times - STEP_WIDTH * np.ptp(times) * np.append(np.diff(times) == 0, False))


def _gridded(
    times: Array, log_size: Array, values: Array, where: str
) -> tuple[Array, Array, Array]:
    (instants, row), (sizes, column) = (
        np.unique(x, return_inverse=True) for x in (times, log_size)
    )
    if len(instants) * len(sizes) > len(values):
        raise InputError(f"{where}: every time needs a row for each of the {len(sizes)} sizes")
    grid = np.full((len(instants), len(sizes)), np.nan)
    grid[row, column] = values
    if np.isnan(grid).any() or np.any(grid[row, column] != values):
        raise InputError(f"{where}: two rows give different rates for the same time and size")
    return instants, sizes, grid
