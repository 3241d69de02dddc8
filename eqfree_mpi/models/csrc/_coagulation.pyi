from typing import Any

from numpy.typing import NDArray

_Buffer = NDArray[Any]

OCTAVES: int
UNIT_OCTAVE: int
CELLS: int
MOST_OCTAVES: int
MOST_CELLS: int

def run(ceiling: _Buffer, chance: _Buffer, sizes: _Buffer, time: float, key: int, /) -> int: ...
def burst(
    chance: _Buffer,
    ceiling: _Buffer,
    rate: _Buffer,
    weight: _Buffer,
    group: _Buffer,
    knots: _Buffer,
    below: _Buffer,
    edges: _Buffer,
    bins: _Buffer,
    cells: int,
    power: int,
    particles: int,
    most: int,
    time: float,
    stride: float,
    key: int,
    /,
) -> bool: ...
