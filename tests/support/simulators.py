"""Simulators whose coarse answers are known from their equations, which the solvers never see."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, optimize

import eqfree_mpi as ef


class Flow(ef.Model):
    """An ODE's flow plus noise of mean zero, so its fixed points are exactly the ODE's.

    `spread(y)` is the noise of one particle. Unless the noise is `common`, it depends on the
    state's bits, so that no difference cancels it.
    """

    def __init__(self, rate, start, spread=None, time=1.0, bounds=None, common=True, steps=40):
        self.rate, self.start, self.spread, self.burst_time = rate, start, spread, time
        self.bounds, self.common, self.steps, self.runs = bounds, common, steps, 0
        self.flow = lru_cache(8)(self._flow)

    def initial_state(self):
        return self.start

    def admissible(self, state):
        return state if self.bounds is None else np.clip(state, *self.bounds)

    def lift(self, state, particles, random):
        self.runs += 1
        return state, particles

    def evolve(self, realization, time, random):
        state, particles = realization
        y = self.flow(state.tobytes(), time)
        if self.spread is None:
            return y, particles
        if not self.common:
            random = np.random.default_rng([random.integers(2**63), *state.view(np.uint32)])
        return y + self.spread(y) * random.standard_normal(len(y)) / particles**0.5, particles

    def restrict(self, realization):
        return realization[0]

    def _flow(self, state, time):
        y, count = np.frombuffer(state), math.ceil(self.steps * time / self.burst_time)
        dt = time / count
        for _ in range(count):
            a = self.rate(y)
            b = self.rate(y + dt / 2 * a)
            c = self.rate(y + dt / 2 * b)
            y = y + dt / 6 * (a + 2 * b + 2 * c + self.rate(y + dt * c))
        return y

    def root_near(self, state):
        """None if there is none."""
        root = optimize.root(self.rate, state, tol=1e-13).x
        return root if np.abs(self.rate(root)).max() < 1e-11 else None


def binomial_spread(y):
    return np.sqrt(np.abs(y * (1 - y)))


def oxidation(beta, start, spread=binomial_spread, **options):
    """CO on a catalyst, after Makeev, Maroudas and Kevrekidis (2002); with an inert third species
    if the start has one. It has folds at β = 2.522327 and 8.495332, or else Hopf points at
    20.239485 and 21.277913."""

    def rate(y):
        empty, reaction = 1 - y.sum(), 4 * y[0] * y[1]
        rates = [1.6 * empty - 0.04 * y[0] - reaction, 2 * beta * empty**2 - reaction]
        return np.array(rates + [0.36 * empty - 0.016 * c for c in y[2:]])

    model = Flow(rate, start, spread, **options)
    model.admissible = lambda y: np.maximum(y, 0) / max(np.maximum(y, 0).sum(), 1)
    return model


class Sirs(ef.Model):
    """An epidemic by Gillespie's method. The state is the susceptible and the infected share."""

    burst_time = 2.0
    #: For 1,000 agents: the fixed point, and its multipliers.
    ROOT, MULTIPLIER = np.array([497.180, 9.8414]) / 1000, 0.9153 + 0.2643j
    #: The standard deviation that one run gives the fixed point.
    SIGMA = 0.155

    def __init__(self, start=(0.45, 0.015)):
        self.start, self.runs = start, 0

    def initial_state(self):
        return self.start

    def admissible(self, state):
        return np.maximum(state, 0) / max(np.maximum(state, 0).sum(), 1)

    def lift(self, state, particles, random):
        self.runs += 1
        healthy, ill = (state * particles + random.random(2)).astype(int).tolist()
        return min(healthy, particles - ill), ill, particles

    def evolve(self, realization, time, random):
        healthy, ill, everyone = realization
        while True:
            for wait, pick in random.random((64, 2)).tolist():
                infection = (2 * ill + 0.2) * healthy / everyone
                total = infection + ill + 0.02 * (everyone - healthy - ill)
                if (time := time + math.log(1 - wait) / total) < 0:
                    return healthy, ill, everyone
                if pick * total < infection:
                    healthy, ill = healthy - 1, ill + 1
                elif pick * total < infection + ill:
                    ill -= 1
                else:
                    healthy += 1

    def restrict(self, realization):
        return np.array(realization[:2]) / realization[2]


