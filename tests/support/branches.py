"""Models with a parameter `p`, whose bifurcations are known; and a study of how they are found.

PYTHONPATH=tests/support mpirun -n 2 python tests/support/branches.py --seeds 30
"""

import argparse
import ctypes
import logging
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from simulators import Flow, binomial_spread

import eqfree_mpi as ef
from eqfree_mpi.parallel import stack


class Family(Flow):
    """The flow of y′ = law(y, p)."""

    def __init__(self, law, p, start, spread=None, **options):
        super().__init__(lambda y: law(y, self.p), start, spread, **options)
        self.p = p

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name == "p":
            self.flow.cache_clear()


class Logistic(Family):
    """Its map is no flow, so it can flip: at p = 3."""

    def __init__(self, spread=None):
        super().__init__(None, 2.6, [0.6], spread)

    def _flow(self, state, time):
        return self.p * np.frombuffer(state) * (1 - np.frombuffer(state))


def oxidation_law(y, beta):
    empty, reaction = 1 - y.sum(), 4 * y[0] * y[1]
    rates = [1.6 * empty - 0.04 * y[0] - reaction, 2 * beta * empty**2 - reaction]
    return np.array(rates + [0.36 * empty - 0.016 * c for c in y[2:]])


def oxidation(beta, start, spread=binomial_spread, **options):
    model = Family(oxidation_law, beta, start, spread, **options)
    model.admissible = lambda y: np.maximum(y, 0) / max(np.maximum(y, 0).sum(), 1)
    return model


def compiled(name, folder):
    source, library = Path(__file__).with_name(f"{name}.c"), Path(folder) / f"{name}.so"
    subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


class InertSurface(ef.Model):
    """The same with an inert species, by Gillespie's method. It is compiled into `folder`."""

    burst_time, beta, inert = 10.0, 20.7, 0.36

    def __init__(self, folder):
        self.run = compiled("surface", folder).evolve
        self.run.argtypes = [ctypes.c_void_p, *[ctypes.c_double] * 4, ctypes.c_uint64]

    def initial_state(self):
        return [0.29, 0.03, 0.65]

    def admissible(self, state):
        return np.maximum(state, 0) / max(np.maximum(state, 0).sum(), 1)

    def lift(self, state, particles, random):
        return np.diff(
            np.floor(np.cumsum(state) * particles + random.random()), prepend=0
        ), particles

    def evolve(self, surface, time, random):
        seed = int(random.integers(2**63))
        self.run(surface[0].ctypes.data, surface[1], self.beta, self.inert, time, seed)
        return surface

    def restrict(self, surface):
        return surface[0] / surface[1]


class CoupledSurface(InertSurface):
    """By the next reaction method, in which nearby states share much of their noise."""

    def __init__(self, folder):
        self.run = compiled("next_reaction", folder).evolve
        self.run.argtypes = [ctypes.c_void_p, *[ctypes.c_double] * 4, ctypes.c_void_p]

    def evolve(self, surface, time, random):
        (counts, sites), seeds = surface, random.integers(2**63, size=6)
        self.run(counts.ctypes.data, sites, self.beta, self.inert, time, seeds.ctypes.data)
        return surface


class PlainSurface(InertSurface):
    """The simulator of docs/examples/oxidation.py, compiled."""

    burst_time, beta, inert = 1.0, 4.0, 0.0

    def initial_state(self):
        return [0.97, 0.002]

    def lift(self, state, particles, random):
        return super().lift(np.append(state, 0), particles, random)

    def restrict(self, surface):
        return super().restrict(surface)[:2]


class Walkers(ef.Model):
    """u_t = u_xx + u(1 − u)(u − a) on 100 cells of (0, 12) with absorbing ends, which has a fold at
    a = 0.39174. Each cell holds a Poisson number of walkers, before a burst and after it."""

    a, CELLS, LENGTH, STEP = 0.2, 100, 12.0, 0.125

    def __init__(self):
        self.width = self.LENGTH / (self.CELLS + 1)
        hops = np.eye(self.CELLS, k=1) + np.eye(self.CELLS, k=-1) - 2 * np.eye(self.CELLS)
        # An implicit step of the diffusion keeps the fixed points.
        self.spread = np.linalg.inv(np.eye(self.CELLS) - self.STEP * hops / self.width**2)

    def initial_state(self):
        x = self.width * np.arange(1, self.CELLS + 1)
        return 0.95 * np.tanh(x / 2) * np.tanh((self.LENGTH - x) / 2)

    def admissible(self, state):
        return np.clip(state, 0, 1.5)

    def lift(self, state, particles, random):
        each = particles * self.width
        return random.poisson(each * state) / each, each

    def evolve(self, realization, time, random):
        u, each = realization
        for _ in range(round(time / self.STEP)):
            u = self.spread @ (u + self.STEP * u * (1 - u) * (u - self.a))
        return random.poisson(each * u) / each, each

    def restrict(self, realization):
        return realization[0]


def cubic(p=0.1, start=1.0, size=1.0):
    return Family(lambda y, p: size * p + y - y**3 / size**2, p, [start * size], steps=6)


def brusselator(y, p):
    made = y[0] ** 2 * y[1]
    return np.array([1 - (p + 1) * y[0] + made, p * y[0] - made])


