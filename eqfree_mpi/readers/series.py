"""A run of scans, with their times."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions import tabulated
from eqfree_mpi.readers import gaps, layouts, moments, tables
from eqfree_mpi.readers.quantities import TIME, Quantity, particle_density
from eqfree_mpi.readers.scans import Choices, Scan, Scans
from eqfree_mpi.readers.tables import SizeDistribution
from eqfree_mpi.readers.units import Units
from eqfree_mpi.sampler import Integers

_INTERVAL = Quantity("interval", TIME, "s", "min", (1e-12, 1e12))
#: Channels whose edges differ by less than this in log s are the same. Files round their sizes.
SAME_CHANNELS = 1e-6


@dataclass(frozen=True, eq=False)
class ScanSeries:
    """A run of scans in the same channels, in the units of their file.

    `scans[i]`, from 0, is a `SizeDistribution`, and `scans[i:j]` is a shorter run.
    """

    #: In seconds from the first scan.
    time: Array
    #: The middle of each channel, and on (channel, 2) its edges.
    diameter: Array
    diameter_edges: Array = field(repr=False)
    #: On (time, channel).
    dN_dlogDp: Array = field(repr=False)
    #: Each scan's number in its file, from 1.
    scan: Integers = field(repr=False)
    #: What was done about gaps and guesses.
    notes: tuple[str, ...]
    #: None for a scan without particles.
    _distributions: tuple[SizeDistribution | None, ...] = field(repr=False)
    _units: Units = field(repr=False)
    #: The first scan's time on the clock of its file, in seconds. NaN if that cannot be read.
    _start: float = field(default=0.0, repr=False)

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Iterator[SizeDistribution]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> SizeDistribution: ...
    @overload
    def __getitem__(self, index: slice) -> "ScanSeries": ...
    def __getitem__(self, index: int | slice) -> "SizeDistribution | ScanSeries":
        if not isinstance(index, slice):
            if (distribution := self._distributions[index]) is None:
                raise InputError(f"scan {self.scan[index]} has no particles")
            return distribution
        if not len(rows := np.arange(len(self))[index]) or (index.step or 1) < 0:
            raise InputError("a run of scans needs at least one, in the order of their times")
        return self._picked(rows)

    def _picked(self, rows: Integers) -> "ScanSeries":
        time = self.time[rows]
        return replace(
            self,
            time=time - time[0],
            dN_dlogDp=self.dN_dlogDp[rows],
            scan=self.scan[rows],
            _distributions=tuple(self._distributions[row] for row in rows),
            _start=self._start + float(time[0]),
        )

    @property
    def _log_edges(self) -> Array:
        return np.log(np.pi / 6 * self.diameter_edges**3)

    @property
    def _numbers(self) -> Array:
        """On (time, channel)."""
        return np.asarray(self.dN_dlogDp * np.diff(np.log10(self.diameter_edges))[:, 0])


def read_scans(
    source: layouts.Source,
    *,
    scans: str | tuple[int, int] | None = None,
    interval: float | str | None = None,
    size_column: str | int | None = None,
    value_column: str | int | None = None,
    size_as: str | None = None,
    value_as: str | None = None,
    edges: ArrayLike | None = None,
    density: float | str | None = None,
    size_cells: str | None = None,
    edge_cells: str | None = None,
    value_cells: str | None = None,
) -> ScanSeries:
    """Read a run of scans by diameter, with their times.

    Args:
        source: as in `read_distribution`.
        scans: the first and the last, from 1, as "86:97" or (86, 97). The default is all.
        interval: the time from one scan to the next, in seconds or such as "2.5min", in place of
            the file's own times.
        size_column, value_column, size_as, value_as, edges, density: as in `read_distribution`.
        size_cells, edge_cells, value_cells: as in `read_distribution`.
    """
    density, cells = particle_density(density), (size_cells, edge_cells, value_cells)
    choices = Choices(None, size_column, value_column, size_as, value_as, edges, density, *cells)
    return series_of(source, choices, scans, interval)


def series_of(
    source: layouts.Source,
    choices: Choices,
    wanted: str | tuple[int, int] | None = None,
    interval: float | str | None = None,
) -> ScanSeries:
    opened = layouts.Opened(source)
    with tables.advising(opened, choices):
        scans = opened.scans(choices)
        read, notes = _readable(scans, chosen_scans(wanted, len(scans.labels)), choices)
    indices, held = np.array(list(read)), {k: each for k, each in read.items() if each}
    if not held:
        raise InputError(f"{opened.name}: these scans have no particles")
    widest = max(held.values(), key=lambda each: len(each._table.log_size))
    if not widest._units.is_length or widest._table.kind == "atoms":
        raise InputError(f"{opened.name}: a run of scans needs channels of diameter or of radius")
    edges = _channels(widest)
    for index, each in held.items():
        apart = np.abs(_channels(each)[:, None] - edges).max(axis=2).min(axis=1)
        if each._units != widest._units or np.median(apart) > SAME_CHANNELS:
            raise InputError(f"{opened.name}: scan {index + 1} has other channels; choose --scans")
    # A gap at the end of one scan must not pass for an empty channel.
    low, high = np.max([_outer_gaps(scans.read(index)[0]) for index in held], axis=0)
    is_shared = (np.arange(len(edges)) >= low) & (np.arange(len(edges)) < len(edges) - high)
    if not is_shared.any():
        raise InputError(f"{opened.name}: no channel has a value in all scans; choose --scans")
    if lacking := np.count_nonzero(~is_shared):
        edges = edges[is_shared]
        notes.append(f"{lacking} of the outer channels are left out, as some scans have gaps there")
    numbers = [_numbers_in(each, edges) if each else 0 * edges[:, 0] for each in read.values()]
    diameters = np.cbrt(6 / np.pi * np.exp(edges))
    return ScanSeries(
        _elapsed(opened.name, scans, indices, interval),
        np.sqrt(diameters.prod(axis=1)),
        diameters,
        np.array(numbers) / np.diff(np.log10(diameters))[:, 0],
        indices + 1,
        tuple(dict.fromkeys([*notes, *(note for each in held.values() for note in each.notes)])),
        tuple(read.values()),
        widest._units,
        _start(opened.name, scans, indices, interval),
    )


def chosen_scans(wanted: str | tuple[int, int] | None, count: int) -> range:
    """From 0."""
    text = ":".join(map(str, wanted)) if isinstance(wanted, tuple | list) else str(wanted or ":")
    if found := re.fullmatch(r"\s*([0-9]{0,9})\s*[:-]\s*([0-9]{0,9})\s*", text):
        first, last = int(found[1] or 1), int(found[2] or count)
        if 1 <= first <= last <= count:
            return range(first - 1, last)
    raise InputError(f"scans must be FIRST:LAST, from 1 to {count}, not {wanted!r:.60}")


def _readable(
    scans: Scans, indices: range, choices: Choices
) -> tuple[dict[int, SizeDistribution | None], list[str]]:
    """A scan that cannot be read is left out, with a note, unless that goes for most."""
    read: dict[int, SizeDistribution | None] = {}
    refusals = {}
    for index in indices:
        try:
            is_empty = not scans.read(index)[0].values.any()
            read[index] = None if is_empty else tables.distribution_of(scans, index, choices)
        except InputError as error:
            refusals[index] = error
    # A channel that only some scans lack must not pass for an empty one.
    missing = {index: _inner_gaps(scans.read(index)[0]) for index, each in read.items() if each}
    always = set.intersection(*missing.values()) if missing else set()
    for index in (index for index, own in missing.items() if own - always):
        del read[index]
        refusals[index] = InputError(f"scan {index + 1} has no value in some inner channels")
    if len(refusals) > len(indices) / 2:
        raise next(iter(refusals.values()))
    return read, [f"scan {index + 1} is left out: {error}" for index, error in refusals.items()]


def _is_known(scan: Scan) -> Array:
    """For each channel, from the smallest."""
    values = scan.values[np.argsort(np.fmax.reduce(scan.sizes, axis=1))]
    return np.asarray(~(np.isnan(values) | gaps.fills(values)))


def _outer_gaps(scan: Scan) -> tuple[int, int]:
    """The channels without a value at its small end, and those at its large end."""
    is_known = _is_known(scan)
    return int(is_known.argmax()), int(is_known[::-1].argmax())


def _inner_gaps(scan: Scan) -> set[int]:
    known = np.flatnonzero(_is_known(scan)).tolist()
    return set(range(known[0], known[-1])) - set(known)


def _channels(distribution: SizeDistribution) -> Array:
    """On (channel, 2), in log s. Those of a sampled curve reach halfway to the next size."""
    table, x = distribution._table, distribution._table.log_size
    if table.edges is not None:
        return table.edges
    cuts = x if table.kind == "cdf" else np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    return np.column_stack([cuts[:-1], cuts[1:]])


def _numbers_in(distribution: SizeDistribution, edges: Array) -> Array:
    below = tabulated.cells(distribution._table).by_number().cdf(edges)
    return np.asarray(below[:, 1] - below[:, 0])


def _start(name: str, scans: Scans, indices: Integers, interval: float | str | None) -> float:
    """Numbers with a unit keep their zero. All else counts from the file's first scan."""
    if interval is not None:
        return float(_INTERVAL.read(interval).value * indices[0])
    try:
        seconds = moments.seconds_of((scans.moments or scans.labels)[: indices[-1] + 1], name)
    except InputError:
        return np.nan
    earlier = seconds[: indices[0] + 1]
    return float(earlier[-1]) if np.all(np.diff(earlier) >= 0) else np.nan


def _elapsed(name: str, scans: Scans, indices: Integers, interval: float | str | None) -> Array:
    if interval is not None:
        return np.asarray(_INTERVAL.read(interval).value * (indices - indices[0]))
    if len(indices) == 1:
        return np.zeros(1)
    labels = [(scans.moments or scans.labels)[index] for index in indices]
    try:
        seconds = moments.seconds_of(labels, name)
    except InputError as error:
        raise InputError(f"{error}; give the time between two scans with --interval") from None
    for k in np.flatnonzero(~(np.diff(seconds) > 0)):
        raise InputError(
            f"{name}: scan {indices[k + 1] + 1}, at {labels[k + 1]}, is not later than the one "
            "before; choose --scans, or give --interval"
        )
    return np.asarray(seconds - seconds[0])
