"""A user's size distribution: from a file of any layout, from arrays, or from lognormal modes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.models.distributions import tabulated
from eqfree_mpi.models.distributions.tabulated import Table
from eqfree_mpi.readers import amounts, layouts
from eqfree_mpi.readers.amounts import POWERS, Reading
from eqfree_mpi.readers.headers import Value, size_named, value_named
from eqfree_mpi.readers.hints import VALUE_HINT, listed
from eqfree_mpi.readers.scans import Choices, Scan, Scans
from eqfree_mpi.readers.units import Units

Source = layouts.Source

#: Two columns agree if their shares below every size, and their totals, are as close as this.
AGREEMENT = 0.05
#: A total that is further than this from the file's own gets a warning.
OWN_TOTAL = 0.02
#: A lognormal mode reaches so many standard deviations to each side, by number and by volume.
MODE_REACH = 6.5


@dataclass(frozen=True, eq=False)
class SizeDistribution:
    """A distribution as it was understood. `evolve` and `self_similar` take it as `initial`."""

    #: In the table's units. The volume is a mass if the table's sizes are masses.
    total_number: float
    total_volume: float
    #: What was done about gaps and guesses.
    notes: tuple[str, ...]
    _table: Table = field(repr=False)
    _units: Units = field(repr=False)
    #: What `eqfree inspect` shows of the headers and of the file's own total.
    _facts: dict[str, str] = field(default_factory=dict, repr=False)


def read_distribution(
    source: Source,
    *,
    scan: int | None = None,
    size_column: str | int | None = None,
    value_column: str | int | None = None,
    size_as: str | None = None,
    value_as: str | None = None,
    edges: ArrayLike | None = None,
    density: float | None = None,
) -> SizeDistribution:
    """Read a size distribution, as docs/tables.md describes.

    Args:
        source: the path of a text table, an xlsx workbook or a NetCDF file; or a mapping of
            headers to arrays, such as {"Diameter (nm)": sizes, "dN/dlogDp (1/cm3)": values}.
        scan: which one, from 1, if there are several.
        size_column, value_column: the header or the number of a column, if there is a choice.
        size_as, value_as: a header to take in place of the file's, or only its unit.
        edges: of the bins, in the unit of the sizes, if the file lacks them.
        density: of the particles, in kg/m³, to turn masses into volumes.
    """
    choices = Choices(scan, size_column, value_column, size_as, value_as, edges, density)
    return chosen(source, choices)


def chosen(source: Source, choices: Choices) -> SizeDistribution:
    scans = layouts.scans_in(source, choices)
    return distribution_of(scans, index_of(source, scans, choices), choices)


def index_of(source: Source, scans: Scans, choices: Choices) -> int:
    """Of the chosen scan, from 0."""
    count, name = len(scans.labels), layouts.name_of(source)
    if (count > 1 and choices.scan is None) or (choices.scan or 1) > count:
        raise InputError(
            f"{name} has {count} scan{'s' * (count > 1)}; choose one with --scan, from 1 to "
            f"{count}. `eqfree inspect` lists them"
        )
    return (choices.scan or 1) - 1


def distribution_of(scans: Scans, index: int, choices: Choices) -> SizeDistribution:
    scan, *others = scans.read(index)
    best = amounts.reading(scan, _meaning(scan, choices), choices)
    for other in others:
        _check_agreement(scan, best, other, choices)
    units, notes = best.units, best.notes
    facts = {
        "sizes": f"{scan.size_header!r}: {units.measure}, in {units.size or 'no known unit'}",
        "values": f"{scan.value_header!r}: {best.value}",
    }
    if scan.value is None:
        facts["values"] = f"{best.value}, which fits the file's own total"
    if best.value.amount and best.value.amount.dimension == "share":
        notes.append("the values are shares, so the totals are no concentrations")
    for meaning, total in scan.totals:
        if meaning.weight != best.value.weight or not total > 0:
            continue
        ours, column = _own_sum(best) * _unit_ratio(best.value, meaning), np.nansum(scan.values)
        if meaning is scan.value and abs(column / total - 1) < OWN_TOTAL:
            ours = float(column)
        facts["own total"] = f"{total:.6g}, from which ours differs by {ours / total - 1:+.2%}"
        if not (agrees := abs(ours / total - 1) <= OWN_TOTAL):
            notes.append(f"the file's own total is {total:.6g}, but its channels sum to {ours:.6g}")
        # Raw counts are no concentration, whatever stands beside them.
        if agrees or best.value.rank > 1:
            units = units._replace(space=units.space or meaning.space)
        break
    return _made(best.table, units, notes, facts)


def lognormal(
    modes: Iterable[tuple[float, float, float]], unit: str = "nm", per: str = "cm3"
) -> SizeDistribution:
    """A sum of lognormal modes.

    Args:
        modes: for each, its number, its median diameter by number, and its geometric standard
            deviation, which is above 1.
        unit: of the diameters.
        per: the volume of air to which the numbers refer.
    """
    try:
        rows = [(number, median, spread) for number, median, spread in modes]
    except (TypeError, ValueError):
        rows = []
    if not 0 < len(rows) <= 100:
        raise InputError("modes must be a list of 1 to 100 (number, diameter, geometric std)")
    size, value = size_named(f"diameter ({unit})"), value_named(f"dN (1/{per})")
    if not (size and size.unit and value and value.space):
        raise InputError(f"{unit!r} must be a unit of length, and {per!r} one of volume")
    number = np.array([check_number("a mode's number", row[0], 1e-100, 1e100) for row in rows])
    median = np.array([check_number("a mode's diameter", row[1], 1e-20, 1e20) for row in rows])
    spread = np.array([check_number("a geometric std", row[2], 1.01, 6) for row in rows])
    centre, width = 3 * np.log(median) + np.log(np.pi / 6), 3 * np.log(spread)
    low, high = (centre - MODE_REACH * width).min(), (centre + width * (width + MODE_REACH)).max()
    x = np.linspace(low, high, int((high - low) / min(width.min() / 8, 0.1)) + 2)[:, None]
    per_log = number / (width * np.sqrt(2 * np.pi)) * np.exp(x - ((x - centre) / width) ** 2 / 2)
    table = Table("density", x[:, 0], per_log.sum(axis=1))
    return _made(table, Units("diameter", size.unit, value.space), [], {})


def _made(table: Table, units: Units, notes: list[str], facts: dict[str, str]) -> SizeDistribution:
    cells = tabulated.cells(table)
    with np.errstate(over="ignore"):
        totals = float(np.exp(cells.log_number())), float(cells.mass.sum())
    return SizeDistribution(*totals, tuple(dict.fromkeys(notes)), table, units, facts)


def _meaning(scan: Scan, choices: Choices) -> Value:
    """If no header says what the values are, the file's own total may."""
    if scan.value:
        return scan.value
    for meaning, total in scan.totals:
        tries = [meaning._replace(per=per) for per in ("bin", "log10", "ln")]
        sums = [_own_sum(amounts.reading(scan, value, choices)) for value in tries]
        fits = [v for v, ours in zip(tries, sums, strict=True) if abs(ours - total) < 0.02 * total]
        if len(fits) == 1:
            return fits[0]
    raise InputError(f"{scan.place(0)}: {VALUE_HINT}")


