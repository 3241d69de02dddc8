"""A realization's place in its call, and its random key. Both are pure functions."""

from functools import lru_cache

import numpy as np

from eqfree_mpi.sampler import Integers, Keys, Plan


def owned(start: int, stop: int, rank: int, ranks: int) -> slice:
    """A rank's share of the rows start … stop − 1, which are dealt out in turn."""
    return slice(start + (rank - start) % ranks, stop, ranks)


def locate(plan: Plan, realizations: slice) -> tuple[Integers, Integers]:
    """The stratum of each realization, and its index within that."""
    number = np.arange(realizations.start, realizations.stop, realizations.step, dtype=np.int64)
    ends = np.cumsum(plan.realizations)
    stratum = np.searchsorted(ends, number, side="right")
    return stratum, number - (ends - plan.realizations)[stratum]


def keys(seed: int, stream: int, stratum: Integers, index: Integers) -> Keys:
    """The random keys of realizations. They do not depend on the rank that asks."""
    key: Keys = np.full(len(index), _first_key(seed, stream))
    for part in (stratum, index):
        # The finaliser of SplitMix64, a bijection that mixes every bit into every other.
        key = key + part.astype(np.uint64)
        key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        key = key ^ key >> np.uint64(31)
    return key


@lru_cache(maxsize=64)
def _first_key(seed: int, stream: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0])
