"""What the lines above a table say of its sizes and values."""

import re
from collections.abc import Iterable

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.readers import numerals
from eqfree_mpi.readers.headers import Size, Value, parts, size_named, value_named
from eqfree_mpi.readers.sheets import Sheet

_SAYS_VALUE = re.compile(
    r"(?:^|[,;\t])[#%! ]*"
    r"(?:units?|weight(?:ing)?|mode|moment|quantity|(?:data|distribution) ?type|values?)"
    r"\s*[:=,;\t]\s*([^,;\t]+)",
    re.IGNORECASE,
)
_SIZE_WORDS = {"size", "diameter", "dp", "radius", "median", "mode", "mean", "cut", "midpoint", "x"}
_SIZE_WORDS |= {"r", "d", "edge", "edges"}
_OTHER_LENGTHS = {"tube", "dma", "path", "impactor", "inlet", "nozzle"}


def value_above(sheet: Sheet, header: int, start: int = 0) -> tuple[str, Value | None]:
    """From settings such as "Units,dw/dlogDp" and "Weight,Number", or else from a title."""
    lines = [line[:400].replace('"', "") for line in sheet.lines[start:header]]
    settings = (text.strip() for line in lines for text in _SAYS_VALUE.findall(line))
    said = " ".join(text for text in settings if value_named(text))
    if value := value_named(said):
        return said, value
    for index in reversed(range(start, header)):
        for place, title in enumerate(sheet.names(index)[:12]):
            value = None if numerals.is_number(title[:1]) else value_named(title)
            if value and (value.rank == 3 or (value.space and index >= header - 2 and not place)):
                return title, value
    return "", None


def size_among(headers: Iterable[str]) -> tuple[str, Size]:
    """The sizes' meaning, from any header that gives their name or their unit."""
    name, size = "the header", Size("diameter", vague=True)
    for header in headers:
        words, unit, _ = parts(header)
        if _OTHER_LENGTHS & set(words) or not _SIZE_WORDS & set(words):
            continue
        own = size_named(header)
        if own and not own.fault and size.vague and (own.unit or not own.vague):
            name, size = header, own._replace(part="middle")
        if not size.unit and unit and [(f.dimension, f.power) for f in unit] == [("length", 1)]:
            size = size._replace(unit=unit[0])
        if size.unit:
            break
    return name, size


def edges_above(sheet: Sheet, header: int, bins: int) -> tuple[str, Array] | None:
    """Edges of numbered bins: on one line, or as one "Bin 1 Cut Point" on each."""
    singles: list[tuple[str, str, int]] = []
    for index in range(header):
        name, *cells = sheet.names(index) or [""]
        if not re.search(r"cut ?point|boundar|edge|lower", name, re.IGNORECASE):
            continue
        if not cells or not all(map(numerals.is_number, cells)):
            continue
        if len(cells) in (bins, bins + 1):
            return name, sheet.numbers(cells, [index] * len(cells))
        if len(cells) == 1 and re.search(r"\d", name):
            singles.append((name, cells[0], index))
    if len(singles) not in (bins, bins + 1):
        return None
    names, numbers, rows = zip(*singles, strict=True)
    edges = sheet.numbers(numbers, rows)
    return (names[0], edges) if np.all(np.diff(edges) > 0) else None
