"""What result files and checkpoints have in common: version, axes, history and witness runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel import stack

#: The columns of the group "history", in the order of a row.
HISTORY = {
    "kind": "S16",
    "evolver_calls": "i8",
    "particles": "i8",
    "residual": "f8",
    "error_estimate": "f8",
    "krylov_iterations": "i8",
}
#: In the group "witnesses": the second axis of the datasets that have two.
_WITNESS_AXES = {"state": "component", "measures": "measure", "rescaled": "component"}
_WITNESS_AXES |= {"parameter": "varied"}
MOST_COMPRESSION = 100
HistoryRow = tuple[str, int, int, float, float, int]


def check_version(file: Any, path: Path, latest: int) -> None:
    if not isinstance(version := file.attrs["format_version"], int | np.integer):
        raise TypeError("its format_version is not a whole number")
    if version > latest:
        raise InputError(f"{path} was written by a later release; upgrade eqfree_mpi")


def check_sizes(file: Any, file_bytes: int) -> None:
    """A small file can declare a huge dataset. One of ours may have been compressed, but not so."""

    def check(name: str, item: Any) -> None:
        if isinstance(item, stack.h5py().Dataset) and item.nbytes > MOST_COMPRESSION * file_bytes:
            raise TypeError(f"its dataset {name} is far larger than the file")

    file.visititems(check)


def write_axis(group: Any, name: str, values: ArrayLike) -> None:
    group.create_dataset(name, data=values).make_scale(name)


def write_on_axes(group: Any, name: str, values: ArrayLike, *axes: str) -> None:
    """An array of objects holds strings. They are stored as UTF-8, which netCDF reads as text."""
    text = stack.h5py().string_dtype() if np.asarray(values).dtype == object else None
    dataset = group.create_dataset(name, data=values, dtype=text)
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(group[axis])


def write_history(file: Any, history: Sequence[HistoryRow]) -> None:
    group = file.create_group("history")
    write_axis(group, "step", np.arange(1, len(history) + 1))
    for column, (name, dtype) in enumerate(HISTORY.items()):
        write_on_axes(group, name, np.array([row[column] for row in history], dtype), "step")


def read_history(file: Any) -> list[HistoryRow]:
    kinds, *numbers = (file["history"][name][()].tolist() for name in HISTORY)
    return [(kind.decode(), *rest) for kind, *rest in zip(kinds, *numbers, strict=True)]


def write_witnesses(file: Any, columns: dict[str, Any]) -> None:
    """Arrays with a row for each witness run. Only a user's model has any."""
    if columns:
        group = file.create_group("witnesses")
        write_axis(group, "witness", np.arange(len(columns["key"])))
        for name, values in columns.items():
            if values.ndim > 1 and _WITNESS_AXES[name] not in group:
                write_axis(group, _WITNESS_AXES[name], np.arange(values.shape[1]))
            axes = ("witness", _WITNESS_AXES[name]) if values.ndim > 1 else ("witness",)
            write_on_axes(group, name, values, *axes)


def read_witnesses(file: Any) -> dict[str, Any]:
    datasets = read_datasets(file["witnesses"]) if "witnesses" in file else {}
    axes = ("witness", *_WITNESS_AXES.values())
    return {name: values for name, values in datasets.items() if name not in axes}


def read_attributes(file: Any) -> dict[str, Any]:
    """Those of the root, with NumPy's scalars as Python's."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in file.attrs.items()
    }


def read_datasets(file: Any) -> dict[str, Array]:
    """Those of the root, or of a group."""
    dataset = stack.h5py().Dataset
    return {name: item[()] for name, item in file.items() if isinstance(item, dataset)}
