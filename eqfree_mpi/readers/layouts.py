"""Which layout a file has."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.readers import column_headers, columns, labels, netcdf, numerals, rows, text
from eqfree_mpi.readers.headers import value_named
from eqfree_mpi.readers.hints import SIZE_HINT, listed
from eqfree_mpi.readers.scans import Choices, NoTable, Scan, Scans
from eqfree_mpi.readers.sheets import Sheet, sheet_of_arrays, sheets_of

Source = str | os.PathLike[str] | Mapping[str, ArrayLike]

#: A file's header of sizes may change so many times.
MOST_TABLES = 200


def name_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table"


def scans_in(source: Source, choices: Choices) -> Scans:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "keys"):
            raise InputError(
                f"a table is a path, or a mapping of headers to arrays: {source!r:.80}"
            )
        return _of_sheet(sheet_of_arrays(source), choices)
    name, content = name_of(source), text.read_bytes(Path(source))
    if content.startswith(netcdf.MARKS):
        return netcdf.scans_of(name, content, choices)
    found, refusals = [], []
    for sheet in sheets_of(name, content):
        try:
            found.append((sheet, _of_sheet(sheet, choices)))
        except InputError as error:
            refusals.append(error)
    if not found:
        raise min(
            refusals, key=lambda e: isinstance(e, NoTable), default=NoTable(f"{name} is empty")
        )
    if len(found) == 1:
        return found[0][1]
    return _joined("several sheets", [(sheet.name[len(name) + 2 :], each) for sheet, each in found])


def _joined(layout: str, tables: list[tuple[str, Scans]]) -> Scans:
    """The scans of several tables, each with its title, one after another."""
    places = [(title, scans, k) for title, scans in tables for k in range(len(scans.labels))]

    def read(number: int) -> list[Scan]:
        _, scans, within = places[number]
        return scans.read(within)

    return Scans(layout, [f"{title} {scans.labels[k]}".strip() for title, scans, k in places], read)


def _of_rows(sheet: Sheet, runs: list[labels.Run], choices: Choices) -> Scans:
    """Exports may have been appended to one another, each with its own header."""
    tables = [rows.RowTable(sheet, runs, choices)]
    while (end := tables[-1].end) is not None:
        sheet = sheet.rest(end)
        if len(tables) == MOST_TABLES or not (runs := labels.header_runs(sheet)):
            raise InputError(f"{sheet.place(0)}: the header changes here; split the file")
        tables.append(rows.RowTable(sheet, runs, choices))
    scans = [table.scans() for table in tables]
    return scans[0] if len(scans) == 1 else _joined(scans[0].layout, [("", each) for each in scans])


def _of_sheet(sheet: Sheet, choices: Choices) -> Scans:
    header = next(iter(column_headers.headers_in(sheet, choices)), None)
    names = header.names[: column_headers.WIDEST] if header else []
    if header and any(map(value_named, names)) and sum(map(numerals.is_number, names)) < 3:
        return columns.ColumnTable(sheet, header, choices).scans()
    runs = labels.header_runs(sheet, header.line if header and len(names) == 1 else None)
    if header and (not runs or _runs_down(sheet, header, runs[0])):
        return columns.ColumnTable(sheet, header, choices).scans()
    if not runs and (edges := choices.bin_edges()) is not None:
        runs = list(filter(None, [labels.bare_run(sheet, len(edges) - 1)]))
    if runs:
        return _of_rows(sheet, runs, choices)
    if header := _unknown_header(sheet, choices) or column_headers.bare_header(sheet, choices):
        choices = replace(choices, size_column=choices.size_column or 1)
        return columns.ColumnTable(sheet, header, choices).scans()
    raise NoTable(
        f"{sheet.name} has no header that names sizes, such as 'Diameter (nm),dN/dlogDp (1/cm3)'. "
        "For bare columns pass --size-as and --value-as; for a row of bins add --edges"
    )


def _unknown_header(sheet: Sheet, choices: Choices) -> column_headers.Header | None:
    """A line of names right above a line of numbers, none of which is known for a size."""
    for index in sheet.top():
        names, below = sheet.names(index), next(sheet.below(index), index)
        if len(names) < 2 or any(map(numerals.is_number, names)):
            continue
        if sum(map(numerals.is_number, sheet.cells(below))) < 2:
            continue
        if choices.size_column or choices.size_as:
            return column_headers.Header(index, names, below)
        raise NoTable(
            f"{sheet.place(index)}: no size column is recognised among {listed(names)}; choose "
            f"one with --size-column, and {SIZE_HINT}"
        )
    return None


def _runs_down(sheet: Sheet, header: column_headers.Header, run: labels.Run) -> bool:
    """Whether the sizes are in a column, when a header might hold them too."""
    if run.line != header.line:
        return run.is_numbered or run.line > header.line or len(header.names) == 1
    if run.is_numbered or run.start > 1 or any(label.unit for label in run.labels):
        return run.is_numbered and run.start == 1
    below = itertools.islice(sheet.below(header.first - 1), 4)
    steps = np.diff([numerals.rough("".join(sheet.cells(row)[:1])) for row in below])
    return bool(len(steps) > 1 and np.all(steps > 0) and np.any(steps != 1))
