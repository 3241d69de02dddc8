"""Models with curves of folds and of Hopf points, whose answers come from their equations."""

import ctypes
import math

import numpy as np
from branches import compiled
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
    """The same with the noise of `particles` sites. It is compiled into `folder`."""

    def __init__(self, folder):
        self.run = compiled("bykov", folder).evolve
        arrays = [np.ctypeslib.ndpointer(float)] * 2
        self.run.argtypes = [*arrays, ctypes.c_int, *[ctypes.c_double] * 3]

    def evolve(self, surface, time, random):
        (shares, sites), leaps = (surface[0].copy(), surface[1]), math.ceil(time / 0.1)
        kicks = random.normal(0, (sites * time / leaps) ** -0.5, (leaps, 7))
        self.run(shares, kicks, leaps, time / leaps, self.q, self.k)
        return shares, sites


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
