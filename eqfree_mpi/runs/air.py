"""The air and the SI units that the physical kernels of `evolve` need, from the user's options."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.models.coagulation import physical
from eqfree_mpi.models.coagulation.laws import PHYSICAL, Physics
from eqfree_mpi.models.coagulation.physical import Conditions
from eqfree_mpi.readers.units import Units
from eqfree_mpi.runs.inputs import Data

#: The default for the kernel "hall" alone, in K: Beard's fall speeds are usually quoted at 20 °C.
HALL_TEMPERATURE = 293.15
#: The Knudsen numbers between which each limit of Brownian motion is accurate to about 10%.
KNUDSEN_RANGES = {"brownian": (0.0, 0.1), "free-molecular": (5.0, np.inf)}
#: A larger share of the particles outside that range gets a warning. A lower limit would warn
#: of the mere tails of a wide distribution.
MAX_SHARE_OUT_OF_RANGE = 0.1


class AirOptions(NamedTuple):
    """In K, Pa and kg/m³. Each is None if the user did not give it."""

    temperature: float | None
    pressure: float | None
    particle_density: float | None


def physics_for(
    names: list[str], data: Data, air: AirOptions, rate: float | None
) -> Physics | None:
    """For a kernel with these named terms. None if none of the terms is physical."""
    conditions, units = _conditions(names, air), data.units
    name = next((name for name in names if name in PHYSICAL), None)
    if name is None:
        if air.temperature is not None or air.pressure is not None:
            raise InputError(f"temperature and pressure apply only to {', '.join(PHYSICAL)}")
        return None
    if not units.size:
        raise InputError(
            f"the kernel {name} needs the unit of the sizes, and {data.name.split()[0]} has "
            'none: give it in the header, or as in --size-as "diameter (nm)"'
        )
    if not units.space:
        raise InputError(
            f"the kernel {name} needs a concentration, and the values have no such unit: "
            'give it in the header, or as in --value-as "1/cm3"'
        )
    if rate is not None:
        raise InputError(f"the kernel {name} has its own rate, so leave out --rate")
    return Physics(*conditions, unit_volume(units, air.particle_density), units.space.si)


def knudsen_warnings(names: list[str], data: Data, air: AirOptions) -> list[str]:
    """One for each limit of Brownian motion that is used outside its range."""
    warnings, units = [], data.units
    for name in (name for name in names if name in KNUDSEN_RANGES and units.is_length and units.s):
        number, (low, high) = data.cells.by_number(), KNUDSEN_RANGES[name]
        radii = physical.radius(unit_volume(units, air.particle_density) * np.exp(number.lower))
        knudsen = _conditions(names, air).free_path / radii
        share = number.mass @ ((knudsen < low) | (knudsen > high)) / number.mass.sum()
        if share > MAX_SHARE_OUT_OF_RANGE:
            warnings.append(
                f"in air, {share:.0%} of these particles are outside the regime of the {name} "
                "kernel; --kernel fuchs holds at all sizes"
            )
    return warnings


def unit_volume(units: Units, particle_density: float | None) -> float:
    """One unit of s, in m³."""
    assert units.s
    if units.s.dimension != "mass":
        return units.s.si
    if particle_density is None:
        raise InputError("the sizes are masses, so give the particles' --density, in kg/m3")
    return units.s.si / particle_density


def _conditions(names: list[str], air: AirOptions) -> Conditions:
    temperature, pressure, density = Conditions()
    if air.temperature is not None:
        temperature = check_number("temperature, in K,", air.temperature, 100, 3000)
    elif names == ["hall"]:
        temperature = HALL_TEMPERATURE
    if air.pressure is not None:
        pressure = check_number("pressure, in Pa,", air.pressure, 10, 1e8)
    return Conditions(temperature, pressure, air.particle_density or density)
