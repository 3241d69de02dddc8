"""A continuation that rank 1 stops. Every rank reports the result so far, and saves it."""

import signal
import sys
from pathlib import Path

from mpi4py import MPI

import eqfree_mpi as ef

sys.path.insert(0, str(Path(__file__).parents[1]))
from branches import Family, even

rank, folder = MPI.COMM_WORLD.rank, Path(sys.argv[1])


def spread(y):
    if rank == 1 and (folder / "seen").exists():
        signal.raise_signal(signal.SIGUSR1)
    return even(0.1)(y)


def law(y, p):
    if p < -0.1:
        (folder / "seen").touch()
    return p + y - y**3


model = Family(law, 0.5, [1.2], spread, steps=4)
try:
    ef.continuation(model, "p", (-1, 1), names=["a"] * (1 + rank))
except ef.InputError as error:
    sys.stdout.write(f"refused: {error}\n")
try:
    ef.continuation(model, "p", (-1, 1), tol=1e-2, names=["θ"], output=folder / "a.h5")
except ef.Interrupted as stop:
    stop.result.save(folder / "part.h5")
    sys.stdout.write(f"{len(stop.result.parameter)} points, {stop.result.attributes['verdict']}\n")
