"""The solver's history as an HDF5 group, and the dimension scales that all groups use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.solvers.progress import Step

_TYPES = ("S16", "i8", "i8", "f8", "f8", "i8")


def write_axis(group: Any, name: str, values: ArrayLike) -> None:
    group.create_dataset(name, data=values).make_scale(name)


def write_on_axes(group: Any, name: str, values: ArrayLike, *axes: str) -> None:
    dataset = group.create_dataset(name, data=values)
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(group[axis])


def write_history(group: Any, history: Sequence[Step]) -> None:
    write_axis(group, "step", np.arange(1, len(history) + 1))
    for column, (name, dtype) in enumerate(zip(Step._fields, _TYPES, strict=True)):
        write_on_axes(group, name, np.array([step[column] for step in history], dtype), "step")


def read_history(group: Any) -> list[Step]:
    kinds, *numbers = (group[name][()].tolist() for name in Step._fields)
    return [Step(kind.decode(), *rest) for kind, *rest in zip(kinds, *numbers, strict=True)]
