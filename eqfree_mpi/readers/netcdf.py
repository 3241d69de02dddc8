"""NetCDF files: a variable of values along an axis of sizes."""

import io
import re
import struct
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from eqfree_mpi.errors import InputError, RunError
from eqfree_mpi.model import Array
from eqfree_mpi.readers import headers, text
from eqfree_mpi.readers.headers import Size, Value, size_named, value_named
from eqfree_mpi.readers.hints import SIZE_HINT, VALUE_HINT, listed
from eqfree_mpi.readers.scans import Choices, Scan, Scans, column_named, size_table

MARKS = (b"CDF\x01", b"CDF\x02", b"\x89HDF")


class Variable(NamedTuple):
    name: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    load: Callable[[], Any]

    def said(self, key: str) -> str:
        value = self.attributes.get(key, "")
        return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)

    def headers(self) -> list[str]:
        names = (self.name, self.said("long_name"), self.said("standard_name"))
        return [f"{name} ({self.said('units')})".replace(" ()", "") for name in names if name]

    def numbers(self) -> Array:
        if np.prod(self.shape, dtype=float) > text.MAX_BYTES / 2:
            raise InputError(f"{self.name} has more than {text.MAX_BYTES // 2:,} values")
        raw = np.asarray(self.load())
        values = raw.astype(np.float64)
        for key in ("_FillValue", "missing_value"):
            values[np.isin(raw, self.attributes.get(key, []))] = np.nan
        values[~(np.abs(values) < 9e36)] = np.nan
        scale, offset = self.attributes.get("scale_factor", 1), self.attributes.get("add_offset", 0)
        return np.asarray(values * scale + offset)


def scans_of(name: str, content: bytes, choices: Choices) -> Scans:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _scans(name, _variables(name, content), choices)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise InputError(f"{name} is damaged, or is no NetCDF file ({error})") from None


def _variables(name: str, content: bytes) -> dict[str, Variable]:
    if content.startswith(b"CDF"):
        file = scipy.io.netcdf_file(io.BytesIO(content), mmap=False)
        return {
            key: Variable(key, each.dimensions, each.shape, each._attributes, each.data.copy)
            for key, each in file.variables.items()
        }
    try:
        # Not at the top: it loads h5py, whose parallel build starts MPI.
        import h5netcdf
    except ImportError as error:
        raise RunError(f"NetCDF-4 needs h5netcdf: {error}. `make install` sets it up") from error

    class InMemory(h5netcdf.File):
        def __del__(self) -> None:
            """There is nothing to close, and closing a damaged file would print a traceback."""

    _check_heaps(content)
    file = InMemory(io.BytesIO(content), "r", phony_dims="sort")
    if "format_version" in file.attrs and "command" in file.attrs:
        raise InputError(f"{name} is a result; `eqfree export` makes a table of it")

    def load(key: str) -> Any:
        # Through the file, since a variable does not keep its file open.
        return file.variables[key][...]

    return {
        key: Variable(key, each.dimensions, each.shape, dict(each.attrs), partial(load, key))
        for key, each in file.variables.items()
    }


def _check_heaps(content: bytes) -> None:
    """HDF5's global heaps have no checksum, and the library loops for ever on a damaged one."""
    for heap in re.finditer(b"GCOL\x01\0\0\0", content):
        place = heap.start() + 16
        end = heap.start() + struct.unpack_from("<Q", content, heap.end())[0]
        while place + 16 <= end:
            index, size = struct.unpack_from("<H6xQ", content, place)
            # Object 0 is the free space, and its size counts its own header.
            step = 16 + (size + 7) // 8 * 8 if index else size
            if not 0 < step <= end - place:
                raise ValueError("a heap is broken")
            place += step


