"""The kinds of result, and `load`."""

import os
from dataclasses import dataclass, field
from typing import ClassVar

from eqfree_mpi import stack
from eqfree_mpi.errors import InputError
from eqfree_mpi.files.stored import FORMAT_VERSION, Stored, read
from eqfree_mpi.protocol import Array

CURVES = ("mass_cdf", "mass_cdf_error", "density")


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Stored):
    """A self-similar profile."""

    _COMMAND = "solve"
    _FIGURES = ("rho", "beta", "beta_error", "error_estimate", "converged")
    _DATASETS: ClassVar = dict.fromkeys(("size", *CURVES), ("size",))

    rho: float
    #: The measured exponent, by which sizes grow as exp(τ/β), and its standard error.
    beta: float
    beta_error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(Stored):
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


def load(path: str | os.PathLike[str]) -> Result | Evolution:
    """Read a result file. It needs no MPI."""
    try:
        open(path, "rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    h5py = stack.h5py()
    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a later release; upgrade eqfree_mpi")
            return (
                read(Evolution, file) if file.attrs["command"] == "evolve" else read(Result, file)
            )
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole result file of eqfree_mpi: {error}") from None
