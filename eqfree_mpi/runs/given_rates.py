"""A rate as a user gives it: a number, text with a unit, a table or a function."""

import contextlib
import inspect
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import MAX_RATE, check_unmasked
from eqfree_mpi.models.coagulation.rates import ROUNDING, Rate
from eqfree_mpi.readers import rate_tables
from eqfree_mpi.readers.losses import read_losses
from eqfree_mpi.readers.quantities import (
    NUMBER,
    PER_TIME,
    Amount,
    Dimension,
    is_amount,
    read_amount,
)
from eqfree_mpi.readers.rate_tables import RateTable
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.runs.scales import Scales

RateChoice = float | str | os.PathLike[str] | Mapping[str, ArrayLike] | Callable[..., ArrayLike]
#: From a rate in some unit to the same in the units of the data. The dimension is that of the unit,
#: whose size is 1 in SI; or None for a plain number.
Conversion = Callable[[Rate, Dimension | None], Rate]

#: A function's changes in time are sought at sizes this far apart in log s, which is about 1% in
#: the diameter. A closer spacing would slow the start of each run.
PROBE_SPACING = 0.03
#: A function's name has its values at so many sizes and times.
NAMING_SIZES, NAMING_TIMES = 24, 16
_PERCENT = re.compile(r"^ *(\d+\.?\d*) ?%(?= ?/)")
_SECOND_NAMES = {
    "time": re.compile(r"(?:t|times?|now)(?:_s|_?sec\w*)?|seconds?"),
    "parent": re.compile(r"parent\w*|mother\w*"),
}


class RateKind(NamedTuple):
    name: str
    #: A value with a unit, and the header of a table's column.
    example: str
    header: str
    #: Those that its unit may have; any, if there are none.
    dimensions: tuple[Dimension, ...]
    convert: Conversion = lambda rate, dimension: rate
    may_be_negative: bool = False
    #: If not, a function of one argument takes the time.
    by_size: bool = True

    def check(self, dimension: Dimension | None, unit: str) -> None:
        if dimension and self.dimensions and not any(map(dimension.matches, self.dimensions)):
            raise InputError(f"{unit!r} has the wrong dimension")


class GivenRate(NamedTuple):
    rate: Rate
    #: Made from the rates themselves, so that `--resume` notices a change.
    name: str
    is_per_second: bool = False
    #: The number, if one was given with no unit.
    plain: float | None = None
    #: That which a table states.
    diameter_kind: str = ""
    warnings: tuple[str, ...] = ()


def per_time(name: str) -> RateKind:
    """The kind of a share of the particles in unit time."""
    return RateKind(name, "0.5/h", f"{name.capitalize()} (1/h)", (PER_TIME,))


def is_table_or_function(given: object) -> bool:
    is_path = isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.lexists(given))
    return is_path or callable(given) or hasattr(given, "keys")


def given_rate(given: RateChoice, kind: RateKind, scales: Scales) -> GivenRate:
    if callable(given):
        return _of_function(given, kind, scales)
    if is_table_or_function(given):
        return _of_table(_table(given, kind), kind, scales)
    if isinstance(given, str) and PER_TIME in kind.dimensions and kind.by_size:
        given = _PERCENT.sub(lambda found: repr(float(found[1]) / 100), given)
    if isinstance(given, str) and not is_amount(given):
        raise InputError(
            f"{kind.name} is {given!r:.90}: not a file, nor a rate such as 1e-4 or {kind.example}"
        )
    try:
        value, dimension = read_amount(given)  # type: ignore[arg-type]
        kind.check(dimension, NUMBER.sub("", str(given), 1).strip())
    except InputError as error:
        raise InputError(
            f"{kind.name} must be like {kind.example}, or a plain number, "
            f"not {given!r:.90}: {error}"
        ) from None
    value = check_number(kind.name, value, -1e100 * kind.may_be_negative + 0.0, 1e100)
    rate = kind.convert(Rate.constant(value), dimension)
    name = repr(value) + f" {tuple(dimension or ())}" * (dimension not in (None, PER_TIME))
    return GivenRate(rate, name, dimension is not None, None if dimension else value)


