from typing import Any

from numpy.typing import NDArray

_Buffer = NDArray[Any]

def lower_envelope(
    x: _Buffer,
    u: _Buffer,
    potential: _Buffer,
    offset: _Buffer,
    height: _Buffer,
    ends: _Buffer,
    piece: _Buffer,
    start: _Buffer,
    /,
) -> int: ...
def first_shocks(
    state: _Buffer,
    total_rate: _Buffer,
    cumulative: _Buffer,
    flight: _Buffer,
    paths: _Buffer,
    weight: _Buffer,
    key: int,
    count: _Buffer,
    /,
) -> None: ...
