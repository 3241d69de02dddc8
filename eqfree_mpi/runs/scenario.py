"""What `evolve` is asked, checked and put into one set of units: the box and the times."""

import logging

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import NAMED, KernelChoice, Law, terms_of
from eqfree_mpi.models.coagulation.processes import Box, Collisions, Loss, Source
from eqfree_mpi.models.coagulation.rates import UNITY
from eqfree_mpi.models.distributions.tabulated import NOTHING, Cells
from eqfree_mpi.readers.scans import Choices
from eqfree_mpi.readers.units import Factor, Units
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.runs.air import AirOptions, agglomerates_for, air_warnings, limits_for, physics_for
from eqfree_mpi.runs.evolution_result import EvolutionHeader
from eqfree_mpi.runs.given_rates import RateChoice
from eqfree_mpi.runs.inputs import Data, Initial, Settings, kernel_name
from eqfree_mpi.runs.process_options import Processes, ProcessOptions
from eqfree_mpi.runs.quantities_of_interest import ReportOptions, Reports
from eqfree_mpi.runs.rate import kernel_rate
from eqfree_mpi.runs.scales import Scales
from eqfree_mpi.runs.size_limits import SizeLimit
from eqfree_mpi.runs.sources import Feed, feed_of, initial_data
from eqfree_mpi.runs.times import Times

log = logging.getLogger(__name__)

#: The labels of the fields of `Physics` in the setting "conditions". A resumed run compares that
#: text with a stored one, so its form must not change.
_CONDITION_LABELS = ("temperature", "pressure", "density", "size", "space", "viscosity")
KERNEL_ADVICE = "For an aerosol try --kernel fuchs, and for cloud drops --kernel hall"
#: Those of a box with no table at all.
AEROSOL_UNITS = Units("diameter", Factor("nm", "length", 1e-9, 1), Factor("cm", "length", 1e-2, 3))


