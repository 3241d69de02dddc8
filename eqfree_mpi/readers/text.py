"""Text tables as people save them: any usual encoding, separator and style of number."""

import codecs
import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array

MAX_BYTES = 8 * 2**20
MAX_LINE = 10_000
#: The header must be among the first so many lines.
MAX_PREAMBLE = 500

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: A spreadsheet's #N/A or #DIV/0! is a bad value, and no comment.
_COMMENT = re.compile(r'[ \t"]*(?:#(?![A-Z/0]+[!?]|N/A|NV|##+[,;\t])|[%!]|//|```)')
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}")
_SEPARATORS = ("\t", ";", ",", "|", " ")


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_STYLES = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
#: Typographic dashes, spaces and apostrophes, and the full-width forms of ASCII.
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f’", "--  '", "\ufeff")
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Columns(NamedTuple):
    #: The header's name of each column that was asked for, and its numbers (rows, columns).
    names: list[str]
    values: Array
    lines: list[int]


def read_columns(path: Path, roles: dict[str, tuple[str, ...]]) -> Columns:
    """For each role, the one column whose name is among those allowed for it.

    Names match in lower case, with units in brackets, spaces and underscores left out.
    """
    lines = _lines(path)
    start, separator, header = _find_header(path, lines, roles)
    spelling = {_name(name): name for names in roles.values() for name in names}
    places = []
    for role, allowed in roles.items():
        found = [place for place, name in enumerate(header) if spelling.get(name) in allowed]
        if len(found) > 1:
            raise InputError(
                f"{path}, line {start + 1}: the {role} is ambiguous, as there are columns "
                f"{' and '.join(spelling[header[place]] for place in found)}; keep one"
            )
        places.append(found[0])

    cells, numbers = [], []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if _COMMENT.match(line):
            continue
        fields = _split(re.split(r"\s[#!]", line)[0], separator)
        if not fields or [_name(field) for field in fields[:1]] == header[:1]:
            continue
        if len(fields) > len(header):
            hint = "; a decimal comma needs another separator" * (separator == ",")
            raise InputError(
                f"{path}, line {number}: {len(fields)} filled columns, but the header on line "
                f"{start + 1} has {len(header)}{hint}"
            )
        if separator == " " and len(fields) < len(header) and not all(map(_is_unit, fields)):
            raise InputError(f"{path}, line {number}: a value is missing")
        row = [fields[place] if place < len(fields) else "" for place in places]
        if number == start + 2 and all(map(_is_unit, row)):
            continue
        cells.append(row)
        numbers.append(number)
    if not cells:
        raise InputError(f"{path} has no rows below its header on line {start + 1}")
    values = _numbers(cells, separator, lambda row: f"{path}, line {numbers[row]}")
    return Columns([spelling[header[place]] for place in places], values, numbers)


def _lines(path: Path) -> list[str]:
    try:
        with open(path, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b")):
        raise InputError(f"{path} is a spreadsheet, archive or HDF5 file; save it as CSV")
    text = _decode(content)
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a").translate(_TYPOGRAPHY))
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}, line {number}: longer than {MAX_LINE} characters")
    return lines


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) / 4:
        return content.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Names and numbers are ASCII, so the choice of code page only affects units and titles.
        return content.decode("cp1252", "replace")


def _find_header(
    path: Path, lines: list[str], roles: dict[str, tuple[str, ...]]
) -> tuple[int, str, list[str]]:
    """The last line before the data that names every role. A title may name them too."""
    found, lacking = None, ""
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        if found and re.match(r'[\s",;|]*[+-]?[.,]?\d', line):
            break
        bare = _UNIT.sub("", line).lstrip("#%!/ ")
        for separator in _SEPARATORS:
            header = [_name(field) for field in _split(bare, separator)]
            missing = [
                role
                for role, allowed in roles.items()
                if not set(header) & set(map(_name, allowed))
            ]
            if not missing:
                if found is None or not _COMMENT.match(line) or separator == found[1]:
                    found = index, separator, header
                break
            if len(missing) < len(roles) and len(header) > 1 and not lacking:
                names = ", ".join(roles[missing[0]])
                lacking = f"{path}, line {index + 1}: no {missing[0]} column; name one of {names}"
    if found is None:
        wanted = " and ".join(f"a {role} ({', '.join(names)})" for role, names in roles.items())
        raise InputError(lacking or f"{path} has no header line that names {wanted}")
    return found


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        fields = line.split()
    else:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    fields = [field.strip(" \t\"'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _name(field: str) -> str:
    return re.sub(r"[\s_-]+", "", _UNIT.sub("", field).lower())


def _is_unit(cell: str) -> bool:
    """Whether a cell just below the header is a unit, such as nm or 1/cm3, and not a value."""
    return not re.match(r"[+-]?(?:[.,]?\d(?!/)|nan|inf|n/?a|#)", cell.lower())


def _numbers(cells: list[list[str]], separator: str, where: Callable[[int], str]) -> Array:
    """The cells as numbers. The table as a whole shows whether its decimal mark is . or ,"""
    words = [[cell.lower().replace("d", "e") for cell in row] for row in cells]
    proof: dict[str, tuple[int, str]] = {}
    doubt = None
    for index, row in enumerate(words):
        for word, cell in zip(row, cells[index], strict=True):
            marks = [mark for mark, pattern in _STYLES.items() if pattern.fullmatch(word)]
            if not marks:
                what = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
                raise InputError(f"{where(index)}: {what}")
            if len(marks) == 1:
                proof.setdefault(marks[0], (index, cell))
            elif "," in word or ("." in word and separator == ";"):
                doubt = doubt or (index, cell)
    if len(proof) == 2:
        (_, first), (index, second) = sorted(proof.values())
        raise InputError(f"{where(index)}: {second!r} has another decimal mark than {first!r}")
    if doubt and not proof:
        raise InputError(
            f"{where(doubt[0])}: {doubt[1]!r} is ambiguous, as its mark may be decimal or may "
            "group thousands; save the numbers with no grouping, or with more decimals"
        )
    plain = str.maketrans(",", ".", ". '") if "," in proof else str.maketrans("", "", ", '")
    values = np.array([[float(word.translate(plain)) for word in row] for row in words])
    for index in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        raise InputError(f"{where(int(index))}: a number is too large")
    return values