def _scans(name: str, variables: dict[str, Variable], choices: Choices) -> Scans:
    def pick(choice: str | int | None, flag: str) -> list[Variable]:
        if choice is None:
            return [each for each in variables.values() if not each.name.startswith("qc_")]
        return [list(variables.values())[column_named(choice, list(variables), flag, name)]]

    axes: dict[str, tuple[Variable, Size]] = {}
    for each in pick(choices.size_column, "--size-column"):
        size = max(filter(None, map(size_named, each.headers())), key=_clarity, default=None)
        size = choices.size(each.name, size) if size or choices.size_column else None
        if size and not size.fault and len(each.axes) == 1:
            is_axis = size.unit or choices.size_column or each.axes == (each.name,)
            if is_axis and (size.part == "middle" or each.axes[0] not in axes):
                axes[each.axes[0]] = each, size
    if not axes:
        raise InputError(
            f"{name}: no variable of sizes among {listed(variables)}; choose one with "
            f"--size-column, and {SIZE_HINT}"
        )
    if len(axes) == 1 and (only := next(iter(axes.values())))[1].part == "edge":
        # Edges have an axis of their own, which is one longer than that of the bins.
        lengths = (pair for v in variables.values() for pair in zip(v.axes, v.shape, strict=True))
        axes |= {axis: only for axis, length in lengths if length == only[0].shape[0] - 1}
    found: list[tuple[Variable, Value]] = []
    for each in pick(choices.value_column, "--value-column"):
        if len(set(each.axes) & set(axes)) == 1 and not any(map(size_named, each.headers()[:1])):
            # A doubt about one of its names holds, unless another names a derivative.
            meanings = filter(None, map(value_named, each.headers()))
            value = max(meanings, key=lambda v: (v.rank == 3, bool(v.fault), v.rank), default=None)
            remarks = each.said("comment") + each.said("description")
            if value and value.per == "bin" and re.search("d ?(log|ln)", remarks, re.IGNORECASE):
                value = value._replace(fault="its comment suggests that it is per log of size")
            if value or choices.value_column:
                found += [(each, v) for v in [choices.value(each.headers()[0], value)] if v]
    if not found:
        raise InputError(
            f"{name}: no variable of values among {listed(variables)}; choose one with "
            f"--value-column, and {VALUE_HINT}"
        )

    def merit(pair: tuple[Variable, Value]) -> tuple[bool, bool, bool, int]:
        name, value = pair[0].name.lower(), pair[1]
        return not value.fault, value.weight == "number", "merged" in name, value.rank

    best = [pair for pair in found if merit(pair) == max(map(merit, found))]
    if len(best) > 1:
        names = listed(variable.name for variable, _ in best)
        raise InputError(f"{name} has the distributions {names}; choose one with --value-column")
    (variable, value), others = best[0], [each.name for each, _ in found if each is not best[0][0]]
    if value.fault:
        raise InputError(f"{name}: {variable.name!r}: {value.fault}; {VALUE_HINT}")
    axis = next(each for each in variable.axes if each in axes)
    coordinate, size = axes[axis]
    values = np.moveaxis(variable.numbers(), variable.axes.index(axis), -1)
    values = values.reshape(-1, values.shape[-1])
    sizes, totals = _sizes(variables, coordinate, size), _totals(variables, variable, len(values))
    if len(sizes) == values.shape[1] + 1:
        sizes = size_table(np.nan, sizes[:-1, 1], sizes[1:, 1])
    if len(sizes) != values.shape[1]:
        raise InputError(f"{name} has {len(sizes)} sizes for {values.shape[1]} values")
    notes = (f"--value-column could also choose {listed(others)}",) if others else ()

    def read(number: int) -> list[Scan]:
        def place(row: int) -> str:
            return f"{name}, {variable.name}, channel {row + 1}"

        own = tuple((meaning, float(total[number])) for meaning, total in totals)
        names = coordinate.headers()[0], size, variable.headers()[0], value._replace(exact=False)
        return [Scan(*names, sizes, values[number], place, own, notes)]

    labels = [""] * len(values)
    for clock in (variables[each] for each in variable.axes if each != axis and each in variables):
        if clock.shape == (len(values),) and clock.said("units"):
            labels = [f"{time:.10g} {clock.said('units')}" for time in clock.numbers()]
    return Scans("NetCDF", labels, read)


def _clarity(size: Size) -> tuple[bool, ...]:
    """How much one of a variable's names says."""
    return not size.fault, not size.vague, size.part in ("lower", "upper")


def _sizes(variables: dict[str, Variable], coordinate: Variable, size: Size) -> Array:
    columns = {"middle" if size.part == "edge" else size.part: coordinate.numbers()}
    for each in variables.values():
        other = size_named(each.headers()[0])
        if other and each.axes == coordinate.axes and other[:2] == size[:2]:
            columns.setdefault(other.part, each.numbers())
    bounds = variables.get(coordinate.said("bounds"))
    if bounds and bounds.shape == (*coordinate.shape, 2):
        columns["lower"], columns["upper"] = np.sort(bounds.numbers()).T
    return size_table(*(columns.get(part, np.nan) for part in ("middle", "lower", "upper")))


def _totals(variables: dict[str, Variable], of: Variable, count: int) -> list[tuple[Value, Array]]:
    """Those whose names begin like the variable's, if any do."""
    totals = [
        (each, meaning)
        for each in variables.values()
        if each.shape == (count,) and (meaning := headers.total_named(each.headers()[0]))
    ]
    stem = re.split(r"[_ ]", of.name)[0]
    own = [pair for pair in totals if pair[0].name.startswith(stem)]
    return [(meaning, each.numbers()) for each, meaning in own or totals]
