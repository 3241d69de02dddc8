"""From the options of `evolve` to the list of processes, in the units of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.fragments import NAMED_FRAGMENTS, Fragments, Spread
from eqfree_mpi.models.coagulation.processes import Breakup, Growth, Loss, Outlet, Process, Source
from eqfree_mpi.models.coagulation.rates import Rate
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.readers.quantities import PER_TIME, Dimension
from eqfree_mpi.runs.given_rates import (
    GivenRate,
    RateChoice,
    RateKind,
    checked,
    given_rate,
    per_time,
    takes_two,
)
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.runs.scales import Scales
from eqfree_mpi.runs.sources import PER_SPACE_AND_TIME, Feed, SourceChoice

FragmentChoice = str | Callable[..., ArrayLike]

SPEED, VOLUME_PER_TIME = Dimension(length=1, time=-1), Dimension(length=3, time=-1)


class ProcessOptions(NamedTuple):
    """As the user gave them."""

    source: SourceChoice | None = None
    loss: RateChoice | None = None
    growth: RateChoice | None = None
    nucleation: RateChoice | None = None
    nucleation_size: float | str | None = None
    breakup: RateChoice | None = None
    fragments: FragmentChoice | None = None
    max_size: float | str | None = None

    def check(self) -> None:
        if (self.nucleation is None) != (self.nucleation_size is None):
            raise InputError(
                "give --nucleation and --nucleation-size together, as 10/cm3/s and 1.5nm"
            )
        if self.fragments is not None and self.breakup is None:
            raise InputError("--fragments needs a rate of --breakup")


@dataclass
class Processes:
    """All but the collisions."""

    items: list[Process] = field(default_factory=list)
    #: By the option's name.
    rates: dict[str, GivenRate] = field(default_factory=dict)
    #: What `--resume` compares. It is empty for an option that was not given.
    settings: dict[str, str] = field(
        default_factory=lambda: dict.fromkeys(
            ("source", "loss", "growth", "nucleation", "breakup", "max_size"), ""
        )
    )

    @classmethod
    def of(cls, options: ProcessOptions, feed: Feed | None, scales: Scales) -> "Processes":
        found = cls()
        if feed:
            found.items.append(source := feed.converted(scales))
            found.settings["source"] = (
                f"{feed.data.name} {digest(source.cells.mass.sum(keepdims=True))}"
            )
        if options.nucleation is not None and options.nucleation_size is not None:
            size = scales.size(options.nucleation_size, "nucleation_size")
            own = scales._replace(sizes=(size, size))
            rate = found._read(options.nucleation, _nucleation(scales), own)
            one = np.array([size])
            found.items.append(Source(Cells(np.log(one), np.log(one), one), rate))
            found.settings["nucleation"] += f" at {size:.10g}"
        if options.growth is not None:
            found.items.append(Growth(found._read(options.growth, growth_kind(scales), scales)))
        if options.breakup is not None:
            rate = found._read(options.breakup, per_time("breakup"), scales)
            name, fragments = _fragments(options.fragments, scales)
            found.items.append(Breakup(rate, fragments))
            found.settings["breakup"] += f" into {name}"
        if options.loss is not None:
            found.items.append(Loss(found._read(options.loss, per_time("loss"), scales)))
        if options.max_size is not None:
            found.items.append(Outlet(size := scales.size(options.max_size, "max_size")))
            found.settings["max_size"] = f"{size:.10g}"
        return found

    def _read(self, given: RateChoice, kind: RateKind, scales: Scales) -> Rate:
        self.rates[kind.name] = read = given_rate(given, kind, scales)
        self.settings[kind.name] = read.name
        return read.rate


def growth_kind(scales: Scales) -> RateKind:
    """Its unit says whether it is that of the diameter, of the volume, or a share of the volume."""

    def convert(rate: Rate, dimension: Dimension | None) -> Rate:
        if dimension and dimension.matches(PER_TIME):
            return rate.times(lambda size: size)
        if not dimension and scales.units.measure == "mass":
            raise InputError("the sizes are masses, so give the growth a unit, as in 3nm/h")
        volume = scales.volume("growth") if dimension else 1.0
        if dimension and dimension.matches(VOLUME_PER_TIME):
            return rate.scaled(1 / volume)
        return rate.times(lambda size: np.pi / 2 * np.cbrt(6 / np.pi * size) ** 2 / np.cbrt(volume))

    return RateKind(
        "growth",
        "3nm/h",
        "Growth (nm/h)",
        (SPEED, VOLUME_PER_TIME, PER_TIME),
        convert,
        may_be_negative=True,
    )


def _nucleation(scales: Scales) -> RateKind:
    def convert(rate: Rate, dimension: Dimension | None) -> Rate:
        is_per_space = dimension and dimension.matches(PER_SPACE_AND_TIME)
        return rate.scaled(scales.space("nucleation")) if is_per_space else rate

    dimensions = PER_SPACE_AND_TIME, *[PER_TIME] * (not scales.units.space)
    return RateKind(
        "nucleation", "10/cm3/s", "Nucleation (1/cm3/s)", dimensions, convert, by_size=False
    )


def _fragments(given: FragmentChoice | None, scales: Scales) -> tuple[str, Fragments]:
    """And their name."""
    if not callable(given):
        if (name := "uniform" if given is None else given) not in tuple(NAMED_FRAGMENTS):
            raise InputError(f"fragments must be uniform, halves or a function, not {given!r:.90}")
        return name, NAMED_FRAGMENTS[name]
    function, has_parent = given, takes_two(given, "fragments", "parent")

    def density(size: Array, parent: float) -> ArrayLike:
        if has_parent:
            return function(size, np.full(size.shape, parent))
        return np.asarray(function(size / parent)) / parent

    takes = (
        "arrays of sizes and of their parents'"
        if has_parent
        else "an array of shares of the parent"
    )
    spread = Spread(checked(density, "function of the fragments", takes))
    parents = np.geomspace(max(scales.sizes[0], scales.sizes[1] / 1e3), scales.sizes[1], 4)
    for parent in parents:
        spread.check(parent)
    sample = [spread.quantiles(parent, np.linspace(0.1, 0.9, 9)) for parent in parents]
    return f"function {digest(*sample)}", spread
