"""A user's size distribution, read from a table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.readers.text import read_columns

#: A size column's power, and the factor that makes a volume of it.
_SIZES = {
    "size": (1, 1.0),
    "volume": (1, 1.0),
    "mass": (1, 1.0),
    "diameter": (3, np.pi / 6),
    "radius": (3, 4 * np.pi / 3),
}
#: What a value column becomes, and the power of s and the factor that make it so.
_VALUES = {
    "number": ("atoms", 1, 1.0),
    "number_density": ("density", 2, 1.0),
    "mass_density": ("density", 1, 1.0),
    "mass_cdf": ("cdf", 0, 1.0),
    "dn/dlogdp": ("channels", 1, 1 / (3 * np.log(10))),
}


class Table(NamedTuple):
    """Mass against ascending log s: at each size ("atoms"), per unit of log s ("density"), up to
    each size ("cdf"), or per unit of log s in an instrument's channels about each ("channels")."""

    kind: str
    log_size: Array
    mass: Array


def read_table(path: Path) -> Table:
    names, values, lines = read_columns(path, {"size": tuple(_SIZES), "value": tuple(_VALUES)})
    for row, column in np.argwhere(values < 0):
        raise InputError(
            f"{path}, line {lines[row]}: the {names[column]} {values[row, column]:g} is negative"
        )
    kind, power, factor = _VALUES[names[1]]
    order = np.argsort(values[:, 0], kind="stable")
    # A row at size 0, as a linear grid has, holds no mass.
    order = order[values[order, 0] > 0]
    size, value, line = values[order, 0], values[order, 1], np.array(lines)[order]

    size, first, group = np.unique(size, return_index=True, return_inverse=True)
    if kind == "atoms":
        value = np.bincount(group, value, len(size))
    else:
        for row in np.flatnonzero(value != value[first][group]):
            raise InputError(
                f"{path}, line {line[row]}: line {line[first[group[row]]]} gives another "
                f"{names[1]} for the same {names[0]}"
            )
        value, line = value[first], line[first]
    if kind == "cdf":
        for row in np.flatnonzero(np.diff(value) < -1e-9 * value.max(initial=0)):
            raise InputError(f"{path}, line {line[row + 1]}: the mass_cdf falls as the size grows")
        value = np.maximum.accumulate(value)
    if not value.any():
        raise InputError(f"{path} holds no mass: every value at a positive size is 0")
    if kind != "atoms" and len(size) < 2:
        raise InputError(f"{path} has one size only, and a {names[1]} needs two or more")

    log_size = _SIZES[names[0]][0] * np.log(size) + np.log(_SIZES[names[0]][1])
    with np.errstate(divide="ignore", over="ignore"):
        mass = value if kind == "cdf" else factor * np.exp(np.log(value) + power * log_size)
    if not (np.isfinite(mass.sum()) and mass.any() and np.all(np.diff(log_size) > 0)):
        raise InputError(f"{path}: its sizes or masses are beyond the range of floating point")
    return Table(kind, log_size, mass)
