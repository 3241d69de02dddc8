"""Flows with cycles whose periods and multipliers are known."""

import math

import numpy as np
from invariant_models import Flow, Rotor


class VanDerPol(Flow):
    mu, start, step = 1.0, (2.0, 0.0), 0.02

    def rate(self, x):
        return np.array([x[1], self.mu * (1 - x[0] ** 2) * x[1] - x[0]])


class Lorenz(Flow):
    start, scale, step, burst_time = (-13.7, -19.5, 27.0), 20.0, 0.002, 0.5

    def rate(self, state):
        x, y, z = state
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


class Rossler(Flow):
    c, start, scale, step = 2.83245, (4.0, 0.0, 0.5), 5.0, 0.02

    def rate(self, state):
        x, y, z = state
        return np.array([-y - z, x + 0.2 * y, 0.2 + z * (x - self.c)])


class Bautin(Flow):
    """r′ = r (p + 2 r² − r⁴) and θ′ = 1, with cycles at r² = 1 ± √(1 + p)."""

    p, start = -0.9, (0.8, 0.0)

    def rate(self, x):
        return (self.p + 2 * (x @ x) - (x @ x) ** 2) * x + np.array([-x[1], x[0]])


class InertOxidation(Flow):
    """The rate equations of CO oxidation, with an inert species that blocks sites."""

    beta, start, burst_time, step = 20.7, (0.3, 0.03, 0.6), 10.0, 0.2

    def rate(self, x):
        empty, reaction = 1 - x.sum(), 4 * x[0] * x[1]
        co = 1.6 * empty - 0.04 * x[0] - reaction
        return np.array([co, 2 * self.beta * empty**2 - reaction, 0.36 * empty - 0.016 * x[2]])


class Lagging(Rotor):
    """The lift lacks a third variable, which relaxes to 1 and sets the pace."""

    def lift(self, state, particles, random):
        return np.append(state, 0.0), particles

    def rate(self, x):
        return np.append(x[2] * super().rate(x[:2]), 8 * (1 - x[2]))

    def restrict(self, realization):
        return realization[0][:2]


class Tethered(Rotor):
    """A third component makes up the total x + y + z = 1, on which the growth rate depends."""

    start = (0.5, 0.2, 0.3)

    def rate(self, x):
        own = super().rate(x[:2]) + 0.3 * (x.sum() - 1) * x[:2]
        return np.append(own, -own.sum())

    def kick(self, x, random):
        return random.standard_normal(2) @ [[1, 0, -1], [0, 1, -1]]


class WholeSteps(Rotor):
    """It rounds each time to whole steps."""

    def evolve(self, realization, time, random):
        steps = round(time / self.step)
        return super().evolve(realization, steps * self.step, random) if steps else realization


class Wandering(Rotor):
    """Each realization's phase diffuses, at a rate that does not fall with its size."""

    def evolve(self, realization, time, random):
        (x, y), particles = super().evolve(realization, time, random)
        z = complex(x, y) * np.exp(0.3j * math.sqrt(time) * random.standard_normal())
        return np.array([z.real, z.imag]), particles


class Predators(Flow):
    """Lotka and Volterra's, in which every orbit is a cycle."""

    start = (1.5, 1.0)

    def rate(self, x):
        return x * np.array([1 - x[1], x[0] - 1])


class Well(Flow):
    """A particle in the well x³/3 − x²/2, whose energy is drawn to p. Its cycles are born at
    p = −1/6, and meet the saddle at p = 0."""

    p, start = -0.1, (1.3, 0.0)

    def rate(self, state):
        x, y = state
        return np.array([y, x - x * x - y * (y * y / 2 + x**3 / 3 - x * x / 2 - self.p)])
