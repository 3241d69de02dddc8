"""Simulators that mislead a solver which trusts its own differences. Each has a known answer."""

import math

import numpy as np
from scipy import fft, integrate, interpolate

import eqfree_mpi as ef


class Ode(ef.Model):
    """y′ = law(y, p), by `solve_ivp` with these settings."""

    def __init__(self, law, p, start, **settings):
        self.law, self.p, self.start, self.settings = law, p, start, settings

    def initial_state(self):
        return self.start

    def lift(self, state, particles, random):
        return np.array(state)

    def evolve(self, y, time, random):
        course = integrate.solve_ivp(
            lambda t, y: self.law(y, self.p), (0, time), y, **self.settings
        )
        return course.y[:, -1]

    def restrict(self, y):
        return y


class Walkers(ef.Model):
    """On a row of cells they hop, and breed and die as u′ = u (1 − u)(u − a)."""

    def __init__(self, start, a, step, hop, walls):
        self.start, self.a, self.step, self.hop, self.walls = start, a, step, hop, walls

    def initial_state(self):
        return self.start

    def admissible(self, state):
        return np.clip(state, 0, 1.5)

    def lift(self, state, particles, random):
        return (state * particles + random.random(len(state))).astype(int), particles

    def evolve(self, realization, time, random):
        counts, capacity = realization
        for _ in range(round(time / self.step)):
            crowding = (counts / capacity) ** 2
            deaths = random.binomial(counts, self.step * (self.a + crowding))
            counts = (
                counts - deaths + random.poisson(self.step * (1 + self.a) * crowding * capacity)
            )
            left = random.binomial(counts, self.hop)
            right = random.binomial(counts - left, self.hop / (1 - self.hop))
            counts = counts - left - right
            counts += np.append(left[1:], self.walls * right[-1])
            counts += np.append(self.walls * left[0], right[:-1])
        return counts, capacity

    def restrict(self, realization):
        return realization[0] / realization[1]


def travelling_front():
    """It stands still only for a = 1/2."""
    return Walkers(1 / (1 + np.exp((np.arange(60) - 30) / 1.75)), 0.49, 0.2, 0.3, walls=1)


def off_centre_nucleus():
    """The critical nucleus is steady only midway between the absorbing ends, at cell 49.5."""
    model = Walkers(0.31 / np.cosh((np.arange(100) - 33) / 9) ** 2, 0.2, 0.1, 0.4, walls=0)
    model.burst_time = 2.0
    return model


class Epidemic(ef.Model):
    """SIS, by binomial steps. The infection persists for a rate above 1."""

    def __init__(self, rate, start):
        self.rate, self.start = rate, start

    def initial_state(self):
        return [self.start]

    def admissible(self, state):
        return np.clip(state, 0, 1)

    def lift(self, state, particles, random):
        return int(state[0] * particles + random.random()), particles

    def evolve(self, realization, time, random):
        ill, people = realization
        for _ in range(round(time / 0.2)):
            risk = 0.2 * self.rate * ill / people
            ill += random.binomial(people - ill, risk) - random.binomial(ill, 0.2)
        return ill, people

    def restrict(self, realization):
        return [realization[0] / realization[1]]


class Kuramoto(ef.Model):
    """Frequencies are Lorentzian of half-width 1/2, so |r|² = 1 − 1/coupling above the threshold 1.
    The lift is a Poisson kernel, which the dynamics keeps (Ott and Antonsen, 2008)."""

    def __init__(self, coupling, start):
        self.coupling, self.start = coupling, start

    def initial_state(self):
        return [self.start]

    def admissible(self, state):
        return np.clip(state, 0, 0.999)

    def lift(self, state, particles, random):
        even = np.exp(2j * np.pi * random.random(particles))
        return (even + state[0]) / (1 + state[0] * even), random.standard_cauchy(particles) / 2

    def evolve(self, oscillators, time, random):
        """By Strang's splitting. In a fixed field, the coupling is a Möbius map."""
        (phases, frequencies), count = oscillators, math.ceil(4 * time)
        half_turn, gain = (
            np.exp(0.5j * frequencies * time / count),
            self.coupling * time / count / 2,
        )
        for _ in range(count):
            phases = phases * half_turn
            field = phases.mean()
            field += gain / 2 * (field - field.conjugate() * np.mean(phases**2))
            pull = field / abs(field) * np.tanh(gain * abs(field))
            phases = (phases + pull) / (1 + pull.conjugate() * phases) * half_turn
        return phases, frequencies

    def restrict(self, oscillators):
        return [abs(oscillators[0].mean())]


