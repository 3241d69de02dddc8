"""What `evolve` is asked, checked and put into one set of units: data, kernel, box and times."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation import physical
from eqfree_mpi.models.coagulation.laws import NAMED, PHYSICAL, KernelChoice, Law, Scales, terms_of
from eqfree_mpi.models.coagulation.physical import Conditions
from eqfree_mpi.models.distributions.tabulated import NOTHING, Cells
from eqfree_mpi.readers.losses import read_losses
from eqfree_mpi.readers.scans import Choices
from eqfree_mpi.readers.units import Units
from eqfree_mpi.results.distributions import Evolution, per_log_diameter
from eqfree_mpi.runs.inputs import Data, Initial, digest, kernel_name, named_data
from eqfree_mpi.runs.times import Times, in_seconds

log = logging.getLogger(__name__)

Loss = float | str | os.PathLike[str] | Callable[[Array], Array]

#: The Knudsen numbers between which each limit of Brownian motion is good to about a tenth.
REGIMES = {"brownian": (0.0, 0.1), "free-molecular": (5.0, np.inf)}


class Scenario:
    """Sizes and numbers are in the units of the data, or of the source if there is no data."""

    def __init__(
        self,
        initial: Initial | None,
        choices: Choices,
        kernel: KernelChoice,
        times: Times,
        rate: float | None,
        air: tuple[float | None, float | None],
        source: Initial | None,
        loss: Loss | None,
        tol: float,
    ) -> None:
        self.times, self.rate, self._density = times.values, rate, choices.density
        is_empty = initial is None or (isinstance(initial, str) and initial == "none")
        if is_empty and source is None:
            raise InputError("give the data with --initial, or a --source for an empty box")
        fed = None
        if source is not None:
            fed = named_data(source, choices if is_empty else Choices(density=choices.density), tol)
        given = None if initial is None or is_empty else named_data(initial, choices, tol)
        first = given or fed
        assert first
        self.data, self.units = given.cells if given else NOTHING, first.units
        self.notes = [note for each in (given, fed) if each for note in each.notes]
        self.number, self.mass = (
            float(self.data.by_number().mass.sum()),
            float(self.data.mass.sum()),
        )
        if given and given.units.time:
            raise InputError("the values are per unit of time, so give that table as the --source")
        self.is_open = source is not None or loss is not None
        self._has_seconds = times.have_units

        self._choose_law(kernel, first, air)
        self.source = self._converted_source(fed) if fed else NOTHING
        self.loss: Callable[[Array], Array] | None
        self.loss, loss_name = self._loss(loss, first) if loss is not None else (None, "")
        if np.isinf(self.times[-1]) and not (fed and self.loss):
            raise InputError("a steady state needs both a --source and a --loss")
        self._set_clock(times)
        physics = self.conditions._asdict() | self.scales._asdict() if self.law.is_physical else {}
        self.settings: dict[str, Any] = {
            "command": "evolve",
            "initial": given.name if given else "none",
            "kernel": kernel_name(self.law, first.sizes),
            "rate": rate or 0.0,
            "times": ",".join(repr(float(time)) for time in self.times),
            "source": f"{fed.name} {digest(self.source.mass.sum(keepdims=True))}" if fed else "",
            "loss": loss_name,
            "conditions": ", ".join(f"{name} {x:.10g}" for name, x in physics.items()),
        }
        self.title = (
            f"{self.settings['initial']}, with {self.totals}, {self.settings['kernel']} kernel"
        )

    @property
    def totals(self) -> str:
        return f"total number {self.number:.6g} and total mass {self.mass:.6g}"

    @property
    def report(self) -> "Report":
        about: dict[str, Any] = {f"{kind}_unit": x for kind, x in self.units.labels().items()}
        about |= {"measure": self.units.measure, "notes": "\n".join(self.notes)}
        about |= {"time_unit": "s"} if self._has_seconds else {}
        about |= (
            {"source_rate": self.source.by_number().mass.sum()} if self.source.mass.size else {}
        )
        return Report(self.times, self.tau, self.data, self.number, self.mass, about)

    def _choose_law(
        self, kernel: KernelChoice, data: Data, air: tuple[float | None, float | None]
    ) -> None:
        names, units = [term for _, term in terms_of(kernel) if isinstance(term, str)], self.units
        needy, usual = next((name for name in names if name in PHYSICAL), ""), Conditions()
        # Beard's fall speeds are usually quoted at 20 °C.
        usual = usual._replace(temperature=293.15) if names == ["hall"] else usual
        self.conditions = Conditions(
            check_number("temperature, in K,", air[0], 100, 3000)
            if air[0] is not None
            else usual[0],
            check_number("pressure, in Pa,", air[1], 10, 1e8) if air[1] is not None else usual[1],
            self._density or usual.density,
        )
        if not needy and air != (None, None):
            raise InputError(f"temperature and pressure apply only to {', '.join(PHYSICAL)}")
        if needy and not units.size:
            raise InputError(
                f"the kernel {needy} needs the unit of the sizes, and {data.name.split()[0]} has "
                'none: give it in the header, or as in --size-as "diameter (nm)"'
            )
        if needy and not units.space:
            raise InputError(
                f"the kernel {needy} needs a concentration, and the values have no such unit: "
                'give it in the header, or as in --value-as "1/cm3"'
            )
        if needy and self.rate is not None:
            raise InputError(f"the kernel {needy} has its own rate, so leave out --rate")
        self.scales = Scales(
            self._volume(units) if needy else 0, units.space.si if units.space else 0
        )
        self.law = Law(kernel, data.sizes, self.scales, self.conditions)
        self._has_seconds |= bool(needy)
        for name in (name for name in names if name in REGIMES and units.is_length and units.s):
            number = data.cells.by_number()
            radii = physical.radius(self._volume(units) * np.exp(number.lower))
            knudsen, (low, high) = self.conditions.free_path / radii, REGIMES[name]
            if (
                share := number.mass @ ((knudsen < low) | (knudsen > high)) / number.mass.sum()
            ) > 0.1:
                self.notes.append(
                    f"in air, {share:.0%} of these particles are outside the regime of the {name} "
                    "kernel; --kernel fuchs holds at all sizes"
                )
                log.warning("warning: %s", self.notes[-1])

    def _volume(self, units: Units) -> float:
        """One unit of s, in m³."""
        assert units.s
        if units.s.dimension == "mass" and self._density is None:
            raise InputError("the sizes are masses, so give the particles' --density, in kg/m3")
        return units.s.si / (self.conditions.density if units.s.dimension == "mass" else 1)

    def _log_factor(self, other: Units, what: str) -> float:
        """Added to another table's log s, it gives ours. Also notes its unit of time."""
        self._has_seconds |= other.time is not None
        if bool(other.s) != bool(self.units.s):
            raise InputError(f"the sizes of the data and of the {what} need units both, or neither")
        if not other.s or not self.units.s:
            return 0.0
        if other.s.dimension == self.units.s.dimension:
            return float(np.log(other.s.si / self.units.s.si))
        return float(np.log(self._volume(other) / self._volume(self.units)))

    def _converted_source(self, source: Data) -> Cells:
        own, shift, space = source.units, self._log_factor(source.units, "source"), self.units.space
        if bool(own.space) != bool(space):
            raise InputError("the values of the data and of the source need units both, or neither")
        factor = np.exp(shift) * (space.si / own.space.si if space and own.space else 1)
        lower, upper, mass = source.cells
        return Cells(lower + shift, upper + shift, mass * factor / (own.time.si if own.time else 1))

    def _loss(self, loss: Loss, data: Data) -> tuple[Callable[[Array], Array], str]:
        if isinstance(loss, str) and not os.path.lexists(loss):
            if not (found := in_seconds(loss, is_rate=True)):
                raise InputError(f"loss is {loss!r}: not a file, nor a rate such as 1e-4 or 0.5/h")
            loss, self._has_seconds = found[0], self._has_seconds or found[1]
        if isinstance(loss, str | os.PathLike):
            x, rates, units = read_losses(Path(loss))
            x, rates = (
                x + self._log_factor(units, "loss"),
                rates / (units.time.si if units.time else 1),
            )

            def function(size: Array) -> Array:
                if rates.all():
                    return np.exp(np.interp(np.log(size), x, np.log(rates)))
                return np.interp(np.log(size), x, rates)

            return function, f"table {digest(x, rates)}"
        given = loss if callable(loss) else check_number("loss", loss, 0, 1e100)

        def checked(size: Array) -> Array:
            try:
                value = np.asarray(given(size.copy()) if callable(given) else given, np.float64)
                value = np.broadcast_to(value, size.shape)
            except Exception as error:
                raise InputError(f"the loss must take an array of sizes: {error}") from error
            if not np.all((value >= 0) & (value < 1e200)):
                raise InputError("the loss must be finite and not negative at all sizes")
            return value

        sample = checked(np.geomspace(data.sizes[0], 1e3 * data.sizes[1], 24))
        return checked, f"function {digest(sample)}" if callable(given) else repr(given)

    def _set_clock(self, times: Times) -> None:
        """`speed` times the law is the kernel, in the units of the times."""
        power = None if self.is_open else self.law.homogeneity
        unit = 1.0 if power is None else self.mass**power * self.number ** (1 - power)
        is_tau = power is not None and self.rate is None
        is_bare = self.law.name in NAMED and self.rate is None
        if (is_tau and times.have_units) or (is_bare and self._has_seconds):
            raise InputError(
                "times and rates with units need --rate, the kernel's factor per second"
            )
        self.speed = 1 / unit if is_tau else self.rate or 1.0
        self.tau = self.times if is_tau or self.is_open else self.times * (self.speed * unit)


