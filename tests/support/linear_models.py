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


SPIRAL = block_diag([[0.4, 1], [-1, 0.4]], -0.7)
