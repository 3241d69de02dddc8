"""The particles that `evolve` starts with, and those that it adds."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Source
from eqfree_mpi.models.coagulation.rates import UNITY, Rate
from eqfree_mpi.models.distributions.polyline import subdivided
from eqfree_mpi.models.distributions.tabulated import CELL_WIDTH, Cells, cells_of_channels
from eqfree_mpi.readers import layouts
from eqfree_mpi.readers.quantities import LENGTH, Dimension, Quantity, is_amount
from eqfree_mpi.readers.scans import Choices
from eqfree_mpi.readers.series import ScanSeries, series_of
from eqfree_mpi.readers.units import Units, parse_unit
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.runs.evolved_cells import cells_at
from eqfree_mpi.runs.given_rates import checked, rows_at, takes_two, with_rows
from eqfree_mpi.runs.inherited import inherited_error
from eqfree_mpi.runs.inputs import Data, Initial, digest, named_data
from eqfree_mpi.runs.load import load
from eqfree_mpi.runs.scales import Scales

log = logging.getLogger(__name__)

SourceChoice = Initial | ScanSeries | Callable[..., ArrayLike]

PER_SPACE_AND_TIME = Dimension(length=-3, time=-1)
_SOURCE = Quantity("a source's rate", PER_SPACE_AND_TIME, "1/m3/s", "/cm3/s")
_DIAMETER = Quantity("a source's diameter", LENGTH, "m", "nm")
#: A source that is a function is sought up to this far from the data's sizes, in log s.
FUNCTION_REACH = 25.0
#: Its tails are cut where this share of its number, or of its mass, is left. That is a hundredth
#: of the finest tolerance.
FUNCTION_CUT = 1e-8
#: Its sizes are sought at so many times, and its knots at up to so many of those sizes.
FUNCTION_TIMES, FUNCTION_SIZES = 513, 500
#: A cell is split while the numbers of two neighbours differ by more than this share of all. The
#: cells then follow the distribution to an eighth of that. At a jump only their number limits them.
MAX_CELL_STEP, MAX_CELLS = 4e-5, 20_000
#: Those times have missed a pulse if it is so many times as high as they show.
MISSED_PEAK = 2.0


class Feed(NamedTuple):
    """A source in its own units. Its rate takes the sizes in those units too."""

    data: Data
    rate: Rate = UNITY

    def converted(self, scales: Scales) -> Source:
        """It adds its mass in unit time, which is a second if the source has a unit of time."""
        own, space = self.data.units, scales.units.space
        shift = scales.log_shift(own, "source")
        if bool(own.space) != bool(space):
            raise InputError("the values of the data and of the source need units both, or neither")
        factor = np.exp(shift) * (space.si / own.space.si if space and own.space else 1)
        lower, upper, mass = self.data.cells
        mass = mass * factor / (own.time.si if own.time else 1)
        return Source(Cells(lower + shift, upper + shift, mass), self.rate.resized(np.exp(-shift)))


def initial_data(initial: Initial | Evolution, choices: Choices, tol: float) -> Data:
    if isinstance(initial, str | os.PathLike) and Path(initial).suffix == ".h5":
        earlier = _earlier_evolution(Path(initial))
        initial = earlier or initial
    if isinstance(initial, Evolution):
        for option in choices.given():
            raise InputError(f"{option} applies only to a table that is yet to be read")
        return _last_of(initial)
    data = named_data(initial, choices, tol)
    if data.units.time:
        raise InputError("the values are per unit of time, so give that table as the --source")
    return data


def feed_of(
    source: SourceChoice, choices: Choices, tol: float, data: Data | None, end: float
) -> Feed:
    """`data` is the initial one, whose units a function has."""
    if callable(source):
        scales = (
            Scales(data.units, None, data.sizes, end) if data else Scales(Units(), None, end=end)
        )
        return _of_function(source, scales)
    source = _as_table(source)
    is_unread = hasattr(source, "keys") or (
        isinstance(source, str | os.PathLike) and os.path.isfile(source)
    )
    if is_unread and choices.scan is None and _has_several_scans(source, choices):  # type: ignore[arg-type]
        source = series_of(source, choices)  # type: ignore[arg-type]
    feed = (
        _of_series(source, tol)
        if isinstance(source, ScanSeries)
        else Feed(named_data(source, choices, tol))
    )
    if feed.data.doubt_of_rate:
        raise InputError(feed.data.doubt_of_rate)
    return feed


def _has_several_scans(source: layouts.Source, choices: Choices) -> bool:
    try:
        return len(layouts.Opened(source).scans(choices).labels) > 1
    except InputError:
        # The reader of one distribution refuses it again, with its advice.
        return False


def _as_table(source: Initial | ScanSeries) -> Initial | ScanSeries:
    """Text such as "10/cm3/s at 3nm" becomes a table of that one diameter."""
    if not isinstance(source, str) or os.path.lexists(source) or not is_amount(source):
        return source
    if len(parts := re.split(r" at |@", source)) == 2:
        rate, diameter = _SOURCE.read(parts[0]), _DIAMETER.read(parts[1])
        if rate.dimension and diameter.dimension:
            return {"Diameter (nm)": [1e9 * diameter.value], "Number (1/cm3/s)": [rate.value / 1e6]}
    raise InputError(
        f"source is {source!r:.90}: not a file, nor a rate and a diameter with their units, such "
        "as '10/cm3/s at 3nm'"
    )


def _of_series(series: ScanSeries, tol: float) -> Feed:
    """Linear in time between the scans. The cells have each channel's largest value."""
    first = next(named_data(each, tol=tol) for each in series._distributions if each)
    edges, numbers = series._log_edges, series._numbers
    peak = numbers.max(axis=0)
    shares, times = numbers / np.maximum(peak, 1e-300), series.time + np.nan_to_num(series._start)

    def rate(size: Array, time: float) -> Array:
        channel = edges[1:, 0].searchsorted(np.log(size))
        return np.asarray(rows_at(times, shares, time)[channel])

    name = f"scans {digest(times, edges, numbers)}"
    late = ["the source's scans begin late, and the first holds before"] * bool(times[0] > 0)
    notes = (*series.notes, *late)
    data = first._replace(name=name, cells=cells_of_channels(edges, peak), notes=notes)
    return Feed(data, with_rows(Rate(rate), times, shares))


