"""The calls with which release 0cc4275 wrote the files tests/data/0cc4275-*, and their answers.

A checkpoint resumes only for the model that wrote it, so these models must never change their
names or their behaviour. That is why they share no code with the other tests' models.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from markov_fields import true_error as lax_error
from scenarios import mittag_leffler
from scipy.special import erf

import eqfree_mpi as ef

DATA = Path(__file__).parents[1] / "data"


def stored(name, suffix):
    return DATA / f"0cc4275-{name}{suffix}"


class Decay(ef.Model):
    """x′ = rate · (1 − x), from 0, with a component for each rate."""

    def __init__(self, rates=(1.0,), noise=1.0):
        self.rates, self.noise = np.array(rates), noise

    def initial_state(self):
        return 0 * self.rates

    def lift(self, state, particles, random):
        if not self.noise:
            return state
        return state + self.noise * (random.random(len(state)) - 0.5) / np.sqrt(particles)

    def evolve(self, x, time, random):
        return 1 + (x - 1) * np.exp(-self.rates * time)

    def restrict(self, x):
        return x


class Saturation(Decay):
    """Logistic growth, x′ = x (1 − x), from 0.6."""

    def initial_state(self):
        return [0.6]

    def evolve(self, x, time, random):
        return x / (x + (1 - x) * np.exp(-time))


class BadlyLifted(Decay):
    """The lift is off by 0.3, in a mode that dies at the rate 20."""

    def lift(self, state, particles, random):
        return super().lift(state, particles, random), 0.3

    def evolve(self, pair, time, random):
        return super().evolve(pair[0], time, random), pair[1] * np.exp(-20 * time)

    def restrict(self, pair):
        return pair[0] + pair[1]


class Circle(Decay):
    """Its fixed points are the circle x² + p² = 1/4, which has folds at p = ±1/2."""

    p = 0.0

    def initial_state(self):
        return [0.5]

    def evolve(self, x, time, random):
        return x + time * (0.25 - x**2 - self.p**2) / 2


class Cubic(Decay):
    """x ← x + (p + x − x³)/4, from the middle branch. It has a fold on either side."""

    p = 0.0

    def evolve(self, x, time, random):
        return x + time * (self.p + x - x**3) / 4


class Pitchfork(Decay):
    """The branches x = 0 and x² = p cross at p = 0."""

    p = -0.3

    def evolve(self, x, time, random):
        return x + time * x * (self.p - x**2) / 2


class Sample(NamedTuple):
    #: It takes the shared options and `tol`.
    call: Callable
    #: The true errors of a result.
    errors: Callable
    tol: float


def constant_kernel_errors(result):
    """Exponential data stays exponential, and its mean size is 1 + τ/2."""
    mean = 1 + result.tau[:, None] / 2
    return np.append(result.number_cdf + np.expm1(-result.size / mean), result.number * mean.T - 1)


def golovin_errors(result):
    data = result.initial_lower, result.initial_upper, result.initial_mass
    return result.mass_cdf[-1] - ef.exact.evolved_mass_cdf(*data, result.tau[-1], result.size)


def aerosol_errors(result):
    """Against the sectional scheme, with the same air."""
    return result.number / AEROSOL(scheme="sectional", tol=1e-2).number - 1


def fat_tail_errors(result):
    return result.number_cdf - mittag_leffler(0.7, result.size)


def shock_profile_errors(result):
    assert len(result.eigenvalues) == 2
    return ef.exact.ks_distance(result.rho, result.size, result.mass_cdf)


def bertoin_errors(result):
    """Of the mass in each bin of shock sizes, summed."""
    edges = result.size_edges[0]
    exact = np.diff(erf(np.sqrt(edges) / 2))
    return np.abs(result.jump_density[0] * np.diff(edges**2 / 2) - exact).sum()


def decay_errors(rates):
    return lambda result: result.state + np.expm1(-result.time[:, None] * rates)


def steady_errors(result):
    return result.state - 1


def bifurcation_errors(kind, *places):
    def errors(result):
        assert [each.kind for each in result.bifurcations] == [kind] * len(places)
        return np.sort(result.bifurcation_parameter) - places

    return errors


def crossing_branch(**options):
    (crossing,) = ef.load(stored("branch-point", ".h5")).bifurcations
    return ef.continuation(Pitchfork(noise=0), "p", (-0.5, 0.5), through=crossing, **options)


def crossing_branch_errors(result):
    return np.append(result.state[:, 0] ** 2 - result.parameter, np.ptp(result.state) - 2**0.5)


CONSTANT = partial(ef.evolve, "exponential", [3], kernel="constant")
AEROSOL = partial(
    ef.evolve, ef.lognormal([(1e5, 50, 1.6)]), ["2h"], kernel="fuchs", temperature=250, pressure=5e4
)
CHAIN = ef.MarkovChain([-1, 0, 1], [[0, 0, 0], [0.5, 0, 0], [0.2, 1, 0]])
FIELD = ef.MarkovField(-1, 1, drift=np.ones_like, kernel=lambda u, v: 1 + 0 * (u + v), cells=4)
STIFF, MANY = np.array([0.002, 5.0]), np.linspace(0.5, 3, 42)
CUBIC_FOLDS = bifurcation_errors("fold", -2 / 27**0.5, 2 / 27**0.5)

SAMPLES = {
    "evolve-sectional": Sample(partial(CONSTANT, scheme="sectional"), constant_kernel_errors, 1e-2),
    "evolve-weighted": Sample(CONSTANT, constant_kernel_errors, 0.1),
    "evolve-aerosol": Sample(partial(AEROSOL, scheme="particles"), aerosol_errors, 0.1),
    "evolve-banded": Sample(partial(ef.evolve, "exponential", [1]), golovin_errors, 0.1),
    "profile-sectional": Sample(
        partial(ef.self_similar, ef.Coagulation("constant", rho=0.7, scheme="sectional")),
        fat_tail_errors,
        1e-2,
    ),
    "profile-weighted": Sample(
        partial(ef.self_similar, ef.Coagulation("constant", rho=0.7)), fat_tail_errors, 0.05
    ),
    # Stopped while it measured the eigenvalues.
    "solve-eigenvalues": Sample(
        partial(ef.self_similar, ef.BurgersLevy(0.3), eigenvalues=2), shock_profile_errors, 0.05
    ),
    "kinetics-chain": Sample(partial(ef.kinetics, CHAIN, [0.25, 0.5]), lax_error, 0.05),
    "kinetics-field": Sample(
        partial(ef.kinetics, FIELD, [0.25, 0.5]),
        lambda result: result.drift.T * (1 + result.time) - 1,
        0.1,
    ),
    "kinetics-rough": Sample(partial(ef.kinetics, "brownian", [1]), bertoin_errors, 0.1),
    # Stopped after the pilot, while it took projective steps.
    "integrate-projective": Sample(
        partial(ef.integrate, Decay(STIFF, 0.01), [1000], projective="rk2"),
        decay_errors(STIFF),
        0.03,
    ),
    "integrate-healing": Sample(
        partial(ef.integrate, BadlyLifted(), [1, 3], healing_time=0.5), decay_errors(1), 1e-2
    ),
    "fixed-point-noise-free": Sample(
        partial(ef.fixed_point, Saturation(noise=0), eigenvalues=1),
        steady_errors,
        1e-8,
    ),
    "fixed-point-large": Sample(partial(ef.fixed_point, Decay(MANY)), steady_errors, 0.05),
    "fixed-point-healing": Sample(
        partial(ef.fixed_point, BadlyLifted(), healing_time=0.5), steady_errors, 1e-2
    ),
    "fixed-point-renormalize": Sample(
        partial(ef.fixed_point, Saturation(), method="renormalize"), steady_errors, 1e-2
    ),
    # Stopped between the two folds.
    "continuation-noise-free": Sample(
        partial(ef.continuation, Circle(noise=0), "p", (-1, 1)),
        bifurcation_errors("fold", -0.5, 0.5),
        1e-4,
    ),
    # Stopped in the second leg, after the first had passed its fold.
    "continuation-second-leg": Sample(
        partial(ef.continuation, Cubic(noise=0.1), "p", (-0.45, 0.45), eigenvalues=1),
        CUBIC_FOLDS,
        0.02,
    ),
    "branch-point": Sample(
        partial(ef.continuation, Pitchfork(noise=0), "p", (-0.5, 0.5)),
        bifurcation_errors("branch", 0),
        1e-3,
    ),
    "continuation-through": Sample(crossing_branch, crossing_branch_errors, 1e-3),
    # These are what a kill in the middle of a step leaves, when a run takes over a millisecond.
    "integrate-journal": Sample(partial(ef.integrate, Decay(), [1, 3]), decay_errors(1), 0.02),
    "fixed-point-journal": Sample(partial(ef.fixed_point, Saturation()), steady_errors, 0.02),
    "continuation-journal": Sample(
        partial(ef.continuation, Cubic(noise=0.1), "p", (-0.45, 0.45)), CUBIC_FOLDS, 0.05
    ),
}
