"""Tables with a row for each scan, whose sizes are in the header."""

import re
from collections.abc import Iterator

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers import checks, gaps, headers, labels, numerals, preamble
from eqfree_mpi.readers.labels import MOMENT, Run
from eqfree_mpi.readers.refusals import Unclear, each_of, listed
from eqfree_mpi.readers.scans import Choices, Remark, Scan, Scans, asides, column_named, size_table
from eqfree_mpi.readers.sheets import Sheet
from eqfree_mpi.readers.size_headers import Size, names_length, size_named
from eqfree_mpi.readers.text import MAX_PREAMBLE
from eqfree_mpi.readers.units import Factor, parse_unit
from eqfree_mpi.readers.value_headers import Value, total_named, usable, value_named

_NANOMETRE = Factor("nm", "length", 1e-9, 1)
_STATION = "dN/dlogDp (1/cm3)"
_SUMMARY = re.compile(r"(total|sum|mean|average)\b", re.IGNORECASE)
#: In a corner such as "time \\ radius (um)", the name of the rows.
_NAME_OF_ROWS = re.compile(r"^(?:[^\\$]*\\|(?:time|date|sample|scan)[^/]*/) *", re.IGNORECASE)
_PERCENTILE = re.compile(r"[dx][vn]? ?\(?\d\d\b", re.IGNORECASE)
#: Particulate matter below a size, and light that is scattered or absorbed at a wavelength.
_NO_CHANNEL = re.compile("^p[mn]|sca|abs|ext")
#: What a spreadsheet makes of a range such as "2-5".
_DAY_AND_MONTH = re.compile(r"\d\d?-[a-z]{3}", re.IGNORECASE)


def _may_be_channel(name: str, run: Run, reported: list[str]) -> bool:
    """Whether a header beside the run has a length or a range, and is no error and no total."""
    label = labels.label_of(name.replace("~", "-"))
    if not label or headers.names_error(name) or total_named(name) or _PERCENTILE.match(name):
        return False
    if label.name == run.labels[0].name and label.first in reported:
        return False
    return bool(label.unit or label.second or _DAY_AND_MONTH.fullmatch(name))


def _continues(name: str, run: Run) -> bool:
    """Whether a header adjoins the run, and has about the size that would come next."""
    label, place = labels.label_of(name), run.names.index(name)
    if not (label and label.unit == run.labels[0].unit) or _NO_CHANNEL.search(label.name):
        return False
    ends = {run.start - 1: run.sizes()[1::-1], run.columns.stop: run.sizes()[-2:]}
    if place not in ends or label.open:
        return False
    with np.errstate(all="ignore"):
        last_step, next_step = np.diff(np.log([*ends[place], numerals.rough(label.first)]))
        return bool(0 < next_step / last_step < 2)


def _last_name(cells: list[str]) -> str:
    """The last of the cells that stand before the numbers. A unit belongs to the one before it."""
    if (
        len(cells) > 1
        and parse_unit(cells[-1])
        and (value_named(cells[-2]) or size_named(cells[-2]))
    ):
        return f"{cells[-2]} ({cells[-1]})"
    return "".join(cells[-1:])