class Molecules(ef.Model):
    """They come at the rate 0.06 and each leaves at 0.6. So most bursts from none end with none."""

    ROOT = 0.1

    def initial_state(self):
        return [0.0]

    def admissible(self, state):
        return np.maximum(state, 0)

    def lift(self, state, particles, random):
        return int(state[0] + random.random())

    def evolve(self, count, time, random):
        stays = np.exp(-0.6 * time)
        return random.binomial(count, stays) + random.poisson(self.ROOT * (1 - stays))

    def restrict(self, count):
        return [count]


class Ising(ef.Model):
    """A square lattice at T = 2 under Glauber's rule, lifted by independent spins. Time is in
    sweeps, each of which visits the two colours of the chessboard in turn."""

    ONSAGER = (1 - math.sinh(1) ** -4) ** (1 / 8)

    def initial_state(self):
        return [0.8]

    def admissible(self, state):
        return np.clip(state, -1, 1)

    def lift(self, state, particles, random):
        side = 2 * round(particles**0.5 / 2)
        return (random.random((side, side)) < (1 + state[0]) / 2).astype(np.int8)

    def evolve(self, up, time, random):
        black = np.add.outer(*[np.arange(len(up))] * 2) % 2 == 0
        chance = 1 / (1 + np.exp(4 - 2 * np.arange(5, dtype=np.float32)))
        for _ in range(round(time)):
            dice = random.random(up.shape, np.float32)
            for colour in (black, ~black):
                neighbours = sum(np.roll(up, shift, axis) for shift in (1, -1) for axis in (0, 1))
                up = np.where(colour, dice < chance[neighbours], up)
        return up

    def restrict(self, up):
        return [2 * up.mean() - 1]


class Deterministic(ef.Model):
    """A subclass gives `burst`."""

    runs = 0

    def lift(self, state, particles, random):
        self.runs += 1
        return state

    def evolve(self, state, time, random):
        return self.burst(state, time)

    def restrict(self, state):
        return state


class Front(Deterministic):
    """FitzHugh–Nagumo by lattice Boltzmann, after Theodoropoulos, Qian and Kevrekidis (2000), on
    200 cells. Its front has a Hopf point near ε = 0.0183."""

    DT, DX = 0.001, 0.1

    def __init__(self, epsilon, time=1.0):
        self.epsilon, self.burst_time = epsilon, time
        self.relaxation = 1 / (0.5 + 1.5 * np.array([[1.0], [4.0]]) * self.DT / self.DX**2)

    def initial_state(self):
        x = (np.arange(200) + 0.5) * self.DX - 10
        return np.append(0.75 * np.tanh(x / 1.5), 0.3 * np.tanh(x / 5))

    def burst(self, state, time):
        f = np.tile(state.reshape(2, -1) / 3, (3, 1, 1))
        for _ in range(round(time / self.DT)):
            u, v = density = f.sum(axis=0)
            reaction = np.array([u - u * u * u - v, self.epsilon * (u - 2 * v + 0.03)])
            left, rest, right = f + self.relaxation * (density / 3 - f) + self.DT / 3 * reaction
            f[0, :, :-1], f[0, :, -1], f[1] = left[:, 1:], right[:, -1], rest
            f[2, :, 1:], f[2, :, 0] = right[:, :-1], left[:, 0]
        return f.sum(axis=0).ravel()


class Bratu(Deterministic):
    """u′ = Δu + λ eᵘ on the unit interval or square, with u = 0 around it."""

    #: On the interval at λ = 3, the largest u is 2 log cosh(θ/4), where θ = √(2λ) cosh(θ/4).
    PEAK_AT_3 = 2 * np.log(
        np.cosh(optimize.brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4) / 4)
    )

    def __init__(self, shape, heat, time):
        self.shape, self.heat, self.burst_time = shape, heat, time
        waves = [
            (2 * (n + 1) * np.sin(np.arange(1, n + 1) * np.pi / 2 / (n + 1))) ** 2 for n in shape
        ]
        self.damping = 1 / (1 + time / 4 * sum(np.meshgrid(*waves, indexing="ij")))

    def initial_state(self):
        return np.zeros(math.prod(self.shape))

    def burst(self, state, time):
        u = state.reshape(self.shape)
        for _ in range(round(4 * time / self.burst_time)):
            heated = u + self.burst_time / 4 * self.heat * np.exp(u)
            u = fft.idstn(self.damping * fft.dstn(heated, 1), 1)
        return u.ravel()


def scipy_calls(model, tol):
    """Its answer, and the runs that `newton_krylov` takes to a residual of tol."""
    calls = []

    def residual(x):
        calls.append(None)
        return x - model.burst(x, model.burst_time)

    return optimize.newton_krylov(residual, model.initial_state(), f_tol=tol), len(calls)
