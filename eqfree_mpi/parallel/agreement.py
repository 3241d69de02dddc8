"""Errors that every rank sees, so that none is left waiting."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from eqfree_mpi.errors import InputError, Interrupted, RunError
from eqfree_mpi.parallel import waiting
from eqfree_mpi.parallel.waiting import Comm as Comm

T = TypeVar("T")


def shareable(error: BaseException, rank: int) -> Exception:
    """The error as one of our own types, with a message that makes sense on any rank."""
    if isinstance(error, InputError | RunError | Interrupted):
        return error
    if isinstance(error, OSError):
        return RunError(f"rank {rank}: {error}")
    place = traceback.extract_tb(error.__traceback__)[-1]
    return RunError(
        f"rank {rank}: {type(error).__name__}: {error} (in {place.filename}, line {place.lineno})"
    )


@contextmanager
def errors_shared(comm: Comm) -> Iterator[None]:
    """Collective at its end. If the block fails on one rank, all raise that error."""
    try:
        yield
    except (Exception, SystemExit) as error:
        waiting.meet(comm)
        shared = next(filter(None, comm.allgather(shareable(error, comm.rank))))
        raise shared from error
    waiting.meet(comm)
    for other in filter(None, comm.allgather(None)):
        raise other


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Collective. Run an action on rank 0; all get its value, or all raise its error."""
    with errors_shared(comm):
        value = action() if comm.rank == 0 else None
    # A broadcast would copy it, even with no one to send it to.
    return comm.bcast(value) if comm.size > 1 else cast(T, value)
