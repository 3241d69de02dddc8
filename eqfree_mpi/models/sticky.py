"""Sticky particles, compiled. `sticky_twin` does the same in plain NumPy."""

import threading
from typing import NamedTuple

import numpy as np

from eqfree_mpi.models import _kernel
from eqfree_mpi.protocol import Array, Keys

#: The code paths that this processor runs, fastest first. All give the same bits.
PATHS = tuple(path for path in ("avx2", "portable") if _kernel.supports(path))

_workspace = threading.local()


class Shocks(NamedTuple):
    """A compound Poisson field of downward jumps.

    The size of a shock is linear, between the knots, in the share of shocks that are larger.
    `share` rises from 0, and beyond its last value all shocks have the last size.
    """

    share: Array
    size: Array
    mean_gap: float


def lift(shocks: Shocks, particles: int, key: int) -> tuple[Array, Array]:
    """The sizes of one realization's shocks, and the gap to the left of each."""
    bits = _bits(particles)
    sizes, gaps = np.empty((2, particles), np.float32)
    scratch = np.empty(particles + 1, np.float32)
    share, size = _doubles(shocks.share), _doubles(shocks.size)
    _kernel.lift(share, size, shocks.mean_gap, bits, key, scratch, sizes, gaps)
    return sizes.astype(np.float64), gaps.astype(np.float64)


def merge(sizes: Array, gaps: Array, time: float, ring: bool = False) -> tuple[Array, Array]:
    """The sizes and positions of the shocks of u_t + u u_x = 0 at the given time.

    Initially shock i lies at gaps[0] + ... + gaps[i], and u = 0 to the left of them all. On a
    ring the pattern repeats for ever, and positions hold up to a common shift.
    """
    if len(sizes) and not np.min(sizes) > 0:
        raise ValueError("shock sizes must be positive")
    memory = np.empty((len(sizes) + 1, 2))
    begin, end = _kernel.merge(_doubles(sizes), _doubles(gaps), time, ring, memory)
    mass, moment = memory[begin:end].T
    return mass, moment / mass


def burst(
    shocks: Shocks, time: float, edges: Array, particles: int, keys: Keys, path: str = PATHS[0]
) -> Array:
    """For each key, lift a ring, evolve it, and give the share of its mass above each edge."""
    bits = _bits(particles)
    # Memory is kept between calls: fresh pages would cost as much as the work itself.
    if getattr(_workspace, "particles", 0) < particles:
        _workspace.particles = particles
        _workspace.arrays = np.empty(particles + 1, np.float32), np.empty((particles + 1, 2))
    scratch, memory = _workspace.arrays
    out = np.empty((len(keys), len(edges)))
    _kernel.burst(
        path,
        _doubles(shocks.share),
        _doubles(shocks.size),
        shocks.mean_gap,
        time,
        _doubles(edges),
        bits,
        np.ascontiguousarray(keys, np.uint64),
        scratch,
        memory,
        out,
    )
    return out


def _bits(particles: int) -> int:
    if not 1 <= particles <= 2**24 or particles & (particles - 1):
        raise ValueError(f"a realization holds a power of two up to 2^24 shocks, not {particles}")
    return int(particles).bit_length() - 1


def _doubles(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float64)
