from typing import Any

from numpy.typing import NDArray

_Buffer = NDArray[Any]

OCTAVES: int
UNIT_OCTAVE: int
CELLS: int

def run(ceiling: _Buffer, chance: _Buffer, sizes: _Buffer, time: float, key: int, /) -> int: ...