class RowTable:
    def __init__(self, sheet: Sheet, runs: list[Run], choices: Choices) -> None:
        self._sheet, self._choices = sheet, choices
        self._where = sheet.place(max(runs[0].line, 0))
        self._stack = labels.stacked(sheet, self._chosen(runs))
        #: Of the lines of sizes, the one that names the other columns too.
        self._run = run = max(self._stack, key=lambda each: sum(map(bool, each.beside)))
        self._is_station = run.start == 2 and not any(map(numerals.rough, run.names[:2]))
        #: The line at which another table starts, whose sizes or settings differ.
        self.end: int | None = None
        self._find_rows()
        self._check_numbering()
        self._size = self._numbered() if run.is_numbered else self._labelled()
        self._totals = {
            k: total for k, name in enumerate(run.names) if (total := total_named(name))
        } | ({1: Value("number")} if self._is_station else {})
        self._check_corner()
        width = len(sheet.cells(self._rows[0]))
        self._notes = self._left_out() + sheet.commented_rows(run.line, width, self.end)
        first = f"{run.names[run.start]!r} is taken as the size {run.sizes()[0]:g}"
        if not (run.is_numbered or self._size[1].unit) and re.search("[a-z]", run.labels[0].name):
            self._notes += (f"{first}, in no known unit",)
        elif (label := labels.label_of(run.names[run.start])) and label.second != run.labels[
            0
        ].second:
            self._notes += (f"{first}, as the headers make no ranges",)
        self._about = self._described()
        self._scales = self._unit_scales()
        self._remarks = sheet.remarks(max(self._stack[0].line, 0), self._rows[-1], self.end)
        self._remarks += (Remark(self._about[0], "value"),)
        # The other descriptions differ from the first in their numbers, if at all.
        forms = {re.sub(r"[\d.]+", "", about): about for about in reversed(self._about)}
        self._remarks += asides(
            x
            for x in forms.values()
            if x != self._about[0] and not (self._scales is not None and parse_unit(x))
        )

    def scans(self) -> Scans:
        layout = "a station's matrix" if self._is_station else "a row for each scan"
        labels = [self._label(row) for row in self._rows]
        return Scans(layout, labels, self._read, moments=self._moments())

    def _moments(self) -> list[str]:
        """From a column of numbers such as "Time (min)". A station's matrix counts in days."""
        # Imported here, since the main job loads this module and reads no times.
        from eqfree_mpi.readers.time_columns import amounts_in

        names = ["Time (d)"] if self._is_station else self._run.names[: self._run.start]
        rows = [self._before(row) for row in self._rows]
        columns = [
            (name, ["".join(row[k : k + 1]) for row in rows]) for k, name in enumerate(names)
        ]
        return amounts_in([(name, self._with_plain_numbers(cells)) for name, cells in columns])

    def _with_plain_numbers(self, cells: list[str]) -> list[str]:
        """Without decimal commas or grouped thousands. If the file does not show which a mark is,
        they become text that no time is read from."""
        if not all(map(numerals.is_number, cells)) or all(cell.isdigit() for cell in cells):
            return cells
        try:
            return [f"{value:.15g}" for value in self._sheet.numbers(cells, list(self._rows))]
        except InputError:
            return [f"{cell}, with a decimal mark or grouped thousands," for cell in cells]

    def _chosen(self, runs: list[Run]) -> Run:
        choice, names = self._choices.value_column, runs[0].names
        if choice is not None and len(runs) > 1:
            column = column_named(choice, names, "--value-column", self._where)
            for run in (run for run in runs if run.start <= column < run.columns.stop):
                return run
        if len(runs) > 1 and runs[0].is_numbered:
            starts = ", ".join(f"{run.start + 1} ({names[run.start]})" for run in runs)
            raise Unclear(
                f"{self._where}: numbered bins start in the columns {starts}",
                *each_of("value_column", (run.start + 1 for run in runs)),
            )
        return runs[0]

    def _find_rows(self) -> None:
        sheet, last = self._sheet, self._stack[-1]
        if (first := labels.first_row(sheet, last)) is None:
            raise InputError(f"{self._where}: no rows of numbers follow this header")
        repeated = {sheet.lines[each.line] for each in self._stack if each.line >= 0}
        top, rows = self._stack[0].line, [first]
        corner = self._before(top) if top >= 0 else []
        settings = preamble.value_above(sheet, max(top, 0))[1]
        for row in sheet.below(first):
            if any(corner) and self._before(row) == corner:
                self._trim(rows)
                said = preamble.value_above(sheet, row, max(rows[-1] + 1, row - MAX_PREAMBLE))[1]
                if sheet.lines[row] != sheet.lines[top] and self._has_sizes(row):
                    self.end = rows[-1] + 1
                if said and settings and said != settings:
                    self.end = rows[-1] + 1
                if self.end:
                    break
            if sheet.lines[row] not in repeated:
                rows.append(row)
        self._trim(rows)
        if len(rows) > 1 and _SUMMARY.match(sheet.lines[rows[-1]]) and self._ends_in_sum(rows):
            rows.pop()
        if (name := self._row_name(rows[0])) and names_length(name):
            raise Unclear(
                f"{sheet.place(rows[0])}: {name!r} gives other sizes than the header does"
            )
        # Some programs write a row for each quantity, and name it at the left.
        names = list(dict.fromkeys(map(self._row_name, rows[:100])))
        named = (name for name in names if not numerals.is_gap(name))
        values = {name: v for name in named if (v := value_named(name)) and not v.fault}
        if len(names) > 1 and values:
            merit = {name: (v.weight == "number", bool(v.space)) for name, v in values.items()}
            best = [name for name in merit if merit[name] == max(merit.values())]
            if values[best[0]].rank < 3 and not values[best[0]].space:
                # A count may be only a statistic of the distribution.
                best = [*(x for x in names if _SUMMARY.fullmatch(x)), *best]
            if (choice := self._choices.value_column) is not None:
                best = [names[column_named(choice, names, "--value-column", self._where)]]
            if len(best) > 1:
                cause = f"{self._where}: the rows hold the distributions {listed(best)}"
                raise Unclear(cause, *each_of("value_column", best))
            rows = [row for row in rows if self._row_name(row) in best]
        self._rows = rows

    def _ends_in_sum(self, rows: list[int]) -> bool:
        """Whether the last row is the sum or the mean of the others, and so no scan."""
        cells = (self._sheet.cells(row)[self._run.columns] for row in rows)
        *others, last = (np.nansum(numerals.roughly(each)) for each in cells)
        return bool(
            np.isclose(last, np.sum(others) / np.array([1, len(others)]), checks.ROUNDING, 0).any()
        )

    def _trim(self, rows: list[int]) -> None:
        """Settings and remarks may follow the last scan."""
        while len(rows) > 1 and not self._run.is_filled(self._sheet.cells(rows[-1])):
            rows.pop()

    def _has_sizes(self, row: int) -> bool:
        return any(run.start == self._run.start for run in labels.runs_on(self._sheet, row))

    def _before(self, row: int) -> list[str]:
        """The cells to the left of the values."""
        separator, start = self._sheet.separator.strip(" ") or None, self._run.start
        cells = self._sheet.lines[row].split(separator, start)[:start]
        if any(cell.count('"') % 2 for cell in cells):
            # A quoted cell holds the separator.
            cells = self._sheet.cells(row)[:start]
        return [cell.strip('" ') for cell in cells]

    def _row_name(self, row: int) -> str:
        return _last_name(self._before(row))

    def _label(self, row: int) -> str:
        cells = self._before(row)
        return " ".join([cell for cell in cells if MOMENT.search(cell)][:2] or cells[:1])

    def _read(self, number: int) -> list[Scan]:
        sheet, run, row = self._sheet, self._run, self._rows[number]
        cells, width = sheet.cells(row), len(run.names)
        if sheet.separator == " " and len(cells) == width + 1 and ":" in cells[1]:
            del cells[0]
        # One cell too many would shift the values, unless a blank one marks their end.
        overflows = len(cells) > width == run.columns.stop and numerals.is_number(cells[width])
        if overflows or sheet.separator == " ":
            sheet.check_width(row, cells, max(run.line, 0), width)
        cells += [""] * (width - len(cells))
        values = sheet.numbers(cells[run.columns], [row] * len(run.labels))
        if self._scales is not None:
            values = np.where(gaps.fills(values, False), values, values * self._scales)
        totals = []
        for column, meaning in self._totals.items():
            total, bracket, unit = cells[column].partition("(")
            if numerals.is_number(total):
                meaning = total_named(f"total ({unit}") or meaning if bracket else meaning
                totals.append((meaning, float(sheet.numbers([total], [row])[0])))
        name, value = self._value(row)
        if value or not totals:
            usable(value, name, self._where)

        def place(channel: int) -> str:
            return f"{sheet.place(row)}, column {run.start + channel + 1}"

        size_name, size, sizes = self._size
        extras = (
            tuple(totals),
            self._notes,
            preamble.density_among(zip(run.names, cells, strict=False)),
        )
        remarks = self._remarks + asides(
            f"{run.names[k]}: {numerals.shortened(cells[k])}"
            for k in (*range(run.start), *range(run.columns.stop, width))[:MAX_PREAMBLE]
            if k not in self._totals and self._is_beside(run.names[k], cells[k])
        )
        scan = Scan(size_name, size, name, value, sizes, values, place, *extras, remarks=remarks)
        return [scan._replace(may_be_rounded=size.part == "middle")]

    def _is_beside(self, name: str, cell: str) -> bool:
        """Whether a cell is no time, no name of the values, and no channel of another run."""
        if not cell or MOMENT.search(cell) or (size_named(name) and value_named(cell)):
            return False
        label = labels.label_of(name)
        return not (label and (label.unit or not label.name or value_named(label.name)))

    def _described(self) -> list[str]:
        """What is said of each column: in a description, or in a row of units."""
        sheet, run = self._sheet, self._run
        below = next(sheet.below(self._stack[-1].line))
        cells = sheet.cells(below) if below < self._rows[0] else []
        units = {k: f"({cell})" for k, cell in enumerate(cells) if parse_unit(cell)}
        said = units | sheet.descriptions
        return [said.get(k, "") for k in range(run.start, run.columns.stop)]

    def _unit_scales(self) -> Array | None:
        """Factors to the unit of the first column, if the others have units of their own."""
        units = [headers.parts(about).unit for about in self._about]
        if len(set(filter(None, units))) < 2:
            return None
        spaces = [unit[0].si for unit in units if unit and [f.power for f in unit] == [-3]]
        if len(spaces) < len(units):
            said = dict(zip(units, self._about, strict=True)).values()
            raise InputError(f"{self._where}: the columns differ in their units: {listed(said)}")
        return spaces[0] / np.array(spaces)

    def _left_out(self) -> tuple[str, ...]:
        """Notes of the other columns that may be channels too."""
        run = self._run
        own = {each.first for each in run.labels}
        kin = filter(None, map(labels.label_of, run.beside))
        rest = [each.first for each in kin if each.name == run.labels[0].name]
        rest = [size for size in rest if size not in own and numerals.rough(size)]
        notes = (f"the columns {listed(rest)} break the order, and are left out",) * bool(rest)
        cells = zip(run.names, self._sheet.cells(self._rows[0]), strict=False)
        beside = set(run.beside)
        unread = [
            name
            for name, cell in cells
            if name in beside and numerals.is_number(cell) and _may_be_channel(name, run, rest)
        ]
        if unread and self._choices.value_column is None:
            if any(_continues(name, run) for name in unread):
                raise InputError(
                    f"{self._where}: the sizes go on in {listed(unread)}, whose headers have "
                    "another form; give all the same form, or use --value-cells with --edges"
                )
            notes += (f"the numbers in {listed(unread)} are not read, though these may be sizes",)
        elif any(run.names) and not (run.is_numbered or self._is_station):
            notes += tuple(self._unnamed_neighbours())
        if not any(run.names) and run.start and run.line >= 0:
            notes += (f"the last {len(run.labels)} columns are taken for the bins",)
        return notes

    def _unnamed_neighbours(self) -> Iterator[str]:
        """Notes of the outermost channels whose header is missing or spoiled."""
        run, cells = self._run, self._sheet.cells(self._rows[0])
        for k in (run.start - 1, run.columns.stop):
            if 0 < k < min(len(cells), len(run.names)) and numerals.is_number(cells[k]):
                name = run.names[k]
                if numerals.is_gap(name) or _continues(name, run):
                    yield f"column {k + 1} is not read, as its header {name!r} is no size"

    def _named_size(self, *own: str) -> tuple[str, Size]:
        """A header heads the sizes if it has no numbers of its own, or has a line to itself."""
        sheet, run = self._sheet, self._run
        below = sheet.cells(self._rows[0])
        with_numbers = {
            x for x, cell in zip(run.names, below, strict=False) if numerals.is_number(cell)
        }
        beside = [name for each in self._stack for name in each.beside]
        above = [sheet.names(index) for index in range(run.line)]
        headings = [*own, run.labels[0].name, *(x for x in beside if x not in with_numbers)]
        headings += [line[0] for line in above if len(line) == 1 and len(line[0]) > 1]
        return preamble.size_among(headings, [*beside, *(x for line in above for x in line[:2])])

    def _numbered(self) -> tuple[str, Size, Array]:
        bins, name, edges = len(self._run.labels), "--edges", self._choices.bin_edges()
        if edges is None:
            if not (found := preamble.edges_above(self._sheet, self._run.line, bins)):
                raise Unclear(
                    f"{self._where}: the {bins} bins have no sizes, and need {bins + 1} edges",
                    {"edges": np.arange(1, bins + 2), "size_as": "diameter (um)"},
                )
            name, edges = found[0], np.append(found[1], np.inf)[: bins + 1]
        if len(edges) != bins + 1:
            raise InputError(f"{self._where}: {bins} bins need {bins + 1} edges, not {len(edges)}")
        size, sizes = self._named_size(name)[1], size_table(np.nan, edges[:-1], edges[1:])
        return name, self._choices.size(name, size) or size, sizes

    def _labelled(self) -> tuple[str, Size, Array]:
        own, (name, size) = self._run.labels, self._named_size()
        heading = _NAME_OF_ROWS.sub("", self._run.names[0])
        corner = size_named(heading) if self._run.start == len(self._stack) == 1 else None
        if corner and not corner.fault and (corner.unit or not corner.vague):
            name, size = heading, corner._replace(unit=corner.unit or size.unit)
        words = set(headers.parts(own[0].name).words)
        if size.vague and {"r", "radius"} & words:
            size = size._replace(measure="radius", vague=False)
        for word in words & {"lo", "lower", "upper"}:
            size = size._replace(part=headers.PARTS[word])
        sizes = size_table(self._numbers(self._run, "first"))
        is_range = np.array([bool(each.second) for each in own])
        ranges = size_table(np.nan, sizes[:, 1], self._numbers(self._run, "second"))
        sizes[is_range] = ranges[is_range]
        stack = [self._numbers(each, "first") for each in self._stack]
        for lower, upper in ((a, b) for a in stack for b in stack):
            if np.allclose(lower[1:], upper[:-1], rtol=2e-3, atol=0):
                middle = next((x for x in stack if np.all((lower < x) & (x < upper))), np.nan)
                sizes = size_table(middle, lower, upper)
        if not all(each.open for each in own):
            for row, each in zip(sizes, own, strict=True):
                if each.open:
                    row[:] = (row[1], np.nan, np.inf) if each.open == ">" else (-np.inf, 0, row[1])
        if unit := next((each.unit for each in own if each.unit), None):
            sizes *= np.array([[(each.unit or unit).scale / unit.scale] for each in own])
            name, size = self._run.names[self._run.start], size._replace(unit=unit)
        elif not size.unit and not self._choices.size_as and stack[0].max() < 1e-3:
            # Only in metres are particles so small.
            sizes, size = sizes * 1e9, size._replace(unit=_NANOMETRE)
        size = self._choices.size(name, size) or size
        if size.part in ("lower", "upper") and np.isnan(sizes[:, ::2]).all():
            sizes = np.roll(sizes, -1 if size.part == "lower" else 1, axis=1)
        return name, size, sizes

    def _numbers(self, run: Run, part: str) -> Array:
        text = [getattr(each, part) for each in run.labels]
        return self._sheet.numbers(text, [run.line] * len(text))

    def _value(self, row: int) -> tuple[str, Value | None]:
        sheet, run, line = self._sheet, self._run, max(self._stack[0].line, 0)
        name, value = preamble.value_above(sheet, line)
        own, label = run.names[run.start], run.labels[0].name
        if about := self._about[0]:
            label = f"{label} {about}" if value_named(f"{label} {about}") else about
        corner = run.names[max(run.start - 1, 0)]
        for header, least in ((corner, 3), (label, 1), (self._row_name(row), 1)):
            found = value_named(header) if own else None
            if found and found.rank >= max(least, value.rank if value else 0):
                name, value = header, found._replace(unread="") if about and found.space else found
        if not value and self._is_station:
            name, value = _STATION, value_named(_STATION)
        name, value = self._choices.value_as or name, self._choices.value(name, value)
        if value and value.per == "bin" and all(each.open for each in run.labels):
            value = value._replace(per="above" if run.labels[0].open == ">" else "below")
        return name, value and value._replace(exact=False)

    def _check_numbering(self) -> None:
        """Edges that rise may follow the order of the columns, or the numbers of the bins."""
        for line in range(max(self._run.line, 0), self._rows[0]):
            for run in labels.runs_on(self._sheet, line):
                if run.is_numbered and run.sizes()[0] > run.sizes()[-1]:
                    raise InputError(
                        f"{self._sheet.place(line)}: the bins are numbered backwards, so either "
                        "end may be the fine one; --value-cells takes them in the edges' order"
                    )

    def _check_corner(self) -> None:
        """Above a column of times, a bare number may stand where a name would."""
        run, sheet = self._run, self._sheet
        if run.start or run.is_numbered or not numerals.is_number(run.names[0]):
            return
        with np.errstate(all="ignore"):
            steps = np.abs(np.diff(np.log(run.sizes()[:3])))
            ticks = np.diff([numerals.rough("".join(sheet.cells(k)[:1])) for k in self._rows[:20]])
        is_clock = len(ticks) > 1 and np.all(ticks > 0)
        if is_clock or not steps[0] < 2 * steps[1]:
            line, first, last = run.line + 1, self._rows[0] + 1, run.columns.stop
            raise Unclear(
                f"{self._where}: {run.names[0]!r} may be a size, or may head a column of times",
                *(
                    {"size_cells": f"{line},{k}-{last}", "value_cells": f"{first}-,{k}-{last}"}
                    for k in (2, 1)
                ),
            )