def takes_two(function: Callable[..., Any], name: str, second: str = "time") -> bool:
    """Whether it requires a second argument. One with a default mostly holds a constant, as in
    `lambda s, k=k`, so a default is refused under a name that suggests the `second`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) > 1 and positional[1].default is positional[1].empty:
        return True
    for later in (p for p in parameters if p not in positional[:1]):
        if _SECOND_NAMES[second].fullmatch(later.name) and later.default is not later.empty:
            raise InputError(
                f"the function of the {name} is not given the {second}, as its argument "
                f"{later.name} has a default; remove the default, or rename a constant"
            )
    return False


def checked(
    function: Callable[[Array, float], ArrayLike],
    name: str,
    takes: str,
    may_be_negative: bool = False,
) -> Callable[[Array, float], Array]:
    """A user's function, whose faults are named."""

    def called(size: Array, other: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                rates = function(size.copy(), other)
            value = np.broadcast_to(np.asarray(rates, np.float64), size.shape)
        except Exception as error:
            raise InputError(f"the {name} must take {takes}: {error}") from error
        check_unmasked(rates, name)
        if not may_be_negative and value.min() > -ROUNDING * value.max():
            value = np.maximum(value, 0)
        if not (value.max() < MAX_RATE and value.min() >= -MAX_RATE * may_be_negative):
            sign = " and not negative" * (not may_be_negative)
            bad = np.argmin((value < MAX_RATE) & (value >= -MAX_RATE * may_be_negative))
            raise InputError(
                f"the {name} must be finite{sign} at all sizes, and is {value.flat[bad]:.4g} at "
                f"the size {size.flat[bad]:.4g}"
            )
        return value

    return called


def _of_function(function: Callable[..., ArrayLike], kind: RateKind, scales: Scales) -> GivenRate:
    try:
        has_both, warnings = takes_two(function, kind.name), []
    except InputError as doubt:
        # Programs written before a loss could vary in time may have such a function.
        if kind.name != "loss":
            raise
        has_both, warnings = False, [str(doubt)]
    start = _start(kind, scales) if has_both or not kind.by_size else 0.0

    def of_both(size: Array, time: float) -> ArrayLike:
        time += start
        if has_both:
            return function(size if kind.by_size else np.full(size.shape, scales.sizes[0]), time)
        return function(size if kind.by_size else time)

    own = "an array of sizes" if kind.by_size else "a time"
    takes = "an array of sizes and a time" if has_both else own
    rate = Rate(checked(of_both, kind.name, takes, kind.may_be_negative), kind.by_size)
    size = np.geomspace(scales.sizes[0], 1e3 * scales.sizes[1], NAMING_SIZES if kind.by_size else 1)
    if has_both or not kind.by_size:
        probes = np.exp(np.arange(np.log(size[0]), np.log(size[-1]) + 1e-9, PROBE_SPACING))
        rate = rate.probed(probes, scales.probed_time, kind.name)
    times = np.linspace(0, scales.probed_time, NAMING_TIMES)
    sample = rate.table(size, np.append(times, rate.knots)) if rate.varies else rate(size, 0)
    return GivenRate(rate, f"function {digest(sample)}", warnings=tuple(warnings))


def _table(source: Any, kind: RateKind) -> RateTable:
    if kind.name != "loss" or hasattr(source, "keys") or rate_tables.has_times(source):
        return rate_tables.read_rates(source, kind.name, kind.header)
    # Tables of losses against the size come from many hands, and have a reader of their own.
    try:
        log_size, rates, units = read_losses(Path(source))
    except InputError as error:
        with contextlib.suppress(InputError):
            if "%" in str(error):
                return rate_tables.read_rates(source, kind.name, kind.header)
        raise
    unit = Amount(1.0, PER_TIME if units.time else None)
    rates = rates / (units.time.si if units.time else 1)
    return RateTable(np.zeros(1), log_size, rates[None], unit, False, units)


def _of_table(table: RateTable, kind: RateKind, scales: Scales) -> GivenRate:
    """Linear in time, and constant beyond the rows. In size it is a power law between two rows,
    or linear in log s unless both have one sign."""
    times, log_size, rates = table.times, table.log_size, table.values * table.unit.value
    try:
        kind.check(table.unit.dimension, "its unit")
    except InputError:
        raise InputError(
            f"the table of the {kind.name} needs a unit as in {kind.header!r}"
        ) from None
    if table.size_units and not kind.by_size:
        raise InputError(f"the table of the {kind.name} must have a column of times, and no sizes")
    if rates.min() < 0 and not kind.may_be_negative:
        raise InputError(
            f"the {kind.name} must not be negative, and its table has {table.values.min():g}"
        )
    if len(times) > 1 and scales.start is not None:
        times = _on_the_scans_clock(table, kind, scales)
    if table.size_units:
        log_size = log_size + scales.log_shift(table.size_units, kind.name)

    def interpolated(size: Array, time: float) -> Array:
        if len(log_size) == 1:
            return np.full(size.shape, rows_at(times, rates, time)[0])
        first = max(int(times.searchsorted(time, "right")) - 1, 0)
        near = slice(first, first + 2)
        return rows_at(times[near], _at_sizes(np.log(size), log_size, rates[near]), time)

    rate = Rate(interpolated, by_size=len(log_size) > 1, is_smooth=len(log_size) == 1)
    warnings, name = [], digest(log_size, rates[0])
    if len(times) > 1:
        rate, name = with_rows(rate, times, rates), digest(times, log_size, rates)
        warnings = list(_doubts_of_times(table, times, kind.name, scales.end))
    return GivenRate(
        kind.convert(rate, table.unit.dimension),
        f"table {name}",
        table.has_seconds or table.unit.dimension is not None,
        diameter_kind=table.size_units.diameter_kind if table.size_units else "",
        warnings=tuple(warnings),
    )


def _at_sizes(x: Array, log_size: Array, rows: Array) -> Array:
    place = np.interp(x, log_size, np.arange(len(log_size)))
    left = np.minimum(place.astype(int), len(log_size) - 2)
    low, high, share = rows[:, left], rows[:, left + 1], place - left
    power_law = np.sign(low) * np.abs(low) ** (1 - share) * np.abs(high) ** share
    return np.where(np.sign(low) * np.sign(high) > 0, power_law, low + share * (high - low))


def _doubts_of_times(table: RateTable, times: Array, name: str, end: float) -> Iterator[str]:
    """Whatever the table leaves open between the times 0 and `end`."""
    if times[0] > 0 and table.values[0].any():
        if times[0] >= end:
            raise InputError(
                f"the table of the {name} begins at the time {times[0]:.10g}, and the run ends at "
                f"{end:.10g}; count its times from the start of the run"
            )
        yield f"the table of the {name} begins late, and its first rate holds before"
    if times[-1] < end and table.values[-1].any():
        yield f"the table of the {name} ends early, and its last rate goes on"
    if table.origin.strip("0:"):
        yield f"the run starts at {table.origin}, the first row of the table of the {name}"


def _start(kind: RateKind, scales: Scales) -> float:
    if np.isnan(start := scales.start or 0.0):
        raise InputError(
            f"the {kind.name} varies on the clock of the scans' file, whose earlier times cannot "
            "be read or do not rise; give --interval, or delete those scans"
        )
    return start


def _on_the_scans_clock(table: RateTable, kind: RateKind, scales: Scales) -> Array:
    """The table's times, from the first scan that is fitted."""
    if table.origin:
        raise InputError(
            f"for a fit, the table of the {kind.name} needs numbers such as 'Time (min)' on the "
            "scans' clock, which for dates and times of day starts at the file's first scan"
        )
    times = table.times - (start := _start(kind, scales))
    if times[-1] <= 0 or times[0] >= scales.end:
        raise InputError(
            f"the table of the {kind.name} has no time within the scans, which on the clock of "
            f"their file run from {start:.10g} s to {start + scales.end:.10g} s"
        )
    return times


def rows_at(times: Array, rows: Array, time: float) -> Array:
    """Linear between the rows, and constant beyond them."""
    place = float(np.interp(time, times, np.arange(len(times))))
    first = int(place)
    return np.asarray(
        rows[first] + (place - first) * (rows[min(first + 1, len(times) - 1)] - rows[first])
    )


def with_rows(rate: Rate, times: Array, rows: Array) -> Rate:
    """With the knots and the breaks of a table."""
    signs = np.sign(np.diff(rows, axis=0, prepend=rows[:1], append=rows[-1:]))
    is_sudden = np.diff(times) <= 2 * rate_tables.STEP_WIDTH * np.ptp(times)
    is_break = (signs[1:] != signs[:-1]).any(axis=1)
    is_break |= np.append(False, is_sudden) | np.append(is_sudden, False)
    return replace(rate, knots=times, breaks=times[is_break]) if signs.any() else rate