def window(y, p):
    """Unstable only for |p − 0.3| < 0.15."""
    rate = 2 * (0.15**2 - (p - 0.3) ** 2)
    x = y - np.array([0.3 * p, 0.0])
    return (rate - x @ x) * x + np.array([-x[1], x[0]])


def even(size):
    return (lambda y: np.full(len(y), size)) if size else None


class Diagram(NamedTuple):
    model: object
    interval: tuple
    tol: float
    #: The kind and the parameter of each bifurcation.
    points: list


FOLDS = [("fold", 2.5223265425531), ("fold", 8.4953318747164)]
HOPFS = [("hopf", 20.239484770619), ("hopf", 21.277912935482)]
CUBIC_FOLDS = [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]
#: Each takes whether it has noise.
DIAGRAMS = {
    "CO": lambda noisy: Diagram(
        oxidation(4.0, [0.97, 0.002], binomial_spread if noisy else None, time=2.0, steps=20),
        (1, 10),
        5e-3,
        FOLDS,
    ),
    "CO, inert": lambda noisy: Diagram(
        oxidation(20.7, [0.29, 0.03, 0.65], binomial_spread if noisy else None, time=5.0, steps=25),
        (15, 25),
        1e-2,
        HOPFS,
    ),
    "cubic": lambda noisy: Diagram(
        Family(lambda y, p: p + y - y**3, 0.1, [1.0], even(0.3 * noisy), steps=8, common=False),
        (-1, 1),
        5e-3,
        CUBIC_FOLDS,
    ),
    "Brusselator": lambda noisy: Diagram(
        Family(brusselator, 1.5, [1.0, 1.5], even(0.3 * noisy), steps=12, common=False),
        (1, 3),
        1e-2,
        [("hopf", 2.0)],
    ),
    # Without noise the error bars are so fine that they would show the error of ten time steps.
    "window": lambda noisy: Diagram(
        Family(window, -0.4, [0, 0], even(0.05 * noisy), steps=10 if noisy else 60, common=False),
        (-0.5, 1),
        1e-2,
        [("hopf", 0.15), ("hopf", 0.45)],
    ),
    "isola": lambda noisy: Diagram(
        Family(lambda y, p: 0.25 - (y - 1) ** 2 - p**2, 0.1, [1.5], even(0.1 * noisy), steps=8),
        (-1, 1),
        5e-3,
        [("fold", -0.5), ("fold", 0.5)],
    ),
    "logistic": lambda noisy: Diagram(
        Logistic(even(0.3 * noisy)), (2.5, 3.5), 5e-3, [("flip", 3.0)]
    ),
    "transcritical": lambda noisy: Diagram(
        Family(
            lambda y, p: (y - 0.5 - p / 3) * (p - y + 0.5), -0.7, [0.3], even(0.1 * noisy), steps=8
        ),
        (-1, 1),
        1e-2,
        [("branch", 0.0)],
    ),
    "magnet": lambda noisy: Diagram(
        Family(
            lambda y, p: np.tanh(p * y) - y, 0.6, [0.0], even(1.0 * noisy), steps=4, common=False
        ),
        (0.5, 1.5),
        2e-2,
        [("branch", 1.0)],
    ),
    "pitchfork, from its side": lambda noisy: Diagram(
        Family(lambda y, p: p * y - y**3, 0.7, [0.8], even(0.03 * noisy), steps=8),
        (-1, 1),
        1e-2,
        [("branch", 0.0)],
    ),
    "imperfect pitchfork": lambda noisy: Diagram(
        Family(
            lambda y, p: p * y - y**3 + (3e-3 if noisy else 1e-5),
            -0.7,
            [0.0],
            even(0.05 * noisy),
            steps=8,
        ),
        (-1, 1),
        5e-3,
        [],
    ),
}


def scores(result, points):
    """Each bifurcation's miss over its standard error; or None, if one is lacking or made up."""
    found = sorted(result.bifurcations, key=lambda each: each.parameter)
    if [each.kind for each in found] != [kind for kind, _ in points]:
        return None
    return [(f.parameter - p) / f.parameter_error for f, (_, p) in zip(found, points, strict=True)]


def traced(name, seed=0, noisy=True, **options):
    model, interval, tol, points = DIAGRAMS[name](noisy)
    options = {"tol": tol, "seed": seed, "comm": stack.mpi().COMM_SELF} | options
    result = ef.continuation(model, "p", interval, **options)
    return result, scores(result, points)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", default="")
    options, comm = parser.parse_args(), stack.world()
    logging.disable(logging.WARNING)
    for name in (name for name in DIAGRAMS if options.only in ("", name)):
        began, rows = time.monotonic(), []
        for seed in range(options.first + comm.rank, options.first + options.seeds, comm.size):
            result, z = traced(name, seed)
            about = result.attributes
            rows.append((result.converged, z, about["simulator_runs"], about["particles"]))
            if z is None or not result.converged:
                print(f"  seed {seed}: {about['verdict']}; {result.bifurcations}", flush=True)
        converged, found, runs, particles = zip(*comm.allreduce(rows), strict=True)
        z = np.abs([each for own in found if own for each in own])
        if comm.rank == 0:
            print(
                f"{name:<26}{sum(converged):3d} converged, {found.count(None)} wrong; "
                f"{np.sum(z < 2)} of {len(z)} within two errors, worst {z.max(initial=0):.1f}; "
                f"median {np.median(runs):.0f} runs, {np.median(particles):.1e} particles; "
                f"{time.monotonic() - began:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
