from typing import Any

from numpy.typing import NDArray

_Buffer = NDArray[Any]

def terms(
    size: _Buffer,
    place: _Buffer,
    kernel: _Buffer,
    shares: _Buffer,
    number: _Buffer,
    out: _Buffer,
    /,
) -> None: ...
