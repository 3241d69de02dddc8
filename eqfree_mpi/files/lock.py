"""One run at a time on an output. The lock is the kernel's, so a killed run leaves none."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from eqfree_mpi.errors import InputError
from eqfree_mpi.files import atomic


@contextmanager
def held(output: Path) -> Iterator[None]:
    path = atomic.beside(output, "lock")
    descriptor = _taken(path, output)
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)


def _taken(path: Path, output: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            # The check of the output says why.
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"another run is writing {output}; wait for it, or choose another name"
            ) from None
        except OSError:
            # Some parallel file systems have no locks.
            return descriptor
        # Its last holder may have removed it in between.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
