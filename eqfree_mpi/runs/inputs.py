"""A user's tables and kernels, each with a name made from what it holds, for `--resume`."""

import hashlib
import os
from pathlib import Path

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.kernels import Function, Kernel
from eqfree_mpi.models.distributions import tabulated
from eqfree_mpi.readers.tables import Table, read_table

NAMED_DATA = ("monodisperse", "exponential")
#: The sizes of the data, within which the density stays in the range of floating point.
SIZE_RANGE = (1e-100, 1e100)


def named_table(path: Path, other_choices: tuple[str, ...]) -> tuple[str, Table]:
    """A table, and a name made from what it holds: a resumed job may find it at another path."""
    if not os.path.lexists(path):
        raise InputError(f"initial is {str(path)!r}: not a file, nor {' or '.join(other_choices)}")
    table = read_table(path)
    content = hashlib.sha256(table.log_size.astype("<f4").tobytes())
    content.update((table.mass / table.mass.max()).astype("<f4").tobytes())
    content.update(f"{table.kind} {table.mass.max():.6g}".encode())
    return f"table {content.hexdigest()[:12]}", table


def named_data(initial: str | os.PathLike[str]) -> tuple[str, tabulated.Cells]:
    """A distribution of finite extent, in its own units."""
    if initial == "monodisperse":
        return "monodisperse", tabulated.cells("atoms", np.zeros(1), np.ones(1))
    if initial == "exponential":
        x = np.linspace(-18, 4.2, 445)
        return "exponential", tabulated.cells("density", x, np.exp(2 * x - np.exp(x)))
    name, table = named_table(Path(initial), NAMED_DATA)
    if table.log_size[0] < np.log(SIZE_RANGE[0]) or table.log_size[-1] > np.log(SIZE_RANGE[1]):
        raise InputError(f"{initial}: sizes must lie between {SIZE_RANGE[0]} and {SIZE_RANGE[1]}")
    return name, tabulated.cells(*table)


def named_kernel(given: str | Function, data: tabulated.Cells) -> tuple[str, Kernel]:
    kernel = Kernel(given, (np.exp(data.lower[0]), np.exp(data.upper[-1])))
    if isinstance(given, str):
        return given, kernel
    sample = kernel.table[:16, 0, -1], np.array([kernel.homogeneity])
    return f"function {digest(*sample)}", kernel


def digest(*tables: Array) -> str:
    """In single precision, so that one machine's last digits do not make another problem."""
    parts = [part for table in tables for part in np.frexp(table + 0.0)]
    return hashlib.sha256(b"".join(part.astype("<f4").tobytes() for part in parts)).hexdigest()[:12]