class ExponentialBratu(ef.Model):
    """u_t = u_xx + p eᵘ on 50 points, by one exponential step. It has one fold, near 3.514."""

    burst_time, p = 0.05, 2.5
    RATES = (np.pi * np.arange(1, 51)) ** 2

    def initial_state(self):
        return np.zeros(50)

    def lift(self, state, particles, random):
        return np.array(state)

    def evolve(self, u, time, random):
        kept = np.exp(-self.RATES * time)
        modes, source = fft.dst([u, self.p * np.exp(u)], 1, norm="ortho")
        return fft.dst(kept * modes + (1 - kept) / self.RATES * source, 1, norm="ortho")

    def restrict(self, u):
        return u


class Barenblatt(ef.Model):
    """Diffusion that is twice as fast where u falls. The last component is the anomalous exponent,
    which shooting puts at 0.69854. The map has corners where u_xx = 0."""

    burst_time, GRID = 0.2, np.linspace(0, 10, 101)

    def initial_state(self):
        return np.append(np.exp(-(self.GRID**2) / 2), 0.5)

    def lift(self, state, particles, random):
        return state[:-1].copy()

    def evolve(self, u, time, random):
        for _ in range(round(time / 0.002)):
            bend = np.diff(np.concatenate([u[1:2], u, [0]]), 2) / 0.01
            u = u + 0.002 * bend * np.where(bend < 0, 2, 1)
        return u

    def restrict(self, u):
        return u

    def rescale(self, u):
        width = np.sqrt(integrate.trapezoid(u * self.GRID**2) / integrate.trapezoid(u))
        shape = interpolate.CubicSpline(self.GRID, u)(np.minimum(self.GRID * width, 10)) / u[0]
        return np.append(shape, -np.log(u[0]) / np.log(width) / 2)


class RingRoad(ef.Model):
    """Six cars with the optimal velocity tanh(headway − 2), at the mean headway 2. The state is the
    spread of the headways. The lift is a plain sine, which needs healing."""

    burst_time, sensitivity, CARS = 10.0, 1.35, 6
    #: Below this sensitivity the uniform flow is unstable (Bando and others, 1995).
    THRESHOLD = 2 * np.cos(np.pi / CARS) ** 2

    def initial_state(self):
        return [0.3]

    def admissible(self, state):
        return np.maximum(state, 0)

    def lift(self, state, particles, random):
        excess = state[0] * np.sqrt(2) * np.sin(2 * np.pi * np.arange(self.CARS) / self.CARS)
        return np.array([excess, np.tanh(excess)])

    def evolve(self, cars, time, random):
        def rate(cars):
            excess, speed = cars
            return np.array(
                [np.roll(speed, -1) - speed, self.sensitivity * (np.tanh(excess) - speed)]
            )

        for _ in range(round(time / (step := 0.25))):
            a = rate(cars)
            b = rate(cars + step / 2 * a)
            c = rate(cars + step / 2 * b)
            cars = cars + step / 6 * (a + 2 * b + 2 * c + rate(cars + step * c))
        return cars

    def restrict(self, cars):
        return [cars[0].std()]


class ContactProcess(ef.Model):
    """On a ring. The lift fills the sites independently, and so lacks the clusters."""

    burst_time = 2.0

    @classmethod
    def density(cls):
        """From one long run, to about 3e-4."""
        model, random = cls(), np.random.default_rng(0)
        sites = model.evolve(np.ones(2**16, bool), 100, random)
        return np.mean([(sites := model.evolve(sites, 5, random)).mean() for _ in range(60)])

    def initial_state(self):
        return [0.7]

    def admissible(self, state):
        return np.clip(state, 0, 1)

    def lift(self, state, particles, random):
        return random.random(particles) < state[0]

    def evolve(self, sites, time, random):
        for _ in range(round(time / 0.2)):
            neighbours = np.roll(sites, 1) * 1.0 + np.roll(sites, -1)
            draws = random.random(len(sites))
            sites = np.where(sites, draws > 0.2, draws < 0.4 * neighbours)
        return sites

    def restrict(self, sites):
        return [sites.mean()]
