"""The results of `self_similar` and `evolve`."""

from dataclasses import dataclass, field
from typing import ClassVar

from eqfree_mpi.model import Array
from eqfree_mpi.results.coarse import EIGENVALUES, Linearised
from eqfree_mpi.results.stored import Stored

CURVES = ("mass_cdf", "mass_cdf_error", "density")


@dataclass(frozen=True, eq=False, kw_only=True)
class SizeResult(Stored):
    """Sizes, and how the mass is spread over them. `error_estimate` is that of `mass_cdf`."""

    #: Ascending sizes s.
    size: Array = field(repr=False)
    #: F(s), the share of the mass in shocks up to each size, and its standard error.
    mass_cdf: Array = field(repr=False)
    mass_cdf_error: Array = field(repr=False)
    #: The number density n(s).
    density: Array = field(repr=False)

    def _table(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("size", *CURVES)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(SizeResult, Linearised):
    """A self-similar profile."""

    _COMMAND = "solve"
    _FIGURES = (
        *("rho", "beta", "beta_error", "error_estimate", "converged"),
        *("growth_exponent", "growth_exponent_error", "geometric_std", "geometric_std_error"),
    )
    _DATASETS: ClassVar = {**dict.fromkeys(("size", *CURVES), ("size",)), **EIGENVALUES}

    #: The tail exponent.
    rho: float
    #: Sizes grow as exp(τ/β). For ρ < 1 the banded scheme's closure forces β, which is then only a
    #: check of consistency. Otherwise it is measured.
    beta: float
    beta_error: float
    #: Of a `Coagulation` only, whose τ is log t. The mean size grows as t to this measured power;
    #: and the geometric standard deviation is that of the diameters, by number.
    growth_exponent: float | None = field(default=None, repr=False)
    growth_exponent_error: float | None = field(default=None, repr=False)
    geometric_std: float | None = field(default=None, repr=False)
    geometric_std_error: float | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(SizeResult):
    """A distribution at several times, in the units of its data. Curves are on (time, size)."""

    _COMMAND = "evolve"
    _FIGURES = ("total_number", "total_mass", "error_estimate", "converged")
    _DATASETS: ClassVar = {
        "size": ("size",),
        **dict.fromkeys(("time", "tau"), ("time",)),
        **dict.fromkeys(CURVES, ("time", "size")),
        **dict.fromkeys(("initial_lower", "initial_upper", "initial_mass"), ("initial_cell",)),
    }

    #: The times as they were asked for, and as Smoluchowski times.
    time: Array
    tau: Array
    #: Of the data.
    total_number: float
    total_mass: float
    #: The data as it was understood: the mass in each cell of sizes. An atom's has no width.
    initial_lower: Array = field(repr=False)
    initial_upper: Array = field(repr=False)
    initial_mass: Array = field(repr=False)

    def _table(self) -> dict[str, Array]:
        return {"time": self.time[:, None]} | super()._table()
