"""A user's script. The argument is a fault to inject on rank 1, or options as JSON."""

import json
import sys

import numpy as np
from mpi4py import MPI

import eqfree_mpi as ef

fault = sys.argv[1] if MPI.COMM_WORLD.rank == 1 else ""


class Halving(ef.Model):
    def initial_state(self):
        return [1.0, 2.0 + (fault == "other problem")]

    def lift(self, state, particles, random):
        return state + random.normal(size=(particles, 2))

    def evolve(self, x, time, random):
        return x * np.nan if fault == "nan" and len(x) > 512 else x * [0.5, -1.5] + 1

    def restrict(self, x):
        return x.mean(axis=0)


try:
    options = json.loads(sys.argv[1]) if sys.argv[1].startswith("{") else {}
    ef.fixed_point(Halving(), tol=1e-2, eigenvalues=2, **options)
except (ef.InputError, ef.RunError, ef.Interrupted) as error:
    sys.stdout.write(f"{type(error).__name__}: {error}\n")
