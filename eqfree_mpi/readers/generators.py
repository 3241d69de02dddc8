"""The generator of a finite-state chain, read from a table."""

from pathlib import Path

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.markov.data import MOST_STATES, jump_fault
from eqfree_mpi.readers.text import read_columns


def read_generator(path: Path) -> tuple[Array, Array]:
    """The ascending states, and the rates between them as the table gives them."""
    _, values, lines = read_columns(path, {name: (name,) for name in ("from", "to", "rate")})
    states, ends = np.unique(values[:, :2].ravel(), return_inverse=True)
    if len(states) > MOST_STATES:
        raise InputError(f"{path} has {len(states)} states, and the limit is {MOST_STATES}")
    rates = np.zeros((len(states),) * 2)
    seen: dict[tuple[int, int], int] = {}
    for line, (start, end, rate), (i, j) in zip(lines, values, ends.reshape(-1, 2), strict=True):
        if (i, j) in seen and rates[i, j] != rate:
            raise InputError(
                f"{path}, line {line}: line {seen[i, j]} gives another rate for the same jump"
            )
        if fault := jump_fault(start, end, rate):
            raise InputError(f"{path}, line {line}: {fault}")
        seen[i, j], rates[i, j] = line, rate
    return states, rates
