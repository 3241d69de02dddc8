"""The process of csrc/weighted.h and csrc/drift.h in plain NumPy, as a reference for tests.

It looks at all pairs, and takes `turns` equal substeps of Strang splitting: drift, collide, drift.
Sizes are at least 1. `weight` is by octave, and `group` by the larger octave and the smaller.
"""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Function


def evolve(
    kernel: Function,
    sizes: Array,
    weight: Array,
    group: Array,
    time: float,
    turns: int,
    random: np.random.Generator,
) -> Array:
    def promoted(before: Array, after: Array) -> Array:
        """A particle in a new octave is split or thinned, to keep its expected number."""
        copies = weight[_octave(before)] / weight[_octave(after)]
        return np.repeat(after, (copies + random.random(len(after))).astype(int))

    def speed(sizes: Array, weights: Array) -> Array:
        """The drift of log s. Groups of g bring 1/g of the mean growth, and the drift the rest."""
        taken = group[_octave(sizes)[:, None], _octave(sizes)]
        return (kernel(sizes[:, None], sizes) * (1 - 1 / taken)) @ (weights * sizes) / sizes

    def drifted(sizes: Array, time: float) -> Array:
        weights = weight[_octave(sizes)]
        halfway = sizes * np.exp(time / 2 * speed(sizes, weights))
        return promoted(sizes, sizes * np.exp(time * speed(halfway, weights)))

    def collided(sizes: Array, time: float) -> Array:
        """By Gillespie's method. The partner with the smaller weight always takes part in a
        collision, and the other one with a probability equal to the ratio of the weights."""
        while len(sizes) > 1:
            sizes = np.sort(sizes)
            octave, (large, small) = _octave(sizes), np.tril_indices(len(sizes), -1)
            taken = group[octave[large], octave[small]]
            needed, offered = weight[octave[large]], weight[octave[small]] / taken**2
            rates = np.cumsum(kernel(sizes[large], sizes[small]) * np.maximum(needed, offered))
            if not rates[-1] > 0 or (time := time - random.exponential() / rates[-1]) < 0:
                break
            pair, draw = np.searchsorted(rates, random.random() * rates[-1]), random.random()
            grown = large[pair : pair + int(draw < offered[pair] / needed[pair])]
            dead = small[pair : pair + int(draw < needed[pair] / offered[pair])]
            born = promoted(sizes[grown], sizes[grown] + taken[pair] * sizes[small[pair]])
            sizes = np.append(np.delete(sizes, np.append(grown, dead)), born)
        return sizes

    for _ in range(turns):
        sizes = drifted(collided(drifted(sizes, time / turns / 2), time / turns), time / turns / 2)
    return sizes


def _octave(sizes: Array) -> np.ndarray:
    return np.frexp(sizes)[1] - 1
