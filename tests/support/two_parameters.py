"""Models with curves of folds and of Hopf points, whose answers come from their equations."""

import ctypes
import math
import subprocess
from pathlib import Path

import numpy as np
from invariant_models import Flow

import eqfree_mpi as ef

#: In (q, k): the cusp, and the two Bogdanov–Takens points.
BYKOV_CUSP, BYKOV_TAKENS = (1.006408, 0.355991), [(1.161199, 0.722339), (1.417628, 0.971398)]
BYKOV_PLANE = ("q", "k"), ((0.6, 1.6), (0.1, 1.1))


def given(kind, parameter, state):
    """A bifurcation, as a branch would have found it."""
    return ef.Bifurcation(kind, parameter, 0.0, np.array(state, float), np.zeros(0))


class Bykov(Flow):
    """CO oxidation, in which oxygen x and CO y share the surface with a buffer s (Bykov, Yablonskii
    and Kim, 1978)."""

    q, k, start, burst_time = 1.3, 0.4, (0.003, 0.78, 0.15), 10.0

    def admissible(self, state):
        return np.maximum(state, 0) / max(np.maximum(state, 0).sum(), 1)

    def rate(self, state):
        x, y, s = state
        z, reaction = 1 - x - y - s, 10 * x * y
        return np.array(
            [
                5 * z * z - 2 * x * x - reaction,
                self.q * z - 0.1 * y - reaction,
                0.0675 * (z - self.k * s),
            ]
        )


class BykovSurface(Bykov):
    """The same by Gillespie's method. It is compiled into `folder`."""

    def __init__(self, folder):
        source, library = Path(__file__).with_name("bykov.c"), Path(folder) / "bykov.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        self.run = ctypes.CDLL(str(library)).evolve
        self.run.argtypes = [ctypes.c_void_p, *[ctypes.c_double] * 4, ctypes.c_uint64]

    def lift(self, state, particles, random):
        sums = np.floor(np.cumsum(state) * particles + random.random())
        return np.diff(sums, prepend=0), particles

    def evolve(self, surface, time, random):
        counts, sites = surface
        self.run(counts.ctypes.data, sites, self.q, self.k, time, int(random.integers(2**63)))
        return surface

    def restrict(self, surface):
        return surface[0] / surface[1]


class Cusp(Flow):
    """x′ = a + b x − x³. Its folds are at a = −2x³ and b = 3x², with a cusp at 0."""

    a, b, start, burst_time, step = 0.0, 0.48, (0.7,), 0.5, 0.25
    plane, fold = (("a", "b"), ((-0.3, 0.3), (-0.2, 0.6))), given("fold", -0.128, [0.4])

    def rate(self, x):
        return self.a + self.b * x - x**3


class Takens(Flow):
    """x′ = y and y′ = a + b x + x² − x y. Its folds are at 4a = b², and its Hopf points at a = 0
    for b < 0. They meet at 0."""

    a, b, start, burst_time, step = -0.1, -0.5, (-0.15, 0.0), 0.5, 0.125
    plane = ("a", "b"), ((-0.3, 0.3), (-0.6, 0.4))
    fold, hopf = given("fold", 0.0625, [0.25, 0]), given("hopf", 0.0, [0, 0])

    def rate(self, state):
        x, y = state
        return np.array([y, self.a + self.b * x + x * x - x * y])


class Island(Flow):
    """The origin oscillates inside the circle a² + b² = 1/4."""

    a, b, start, step, turning = 0.0, 0.0, (0.0, 0.0), 0.1, 1.0
    plane, hopf = (("a", "b"), ((-1, 1), (-1, 1))), given("hopf", 0.5, [0, 0])

    def rate(self, x):
        growth = 0.25 - math.hypot(self.a, self.b) ** 2 - x @ x
        return growth * x + self.turning * np.array([-x[1], x[0]])
