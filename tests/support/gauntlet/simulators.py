"""A system as a `Model`, in odd units and with the flaws of a real simulator."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import eqfree_mpi as ef


class Style(NamedTuple):
    name: str
    #: How often it is drawn.
    weight: float
    #: The exponents of ten between which a tolerance is drawn.
    tolerances: tuple
    #: The error that it makes in a multiplier by itself, which no solver can be blamed for.
    accuracy: float = 1e-5
    #: `solve_ivp`'s tolerances, for an adaptive integrator.
    adaptive: dict | None = None
    #: The share of the noise's variance that nearby states have in common; None for no noise.
    shared_noise: float | None = None


#: An adaptive integrator fails after so many, as it would take for ever on a solution that blows
#: up.
MAX_EVALUATIONS = 5000
NOISY = (-2.3, -1.6)
STYLES = (
    Style("fixed steps", 3, (-6, -3)),
    Style("adaptive, default", 1, (-3, -2), 1e-2, {}),
    Style("adaptive, tight", 1, (-3.5, -2.5), 1e-4, {"rtol": 1e-7, "atol": 1e-9}),
    Style("single precision", 1, (-3.5, -2.5)),
    Style("printed digits", 1, (-3, -2)),
    Style("shared noise", 2, NOISY, 1e-3, shared_noise=1.0),
    Style("partly shared noise", 1.5, NOISY, 1e-3, shared_noise=0.9),
    Style("unshared noise", 1.5, NOISY, 1e-3, shared_noise=0.0),
    Style("whole particles", 1, NOISY, 1e-3, shared_noise=1.0),
)


class Simulator(ef.Model):
    """Its parameter is p. `fastest` is the largest rate that its steps have to resolve."""

    #: If not 0, the first component is the modulus of so many noisy numbers.
    modulus_of = 0
    #: What the lift gets wrong. It pushes the state by so much in all, and fades at this rate.
    lift_error, healing_rate = 0.0, 1.0

    def __init__(self, system, style, burst_time, fastest, random):
        self.system, self.style, self.burst_time = system, style, burst_time
        self.unit = 10 ** random.uniform(-3, 3, system.size if random.random() < 0.5 else 1)
        if random.random() < 0.3:
            self.unit = np.ones(1)
        self.scale = self.unit
        self.p_unit = 10 ** random.uniform(-3, 3)
        self.p_origin = self.p_unit * random.choice([0, random.uniform(2, 20)])
        self.noise = 10 ** random.uniform(-1.5, -0.3)
        self.method = random.choice(["RK45", "RK45", "LSODA", "DOP853"])
        self._step = (0.08 if style.shared_noise is None else 0.3) / max(fastest, 1.5)
        self._mean = lru_cache(8)(self._advance)
        self.start, self.p = np.zeros(system.size), self.p_origin

    def p_of(self, q):
        return self.p_origin + self.p_unit * q

    def q_of(self, p):
        return (p - self.p_origin) / self.p_unit

    def initial_state(self):
        return self.start * self.unit

    def admissible(self, state):
        x = state / self.unit
        valid = self.system.admissible(x)
        return np.where(valid == x, state, valid * self.unit)

    def lift(self, state, particles, random):
        return state / self.unit, particles, self.lift_error

    def evolve(self, realization, time, random):
        (start, particles, error), shared = realization, self.style.shared_noise
        left = error * math.exp(-self.healing_rate * time)
        x = self._mean((start + (error - left)).tobytes(), self.q_of(self.p), time)
        if shared is None:
            return x, particles, left
        kick = shared**0.5 * random.standard_normal(len(x))
        if shared < 1:
            own = np.random.default_rng([random.integers(2**63), hash((*start, self.p)) % 2**63])
            kick += (1 - shared) ** 0.5 * own.standard_normal(len(x))
        level = 3.0 if self.modulus_of else self.system.noise_level(x)
        level *= self.noise * (time / self.burst_time) ** 0.5
        x = x + level * kick / particles**0.5
        if self.modulus_of:
            across = level * random.standard_normal(self.modulus_of - 1) / particles**0.5
            x[0] = math.hypot(x[0], *across)
        if self.style.name == "whole particles":
            x = np.floor(x * particles + random.random(len(x))) / particles
        return x, particles, left

    def restrict(self, realization):
        state = realization[0] * self.unit
        if self.style.name == "printed digits":
            return [float(f"{value:.6e}") for value in state]
        return state.astype(np.float32) if self.style.name == "single precision" else state

    def without_noise(self, x, time):
        return self._advance(x.tobytes(), self.q_of(self.p), time)

    def _advance(self, start, q, time):
        x, tolerances = np.frombuffer(start), self.style.adaptive
        if tolerances is None:
            return self.system.advance(x, q, time, math.ceil(time / self._step))
        evaluations = itertools.count()

        def rate(time, x):
            if next(evaluations) > MAX_EVALUATIONS:
                raise ArithmeticError("the integrator has stalled")
            return self.system.rate(x, q)

        # In the system's units: a user whose units are far from 1 sets the absolute tolerance to
        # match.
        return solve_ivp(rate, (0, time), x, self.method, **tolerances).y[:, -1]
