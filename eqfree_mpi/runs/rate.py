"""The kernel's factor B of `evolve`, converted to the units of the data."""

from typing import NamedTuple

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.rates import Rate
from eqfree_mpi.readers.quantities import PER_TIME, Dimension, Quantity, read_amount
from eqfree_mpi.readers.units import Units
from eqfree_mpi.runs.given_rates import (
    GivenRate,
    RateChoice,
    RateKind,
    given_rate,
    is_table_or_function,
)
from eqfree_mpi.runs.scales import Scales, unit_volume

RATE_LIMITS = (1e-300, 1e300)


class KernelRate(NamedTuple):
    #: None if the user gave none.
    value: float | None
    is_per_second: bool = False
    #: What the value is multiplied by at each time, if it changes in time.
    varying: GivenRate | None = None


def kernel_rate(given: RateChoice | None, law: Law, scales: Scales) -> KernelRate:
    if law.is_zero and given is not None:
        raise InputError("the kernel none has no rate, so leave out --rate")
    if given is None or not is_table_or_function(given):
        return _converted(given, law, scales.units, scales.density)  # type: ignore[arg-type]

    def convert(rate: Rate, dimension: Dimension | None) -> Rate:
        if dimension is None:
            return rate
        if law.is_physical:
            raise InputError(f"the rate of {law.name} is a plain factor, so its table has no unit")
        one = _converted(f"1 {_si_unit(dimension)}", law, scales.units, scales.density)
        return rate.scaled(one.value or 1.0)

    varying = given_rate(
        given, RateKind("rate", "1500/s", "Rate (1/s)", (), convert, by_size=False), scales
    )
    if varying.rate.varies:
        return KernelRate(1.0, varying.is_per_second, varying)
    if not (value := varying.rate.at(0)):
        raise InputError("the kernel's rate is 0 at all times; for that, give --kernel none")
    return KernelRate(check_number("rate", value, *RATE_LIMITS), varying.is_per_second)


def _converted(
    given: float | str | None, law: Law, units: Units, particle_density: float | None
) -> KernelRate:
    """B·K is a volume of air per unit of time, which fixes the dimension of B.

    A named kernel of degree λ has the dimension of a size to the power λ. A function's values are
    plain numbers, so B is their unit. If the data has no units, B can only say the unit of time.
    """
    if given is None:
        return KernelRate(None)
    try:
        value, dimension = read_amount(given)
    except InputError as error:
        raise InputError(
            f"rate must be like 2, 1500/s or 1e-9cm3/s, not {given!r:.90}: {error}"
        ) from None
    if dimension is None:
        return KernelRate(check_number("rate", value, *RATE_LIMITS))
    power = law.homogeneity if law.is_named else 0.0
    if not (units.size or units.space):
        wanted, example, factor = PER_TIME, "/s", 1.0
    elif power is None:
        raise InputError(f"the terms of {law.name} differ in dimension, so give a plain rate")
    elif not units.space or (power and not units.s):
        raise InputError(
            f"the rate {given} needs the units of both the sizes and the concentration: give them "
            "in the header, or with --size-as and --value-as"
        )
    else:
        wanted, size = _per_size(power, dimension, units, particle_density)
        example = "/s" if wanted.matches(PER_TIME) else _si_unit(wanted)
        factor = size**power / units.space.si
    name = f"the rate of the {law.name} kernel" + ", for data without units," * (not units.space)
    value = Quantity(name, wanted, "the units of the table", example).read(given).value
    return KernelRate(check_number("rate", value * factor, *RATE_LIMITS), True)


def _per_size(
    power: float, given: Dimension, units: Units, particle_density: float | None
) -> tuple[Dimension, float]:
    """The dimension of B, and one unit of s in the kg or m³ to which B refers."""
    if not (power and units.s):
        return Dimension(length=3, time=-1), 1.0
    if units.s.dimension == "mass" and given.mass:
        return Dimension(length=3, mass=-power, time=-1), units.s.si
    return Dimension(length=3 - 3 * power, time=-1), unit_volume(units, particle_density)


def _si_unit(dimension: Dimension) -> str:
    mass = f"/kg{-dimension.mass:g}".removesuffix("1") * bool(dimension.mass)
    return f"m{dimension.length:g}{mass}/s"