class Scenario:
    """Sizes and numbers are in the units of the data, or of the source if the box starts empty."""

    def __init__(
        self,
        initial: Initial | Evolution | None,
        choices: Choices,
        kernel: KernelChoice,
        times: Times,
        rate: RateChoice | None,
        air: AirOptions,
        options: ProcessOptions,
        reports: ReportOptions,
        tol: float,
    ) -> None:
        options.check()
        self.times, self._air = times.values, air
        given, feed = _read_tables(initial, options, choices, tol, self.times[-1])
        reference = given or (feed.data if feed else _new_particles(options))
        self.scales = Scales(
            reference.units, air.particle_density, reference.sizes, self.times[-1], times.start
        )
        self._notes = [note for each in (given, feed and feed.data) if each for note in each.notes]

        names = [term for _, term in terms_of(kernel) if isinstance(term, str)]
        physics = physics_for(names, reference, air, rate)
        self.law = Law(kernel, reference.sizes, physics, agglomerates_for(names, air, self.scales))
        self.rate, rate_has_unit, varying = kernel_rate(rate, self.law, self.scales)
        self.warn([*times.warnings, *air_warnings(names, air)])
        self._limits = self._limits_that_hold(limits_for(names, reference.units, air), reference)

        self.processes = Processes.of(options, feed, self.scales)
        rates = self.processes.rates | ({"rate": varying} if varying else {})
        kinds = {"source": feed.data.units.diameter_kind} if feed else {}
        kinds |= {name: each.diameter_kind for name, each in rates.items()}
        self.warn(_diameter_warnings(reference.units.diameter_kind, kinds))
        self.warn([warning for each in rates.values() for warning in each.warnings])
        #: Whether anything happens but collisions at a constant rate.
        self.is_open = bool(self.processes.items or varying or self.law.is_zero)
        self.data = self._below_outlet(given.cells if given else NOTHING)
        self._inherited = given.error if given else 0.0
        self.number = float(self.data.by_number().mass.sum())
        self.mass = float(self.data.mass.sum())

        self._has_seconds = (
            times.have_units
            or rate_has_unit
            or self.law.is_physical
            or bool(feed and feed.data.units.time)
            or any(each.is_per_second for each in rates.values())
        )
        #: The kernel, in the units of the times, is `kernel_factor` times the law.
        self.kernel_factor, self.tau = self._time_scale(times)
        collisions = Collisions(self.law, self.kernel_factor, varying.rate if varying else UNITY)
        self.box = Box(self.data, (collisions, *self.processes.items))
        self._check_box()
        self._reports = Reports.of(reports, self.box, self.scales, self.times)
        self.settings = self._settings(given, reference)
        self.settings["varying_rate"] = varying.name if varying else ""
        self.title = (
            f"{self.settings['initial']}, with {self.totals}, {self.settings['kernel']} kernel"
        )

    def warn(self, warnings: list[str]) -> None:
        """They are logged, and kept among the result's notes."""
        for warning in warnings:
            self._notes.append(warning)
            log.warning("warning: %s", warning)

    @property
    def totals(self) -> str:
        return f"total number {self.number:.6g} and total mass {self.mass:.6g}"

    @property
    def header(self) -> EvolutionHeader:
        units = self.scales.units
        attributes: dict[str, str | float] = {
            f"{kind}_unit": label for kind, label in units.labels().items()
        }
        attributes |= {"measure": units.measure, "notes": "\n".join(self._notes)}
        if units.is_length:
            attributes["diameter_kind"] = units.diameter_kind
        if self._has_seconds:
            attributes["time_unit"] = "s"
        attributes["time_kind"] = "tau" if self._times_are_tau else "time"
        attributes |= self._ranges() | self._air.attributes(self.law) | self._reports.attributes
        totals, extras = (self.number, self.mass), (self._limits, self._reports)
        header = EvolutionHeader(self.times, self.tau, self.data, *totals, attributes, *extras)
        selects = bool(self._inherited) and self.box.removes_by_size(self.scales.probed_time)
        return header._replace(inherited=self._inherited, selects=selects)

    @property
    def _times_are_tau(self) -> bool:
        return not self.is_open and self.law.homogeneity is not None and self.rate is None

    def _ranges(self) -> dict[str, str | float]:
        """Of each rate, over the times and over the sizes of the data, for the summary. Growth is
        that of the diameter, if the data has diameters."""
        if not self.processes.items:
            return {}
        end = self.scales.probed_time
        ranges: dict[str, str | float] = {}
        cells, times = self.box.inputs(end)[0], self.box.knots(end)
        size = np.exp(np.append(cells.lower, cells.upper[-1]))
        for name, given in self.processes.rates.items():
            values = given.rate.table(
                size, times[:: len(times) // 64 + 1] if given.rate.by_size else times
            )
            if name == "growth" and self.scales.units.is_length:
                values = values / (np.pi / 2 * np.cbrt(6 / np.pi * size) ** 2)
            ranges |= {
                f"least_{name}": float(values.min()),
                f"greatest_{name}": float(values.max()),
            }
        if self.processes.settings["source"]:
            source = self.box.of(Source)[0]
            ranges["source_rate"] = float(
                source.supplied(np.array([end]))[0] @ (1 / source.sizes) / end
            )
        return ranges

    def _below_outlet(self, data: Cells) -> Cells:
        limit = Box(data, tuple(self.processes.items)).log_max_size
        for source in (each for each in self.processes.items if isinstance(each, Source)):
            if source.cells.by_number().extent(0.5)[0] > limit:
                raise InputError(
                    "most of what the source or the nucleation adds is above --max-size"
                )
        if not len(data.mass) or data.upper[-1] <= limit:
            return data
        if not (kept := data.up_to(limit)).mass.any():
            raise InputError("all of the data is above --max-size; check its unit")
        if (share := 1 - kept.mass.sum() / data.mass.sum()) > 1e-6:
            self.warn([f"{share:.2g} of the data's mass is above --max-size, and is left out"])
        return kept

    def _check_box(self) -> None:
        box = self.box
        if self.law.is_zero and not self.processes.items:
            raise InputError("with --kernel none, give another process, such as --growth or --loss")
        if not box.inputs(self.scales.probed_time):
            raise InputError("the box stays empty: nothing is added to it before the last time")
        if np.isfinite(self.times[-1]):
            return
        if any(rate.varies for rate in box.rates):
            raise InputError("rates that vary in time have no steady state; give finite times")
        if not {Source, Loss} <= set(map(type, box.processes)):
            way = ". Under other processes, compare two late times" * (not box.keeps_lattice)
            raise InputError(f"a steady state needs both a --source and a --loss{way}")

    def _limits_that_hold(self, limits: tuple[SizeLimit, ...], data: Data) -> tuple[SizeLimit, ...]:
        """Those that the data is within. The others get their warning now, and not again."""
        warnings = [limit.warning_for(data.cells) for limit in limits]
        self.warn([warning for warning in warnings if warning])
        return tuple(limit for limit, warning in zip(limits, warnings, strict=True) if not warning)

    def _time_scale(self, times: Times) -> tuple[float, Array]:
        """The kernel's factor, and the times as Smoluchowski times τ."""
        power = None if self.is_open else self.law.homogeneity
        collision_rate = 1.0 if power is None else self.mass**power * self.number ** (1 - power)
        times_are_tau = self._times_are_tau
        lacks_factor = self.law.name in NAMED and self.rate is None
        if (times_are_tau and times.have_units) or (lacks_factor and self._has_seconds):
            raise InputError(
                "times and rates with units need --rate, the kernel's factor per second"
                + f". {KERNEL_ADVICE}" * self.scales.units.is_length
                + "; --kernel none has no collisions" * self.is_open
            )
        if times_are_tau:
            return 1 / collision_rate, self.times
        factor = self.rate or 1.0
        return factor, self.times if self.is_open else self.times * (factor * collision_rate)

    def _settings(self, given: Data | None, reference: Data) -> Settings:
        conditions = zip(_CONDITION_LABELS, self.law.physics or (), strict=False)
        reports = self._reports.attributes.items()
        return {
            "command": "evolve",
            "initial": given.name if given else "none",
            "kernel": kernel_name(self.law, reference.sizes),
            "rate": self.rate or 0.0,
            "times": ",".join(repr(float(time)) for time in self.times),
            **self.processes.settings,
            "conditions": ", ".join(f"{label} {x:.10g}" for label, x in conditions if x),
            "agglomerates": " ".join(f"{x:.10g}" for x in self.law.agglomerates or ()),
            "reports": ", ".join(f"{name} {x:.10g}" for name, x in reports),
        }


def _read_tables(
    initial: Initial | Evolution | None,
    options: ProcessOptions,
    choices: Choices,
    tol: float,
    end: float,
) -> tuple[Data | None, Feed | None]:
    """The initial data and the source. `choices` apply to the source only if the box is empty."""
    is_empty = initial is None or (isinstance(initial, str) and initial == "none")
    if is_empty and options.source is None:
        if options.nucleation is None:
            raise InputError(
                "give the data with --initial, or a --source or --nucleation for an empty box"
            )
        for option in choices.given():
            raise InputError(f"{option} applies only to a table, and there is none")
    given = None if initial is None or is_empty else initial_data(initial, choices, tol)
    if options.source is None:
        return given, None
    own = choices if is_empty else Choices(density=choices.density)
    return given, feed_of(options.source, own, tol, given, end)


def _new_particles(options: ProcessOptions) -> Data:
    """What stands for the data in a box that has only nucleation."""
    assert options.nucleation_size is not None
    x = np.log([Scales(AEROSOL_UNITS, None).size(options.nucleation_size, "nucleation_size")])
    return Data("none", Cells(x, x, np.ones(1)), AEROSOL_UNITS)


def _diameter_warnings(of_data: str, of_others: dict[str, str]) -> list[str]:
    """Given the kinds of diameter that the tables state. No kind is converted to another."""
    return [
        f"the diameters of the {name} are {kind}, and are matched as they are to the data's, "
        f"which are {of_data or 'taken as geometric'}"
        for name, kind in of_others.items()
        if kind and kind != of_data and (of_data or "aerodynamic" in kind)
    ]