class Report(NamedTuple):
    """What a result says of its scenario. It holds no function, so it can go to all ranks."""

    times: Array
    tau: Array
    data: Cells
    number: float
    mass: float
    attributes: dict[str, Any]

    def result(
        self, log_size: Array, cdfs: Array, errors: Array, totals: Array, **more: Any
    ) -> Evolution:
        """The arrays are by number and by mass. `totals` has their errors after them."""
        size = np.exp(log_size)
        more["attributes"] = self.attributes | more.get("attributes", {})
        more |= zip(("number", "mass", "number_error", "mass_error"), totals, strict=True)
        if self.attributes["measure"] in ("diameter", "radius"):
            more["diameter"] = np.cbrt(6 / np.pi * size)
            more["dN_dlogDp"] = per_log_diameter(size, totals[0][:, None] * cdfs[0])
        return Evolution(
            time=self.times,
            tau=self.tau,
            size=size,
            number_cdf=cdfs[0],
            mass_cdf=cdfs[1],
            number_cdf_error=errors[0],
            mass_cdf_error=errors[1],
            total_number=self.number,
            total_mass=self.mass,
            initial_lower=np.exp(self.data.lower),
            initial_upper=np.exp(self.data.upper),
            initial_mass=self.data.mass,
            **more,
        )
