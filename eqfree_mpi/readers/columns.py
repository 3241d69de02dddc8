"""Tables whose sizes run down a column: plain, tidy, or with a column for each scan."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers import channels, headers, labels, numerals, preamble
from eqfree_mpi.readers.headers import Size, Value, size_named, value_named
from eqfree_mpi.readers.scans import (
    SIZE_HINT,
    VALUE_HINT,
    Choices,
    Scan,
    Scans,
    column_named,
    listed,
    size_table,
)
from eqfree_mpi.readers.sheets import Sheet
from eqfree_mpi.readers.units import parse_unit

#: No more columns than this are read for their names.
WIDEST = 200
_RANGE = re.compile(r"[\[(]?\s*([\d.,]+(?:e[+-]?\d+)?)\s*(?:-|to|, )\s*([\d.,]+(?:e[+-]?\d+)?).*")
_GROUPS = {"scan", "sample", "time", "date", "datetime", "timestamp", "run", "record", "spectrum"}
_GROUPS |= {"t", "tau", "measurement", "id", "site", "station", "case", "experiment", "utc"}


class Header(NamedTuple):
    line: int
    names: list[str]
    #: The first line of numbers.
    first: int


def headers_in(sheet: Sheet, choices: Choices) -> list[Header]:
    """The lines that name a size above a column of numbers, the likeliest first."""
    found = []
    for index in sheet.top():
        if not re.search(r"[^\W\d_]", sheet.lines[index][:2000]):
            continue
        names = sheet.names(index)
        sizes = _size_columns(names, choices)
        if not sizes or (names[0].endswith(":") and any(map(numerals.is_number, names))):
            continue
        rows = list(itertools.islice(sheet.below(index), 2))
        if rows and _is_units(cells := sheet.cells(rows[0])):
            pairs = itertools.zip_longest(names, cells[: len(names)], fillvalue="")
            names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
            sizes, rows = _size_columns(names, choices), rows[1:]
        cells = sheet.cells(rows[0]) if rows else []
        has_value = any(value_named(name) for name in names[:WIDEST])
        if any(k < len(cells) and _is_size(cells[k]) for k in sizes):
            found.append(((0, not has_value), Header(index, names, rows[0])))
        elif has_value and len(names) > 1 and not any(map(numerals.is_number, names)):
            found.append(((1, False), Header(index, names, rows[0] if rows else -1)))
    # Of a title and a header above the same numbers, the header is the later.
    return [h for _, h in sorted(found, key=lambda f: (f[0], f[1].first, -f[1].line))]


def bare_header(sheet: Sheet, choices: Choices) -> Header | None:
    """For columns of numbers with no names, if the user says what they are."""
    first = next((k for k in sheet.below(-1) if all(map(_is_size, sheet.cells(k)[:2]))), None)
    if first is None or not (choices.size_as and choices.value_as):
        return None
    return Header(first - 1, [f"column {k + 1}" for k in range(len(sheet.cells(first)))], first)


class ColumnTable:
    def __init__(self, sheet: Sheet, header: Header, choices: Choices) -> None:
        self._sheet, self._header, self._choices = sheet, header, choices
        self._names, self._where = header.names, sheet.place(max(header.line, 0))
        if header.first < 0:
            raise InputError(
                f"{sheet.name} has no rows below its header on {sheet.row_name(header.line)}"
            )
        self._find_sizes()
        self._find_values()
        self._find_rows()

    def scans(self) -> Scans:
        if not self._values:
            return self._matrix()
        sizes = self._read_sizes()
        groups = self._groups(np.where(np.isnan(sizes[:, 1]), sizes[:, 0], sizes[:, 1]))
        picks = list(groups.values())

        def read(number: int) -> list[Scan]:
            return [
                self._scan(column, self._names[column], value, sizes, picks[number])
                for column, value in self._values.items()
            ]

        return Scans("a tidy table" if len(picks) > 1 else "columns", list(groups), read)

    def _find_sizes(self) -> None:
        names, choices = self._names, self._choices
        found = {k: size for k, name in enumerate(names[:WIDEST]) if (size := size_named(name))}
        if choices.value_column is not None:
            found.pop(self._column(choices.value_column, "--value-column"), None)
        if choices.size_column is not None or not found:
            column = self._column(choices.size_column or 1, "--size-column")
            edges = {k: size for k, size in found.items() if size.part != "middle"}
            found = {column: found.get(column, Size("", fault="its name is not understood"))}
            found |= edges if column in edges else {}
        if choices.size_as is not None:
            found = {
                k: (choices.size(names[k], size) or size)._replace(part=size.part)
                for k, size in found.items()
            }
        if not (sound := {k: size for k, size in found.items() if not size.fault}):
            column, size = next(iter(found.items()))
            raise InputError(f"{self._where}: {names[column]!r}: {size.fault}; {SIZE_HINT}")
        lengths = {k: size for k, size in sound.items() if size.measure in ("diameter", "radius")}
        # Beside a diameter, a plain "volume" or "mass" may be a value.
        self._sizes = lengths or sound

    def _find_values(self) -> None:
        names, choices = self._names, self._choices
        others = [k for k in range(len(names)) if k not in self._sizes]
        found = {k: value for k in others[:WIDEST] if (value := value_named(names[k]))}
        if choices.value_column is not None:
            others = [self._column(choices.value_column, "--value-column")]
            found = {k: value for k in others if (value := value_named(names[k]))}
            if not found and not choices.value_as:
                found = {k: v for k in others if (v := self._value_above()[1])}
        if choices.value_as is not None and (found or len(others) == 1):
            columns = [min(found, key=lambda k: -found[k].rank)] if found else others
            found = {k: v for k in columns if (v := choices.value(names[k], found.get(k)))}
        sound = {k: value for k, value in found.items() if not value.fault}
        for column, value in found.items():
            if value.fault and value.rank > max((v.rank for v in sound.values()), default=0):
                raise InputError(f"{self._where}: {names[column]!r}: {value.fault}; {VALUE_HINT}")

        def merit(k: int) -> tuple[bool, ...]:
            value = sound[k]
            is_share = value.amount is not None and value.amount.dimension == "share"
            is_share |= bool(re.search("cdf", names[k], re.IGNORECASE))
            return value.rank < 2, is_share, value.weight != "number", value.rank < 3

        order = sorted(sound, key=merit)
        least = min(sound[order[0]].rank, 2) if order else 0
        self._values = {k: sound[k] for k in order if sound[k].rank >= least}
        self._others = others

    def _find_rows(self) -> None:
        """The data ends at the last row that has a size. What follows is totals and settings."""
        sheet, header, column = self._sheet, self._header, min(self._sizes)
        self._rows, self._cells, self._after = [], [], []
        for index in sheet.below(header.first - 1):
            cells = sheet.cells(index)
            if cells == sheet.cells(header.line) if cells[:1] == header.names[:1] else False:
                continue
            size = cells[column] if column < len(cells) else ""
            if not _is_size(size):
                if any(k < len(cells) and cells[k] for k in (column, *self._values)):
                    self._after.append((index, cells, size))
                continue
            self._check_between()
            if len(header.names) > 1:
                sheet.check_width(index, cells, header.line, len(header.names))
            self._rows.append(index)
            self._cells.append(cells)
        if not self._rows or any(size[:1] == "#" for _, _, size in self._after):
            self._check_between()
        if not self._rows:
            raise InputError(f"{self._where}: no rows of numbers follow this header")

    def _check_between(self) -> None:
        for index, cells, size in self._after:
            if not any(map(headers.is_total, cells[:3])):
                what = f"{size[:40]!r} is not a finite number" if size else "a size is missing"
                raise InputError(f"{self._sheet.place(index)}: {what}")
        self._after = []

    def _read_sizes(self) -> Array:
        """Of all rows, in the unit of the first size column."""
        found: dict[str, tuple[int, Array]] = {}
        main = self._sizes[self._main]
        for column, size in self._sizes.items():
            cells, read = self._text(column), {}
            if any(not numerals.is_number(cell) and _RANGE.fullmatch(cell) for cell in cells[:3]):
                ends = [m.groups() if (m := _RANGE.fullmatch(cell)) else ("", "") for cell in cells]
                read = dict(zip(("lower", "upper"), zip(*ends, strict=True), strict=True))
            for part, text in (read or {size.part: cells}).items():
                text = ["" if cell[:1] in "<>" or cell.lower() == "inf" else cell for cell in text]
                numbers = self._sheet.numbers(text, self._rows)
                if size.unit and main.unit and size.unit.dimension == main.unit.dimension:
                    numbers *= size.unit.si / main.unit.si
                ratio = {("radius", "diameter"): 2.0, ("diameter", "radius"): 0.5}
                numbers *= ratio.get((size.measure, main.measure), 1.0)
                first, earlier = found.setdefault(part, (column, numbers))
                if not _alike(earlier, numbers, size.measure == self._sizes[first].measure):
                    raise InputError(
                        f"{self._where}: the size is ambiguous, as the columns "
                        f"{listed(self._names[k] for k in (first, column))} disagree; choose one "
                        "with --size-column"
                    )
        return size_table(*(found.get(p, (0, np.nan))[1] for p in ("middle", "lower", "upper")))

    @property
    def _main(self) -> int:
        return min(self._sizes, key=lambda k: (not self._sizes[k].unit, self._sizes[k].vague))

    def _groups(self, sizes: Array) -> dict[str, Sequence[int]]:
        """The rows of each scan."""
        repeats = len(np.unique(sizes)) <= 0.6 * len(sizes)
        spare = [k for k in self._others[:WIDEST] if k not in self._values]
        named = [k for k in spare if _GROUPS & set(headers.parts(self._names[k]).words)]
        tries = [named, *([k] for k in (named + spare if repeats else named))]
        for columns in filter(None, tries):
            groups: dict[str, list[int]] = {}
            for row, key in enumerate(zip(*map(self._text, columns), strict=True)):
                groups.setdefault(" ".join(key), []).append(row)
            apart = all(len(set(sizes[rows])) >= 0.9 * len(rows) for rows in groups.values())
            if 1 < len(groups) <= len(sizes) / 2 and apart:
                return dict(groups)
        starts = np.flatnonzero(sizes == sizes[0])
        if repeats and len(starts) > 1 and np.diff([*starts, len(sizes)]).min() > 2:
            blocks = np.split(np.arange(len(sizes)), starts[1:])
            return {f"from {self._sheet.row_name(self._rows[b[0]])}": list(b) for b in blocks}
        return {"": range(len(sizes))}

    def _matrix(self) -> Scans:
        names, (said, value) = self._names, self._value_above()
        value = self._choices.value(said, value)
        width = max(map(len, self._cells))
        columns = self._others if len(names) > 1 else list(range(1, width))
        columns = [k for k in columns if any(numerals.is_number(c) for c in self._text(k)[:999])]
        if not columns or (value is None and not self._totals(columns[0])):
            raise InputError(
                f"{self._where}: no value column is recognised among {listed(names)}; "
                f"{VALUE_HINT}, and choose one column with --value-column or --scan"
            )
        labels = [names[k] if k < len(names) else "" for k in columns]
        for index in range(self._header.line):
            if re.match(r"(start )?(date|time)", self._sheet.lines[index].lower().strip('"')):
                if len(cells := self._sheet.cells(index)) > columns[-1]:
                    pairs = zip(labels, columns, strict=True)
                    labels = [f"{label} {cells[k]}".strip() for label, k in pairs]
        sizes, rows = channels.evened(self._read_sizes()), range(len(self._rows))
        said = self._choices.value_as or said
        return Scans(
            "a column for each scan",
            labels,
            lambda number: [self._scan(columns[number], said, value, sizes, rows)],
        )

    def _scan(
        self, column: int, name: str, value: Value | None, sizes: Array, picks: Sequence[int]
    ) -> Scan:
        sheet, rows, text = self._sheet, [self._rows[k] for k in picks], self._text(column)
        size_name, size = self._names[self._main], self._sizes[self._main]
        if not size.unit and size.measure != "size":
            unit = preamble.size_among(cells[0] for _, cells, _ in self._after[:50])[1].unit
            size = size._replace(unit=unit if size.measure in ("diameter", "radius") else None)
        totals = self._totals(column) if len(picks) == len(self._rows) else ()
        notes = ()
        if self._values and self._after and not totals:
            notes = (f"the lines from {sheet.row_name(self._after[0][0])} on are not data",)
        values = sheet.numbers([text[k] for k in picks], rows)

        def place(row: int) -> str:
            return sheet.place(rows[row])

        return Scan(size_name, size, name, value, sizes[list(picks)], values, place, totals, notes)

    def _totals(self, column: int) -> tuple[tuple[Value, float], ...]:
        found = []
        for index, cells, size in self._after[:200]:
            label = next((c for c in cells[:3] if headers.is_total(c)), "" if size else "total")
            if column < len(cells) and numerals.is_number(cells[column]):
                if meaning := headers.total_named(label):
                    own = self._values.get(column)
                    if own and not headers.parts(label).unit:
                        meaning = own
                    found.append((meaning, float(self._sheet.numbers([cells[column]], [index])[0])))
        return tuple(found)

    def _value_above(self) -> tuple[str, Value | None]:
        return preamble.value_above(self._sheet, max(self._header.line, 0))

    def _text(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self._cells]

    def _column(self, choice: str | int, flag: str) -> int:
        return column_named(choice, self._names, flag, self._where)


def _size_columns(names: list[str], choices: Choices) -> list[int]:
    if choices.size_column is not None and not str(choices.size_column).isdigit():
        try:
            return [column_named(choices.size_column, names, "", "")]
        except InputError:
            pass
    if labels.MOMENT.search(" ".join(names[:3])) and any(map(numerals.is_number, names)):
        return []
    return [k for k, x in enumerate(names[:WIDEST]) if not numerals.is_number(x) and size_named(x)]


def _is_size(cell: str) -> bool:
    return numerals.is_number(cell.lstrip("<> ")) or bool(_RANGE.fullmatch(cell))


def _is_units(cells: list[str]) -> bool:
    plain = [cell.strip("()[]") for cell in cells]
    return not any(map(_is_size, plain)) and any(parse_unit(cell) for cell in plain)


def _alike(first: Array, second: Array, same_measure: bool) -> bool:
    """Sizes of two measures, such as a volume and a mass, need only be in proportion."""
    with np.errstate(all="ignore"):
        ratio = (first / second)[(first > 0) & (second > 0)]
    return not len(ratio) or np.allclose(ratio, 1.0 if same_measure else ratio[0], 0.02, 0)