def _weighted(reading: Reading, weight: str) -> tabulated.Cells:
    cells = tabulated.cells(reading.table)
    power = (POWERS[weight] - 1) * (cells.lower + cells.upper) / 2
    return cells._replace(mass=cells.mass * np.exp(power))


def _own_sum(reading: Reading) -> float:
    """The total, in the weight and the unit of the values."""
    return float(_weighted(reading, reading.value.weight).mass.sum() * reading.to_own)


def _unit_ratio(given: Value, wanted: Value) -> float:
    ratio = 1.0
    if given.space and wanted.space:
        ratio *= wanted.space.si / given.space.si
    if given.amount and wanted.amount and given.amount.dimension == wanted.amount.dimension:
        ratio *= given.amount.si / wanted.amount.si
    return ratio


def _check_agreement(scan: Scan, best: Reading, other: Scan, choices: Choices) -> None:
    # Any density serves to compare shapes.
    anyhow: Any = vars(choices) | {"density": choices.density or 1000}
    try:
        second = amounts.reading(other, _meaning(other, choices), Choices(**anyhow))
    except InputError:
        return
    weight, pair = second.value.weight, (best, second)
    with np.errstate(all="ignore"):
        ours, theirs = (_weighted(each, weight) for each in pair)
        # Between channels, where atoms and channels have the same sum.
        at = best.table.edges
        x = (best.table.log_size[1:] + best.table.log_size[:-1]) / 2 if at is None else at[:, 1]
        gaps = np.abs(ours.cdf(x) / ours.mass.sum() - theirs.cdf(x) / theirs.mass.sum())
        gap = gaps.max(initial=0)
        same_kind = all(bool(v.value.space) == bool(best.value.space) for v in pair)
        is_share = any(v.value.per in ("below", "above") for v in pair) or any(
            v.value.amount and v.value.amount.dimension == "share" for v in pair
        )
        if weight == best.value.weight and same_kind and not is_share:
            ratio = _own_sum(second) * _unit_ratio(second.value, best.value) / _own_sum(best)
            gap = max(gap, abs(ratio - 1))
    if gap > AGREEMENT or (other.value == scan.value and gap > 1e-3):
        raise InputError(
            f"{scan.place(0).rsplit(', ', 1)[0]}: the value is ambiguous, as the columns "
            f"{listed([scan.value_header, other.value_header])} disagree; choose one with "
            "--value-column"
        )
