"""CO oxidation with an inert species, which blocks sites and makes the surface oscillate.

The model is that of Makeev, Maroudas and Kevrekidis (2002). Its simulator is inert.c, which this
script compiles. The script finds the steady states, the cycles between their Hopf points, and the
curve of those points in two parameters.

    mpirun -n 2 python docs/examples/inert.py
    eqfree plot steady.h5 cycles.h5 --component CO -o cycles.png
    eqfree plot hopf.h5

It takes about twenty seconds.
"""

import ctypes
import math
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import eqfree_mpi as ef

with tempfile.TemporaryDirectory() as folder:
    source, library = Path(__file__).with_name("inert.c"), f"{folder}/inert.so"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    simulator = ctypes.CDLL(library).evolve
simulator.argtypes = [*[np.ctypeslib.ndpointer(float)] * 2, ctypes.c_int, *[ctypes.c_double] * 3]


class Surface(ef.Model):
    """The state is the share of the sites with CO, with oxygen and with the inert species. `beta`
    and `mu` are the rates at which the last two arrive."""

    burst_time = 10.0
    beta, mu = 20.7, 0.36

    def initial_state(self):
        return [0.29, 0.03, 0.65]

    def admissible(self, state):
        state = np.maximum(state, 0)
        return state / max(state.sum(), 1)

    def lift(self, state, particles, random):
        return state.copy(), particles

    def evolve(self, surface, time, random):
        (shares, sites), leaps = surface, math.ceil(time / 0.1)
        kicks = random.normal(0, (sites * time / leaps) ** -0.5, (leaps, 6))
        simulator(shares, kicks, leaps, time / leaps, self.beta, self.mu)
        return surface

    def restrict(self, surface):
        return surface[0]


if __name__ == "__main__":
    model, betas = Surface(), (18, 23)
    options = {"tol": 1e-2, "particles": 10**9, "names": ["CO", "O", "inert"], "overwrite": True}

    steady = ef.continuation(model, "beta", betas, output="steady.h5", **options)
    hopf = steady.bifurcations[0]
    cycles = ef.continuation(model, "beta", betas, through=hopf, output="cycles.h5", **options)
    plane = ("beta", "mu"), ((10, 30), (0.1, 0.6))
    curve = ef.continuation(model, *plane, through=hopf, output="hopf.h5", **options)

    for result in (steady, cycles, curve):
        print(result.attributes["verdict"])
        for point in result.bifurcations:
            print(f"  {point.kind} at {point.parameter} +- {point.parameter_error}")
