"""Models whose every answer is known."""

import numpy as np
from scipy.linalg import block_diag, expm

import eqfree_mpi as ef


class Linear(ef.Model):
    """x' = A (x − centre). Its noise depends on the state's bits, so no difference cancels it."""

    def __init__(self, generator, centre=1.0, noise=1.0):
        self.generator, self.noise = np.array(generator, float), noise
        self.centre, self.flows = centre * np.ones(len(generator)), {}

    def initial_state(self):
        return 0 * self.centre

    def lift(self, state, particles, random):
        own = np.random.default_rng([random.integers(2**63), *state.view(np.uint32)])
        return state + self.noise * own.normal(size=len(state)) / np.sqrt(particles)

    def evolve(self, x, time, random):
        if time not in self.flows:
            self.flows[time] = expm(time * self.generator)
        return self.centre + self.flows[time] @ (x - self.centre)

    def restrict(self, x):
        return x


class Hidden(ef.Model):
    """x' = y/2 − x + 1/2, and y' = 10 (x − y), which rest at 1. The lift sets y to 0."""

    GENERATOR = np.array([[-1, 0.5], [10, -10]])
    FAST_RATE, SLOW_RATE = np.sort(np.linalg.eigvals(GENERATOR))

    def __init__(self, noise):
        self.noise = noise

    @classmethod
    def left_after(cls, time):
        """A bound on what is left of the lift's error."""
        return np.exp(cls.FAST_RATE * time)

    def initial_state(self):
        return [0.0]

    def lift(self, state, particles, random):
        spread = self.noise and self.noise * random.normal() / particles**0.5
        return np.append(state + spread, 0)

    def evolve(self, x, time, random):
        return 1 + expm(time * self.GENERATOR) @ (x - 1)

    def restrict(self, x):
        return x[:1]


SPIRAL = block_diag([[0.4, 1], [-1, 0.4]], -0.7)
