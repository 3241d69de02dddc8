"""The process of csrc/weighted.h, written to be read: Gillespie's method over all pairs."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Function


def collide(
    kernel: Function,
    sizes: Array,
    weight: Array,
    group: Array,
    time: float,
    random: np.random.Generator,
) -> Array:
    """Sizes are at least 1. `weight` is by octave, and `group` by the distance of two octaves."""
    while len(sizes) > 1:
        sizes = np.sort(sizes)
        octave = np.log2(sizes).astype(int)
        large, small = np.tril_indices(len(sizes), -1)
        # The larger takes a group of partners at once, and so uses up that many times its weight.
        taken = group[octave[large] - octave[small]]
        needed, offered = weight[octave[large]], weight[octave[small]] / taken**2
        rates = np.cumsum(kernel(sizes[large], sizes[small]) * np.maximum(needed, offered))
        if not rates[-1] > 0 or (time := time - random.exponential() / rates[-1]) < 0:
            break
        pair, draw = np.searchsorted(rates, random.random() * rates[-1]), random.random()
        i, j = large[pair], small[pair]
        gone, born = [j] if draw < needed[pair] / offered[pair] else [], []
        if draw < offered[pair] / needed[pair]:
            grown = sizes[i] + taken[pair] * sizes[j]
            copies = weight[octave[i]] / weight[int(np.log2(grown))]
            gone, born = [*gone, i], [grown] * int(copies + random.random())
        sizes = np.append(np.delete(sizes, gone), born)
    return sizes