def _of_function(
    function: Callable[..., ArrayLike],
    scales: Scales,
    peaks: Array | None = None,
    edges: Array | None = None,
) -> Feed:
    """The function gives the number in a unit of size and of time. The cells have its largest,
    which is sought at even times and at those of the `peaks`."""
    has_time = takes_two(function, "source")
    takes = "an array of sizes" + " and a time" * has_time
    density = checked(lambda s, t: function(s, t) if has_time else function(s), "source", takes)
    low, high = np.log(scales.sizes) + FUNCTION_REACH * np.array([-1, 1])
    is_first = edges is None
    edges = np.arange(low, high, CELL_WIDTH) if edges is None else edges
    size = np.exp((edges[:-1] + edges[1:]) / 2)
    times = np.linspace(0, scales.probed_time, FUNCTION_TIMES if has_time else 1)
    peak = np.zeros(len(size))
    for time in (times if peaks is None else np.append(times, peaks)).tolist():
        peak = np.maximum(peak, density(size, time))
    cells = Cells(edges[:-1], edges[1:], peak * size**2 * np.diff(edges))
    if not cells.mass.any():
        raise InputError("the source is 0 at all sizes and times")
    first, last = cells.by_number().extent(FUNCTION_CUT)[0], cells.extent(FUNCTION_CUT)[1]
    if is_first and (first <= edges[0] or last >= edges[-1]):
        raise InputError("the source must fall off towards small and large sizes, or be a table")
    is_kept = (cells.lower >= first) & (cells.upper <= last)
    cells, size, peak = Cells(*(part[is_kept] for part in cells)), size[is_kept], peak[is_kept]
    if is_first and (parts := _parts_of_a_cell(cells)) > 1:
        finer = subdivided(np.append(cells.lower, cells.upper[-1]), parts)
        return _of_function(function, scales, peaks, finer)
    rate = UNITY
    if has_time:
        rate = Rate(lambda s, t: (density(s, t) / np.interp(s, size, peak + 1e-300)).clip(0, 1e3))
        shares = np.maximum(*(each.mass / each.mass.sum() for each in (cells, cells.by_number())))
        probes = np.flatnonzero(shares > FUNCTION_CUT)
        probes = probes[:: len(probes) // FUNCTION_SIZES + 1]
        found = Rate(density).probed(size[probes], scales.probed_time, "source")
        highest = found.table(size[probes], np.append(0, found.breaks))
        if peaks is None and np.any(highest > MISSED_PEAK * peak[probes]):
            return _of_function(function, scales, found.breaks)
        rate = replace(found, function=rate.function)
    name = f"function {digest(cells.lower, cells.mass, rate.table(size[::16], times[::16]))}"
    return Feed(Data(name, cells, scales.units), rate)


def _parts_of_a_cell(cells: Cells) -> int:
    """That a narrow mode needs."""
    number = cells.by_number().mass
    step = np.abs(np.diff(number)).max(initial=0) / number.sum()
    return int(min(np.sqrt(step / MAX_CELL_STEP), MAX_CELLS / len(number)))


def _earlier_evolution(path: Path) -> Evolution | None:
    """None for a file of another program, which may be a table."""
    try:
        earlier = load(path)
    except InputError:
        return None
    if not isinstance(earlier, Evolution):
        raise InputError(f"{path} is not a result of evolve, so it cannot be the initial data")
    return earlier


def _last_of(earlier: Evolution) -> Data:
    if not (earlier.number.size and earlier.number[-1] > 0):
        raise InputError("the earlier evolution has no particles at its last time, or no answer")
    about, cells = earlier.attributes, cells_at(earlier, -1)
    measure = about.get("measure", "size")
    is_length = measure in ("diameter", "radius")
    size, space = (
        next(iter(parse_unit(about.get(f"{kind}_unit", "")) or ()), None)
        for kind in ("diameter" if is_length else "size", "number")
    )
    space = space and space._replace(power=abs(space.power))
    error = inherited_error(earlier, cells)
    note = (
        f"the data is an earlier evolution at its time {earlier.time[-1]:g}, from which the times "
        f"count; its own error of {error:.1e} is added to the estimate"
    )
    log.warning("note: %s", note)
    units = Units(measure, size, space, None, about.get("diameter_kind", ""))
    return Data(f"evolution {digest(*cells)}", cells, units, (note,), error=error)
