"""Simulators that others wrote, at their own default settings, judged by the equations."""

import runpy

import numpy as np
import pytest
from launching import ROOT
from scipy.integrate import solve_ivp

import eqfree_mpi as ef


class Flow(ef.Model):
    def lift(self, state, particles, random):
        return state

    def evolve(self, state, time, random):
        return solve_ivp(self.rate, (0, time), state).y[:, -1]

    def restrict(self, state):
        return state


class Selkov(Flow):
    a, b = 0.124, 1.0

    def initial_state(self):
        return [1.0, 1.0]

    def rate(self, time, state):
        x, y = state
        return [-x + self.a * y + x * x * y, self.b - self.a * y - x * x * y]


class Budworm(Flow):
    growth = 0.3

    def initial_state(self):
        return [0.5]

    def rate(self, time, x):
        return self.growth * x * (1 - x / 10) - x * x / (1 + x * x)


class Schlogl(ef.Model):
    """In a large volume, x' = feed - 2.5x + 3x² - x³."""

    feed = 0.2

    def initial_state(self):
        return [0.1]

    def admissible(self, state):
        return np.maximum(state, 0)

    def lift(self, state, particles, random):
        return int(state[0] * particles + random.random()), particles

    def evolve(self, vessel, time, random):
        import rebop

        count, volume = vessel
        system = rebop.Gillespie()
        system.add_reaction(self.feed * volume, [], ["X"], 2.5)
        system.add_reaction(3 / volume, ["X"] * 2, ["X"] * 3, 1 / volume**2)
        return int(system.run({"X": count}, time, 1, rng=random)["X"][-1]), volume

    def restrict(self, vessel):
        count, volume = vessel
        return [count / volume]


def positive_roots(*coefficients):
    roots = np.roots(coefficients)
    return np.sort(roots[roots > 0])


def assert_finds(branch, kind, known, allowed):
    points = sorted(branch.bifurcations, key=lambda point: point.parameter)
    for point in points:
        print(f"{point.kind} at {point.parameter:.6f} +- {point.parameter_error:.6f}")
    print(f"known {known}, {branch.attributes['simulator_runs']} runs")
    assert branch.converged, branch.attributes["verdict"]
    assert [point.kind for point in points] == [kind] * len(known)
    for point, value in zip(points, known, strict=True):
        assert abs(point.parameter - value) < min(allowed, 4 * point.parameter_error)


def test_solve_ivp_gives_two_close_hopf_points_in_a_wide_interval():
    branch = ef.continuation(Selkov(), "b", (0.1, 20), seed=1, max_runs=1e4)
    # The trace vanishes where b⁴ + (2a - 1)b² + a + a² = 0.
    a = Selkov.a
    assert_finds(branch, "hopf", np.sqrt(positive_roots(1, 2 * a - 1, a + a * a)), 1e-3 * 19.9)


def test_solve_ivp_gives_the_folds_of_the_budworm():
    branch = ef.continuation(Budworm(), "growth", (0.1, 1), seed=1, max_runs=1e4)
    # The growth at a steady state, x / (1 + x²) / (1 - x/10), turns where x³ - 5x² + 5 = 0.
    x = positive_roots(1, -5, 0, 5)
    assert_finds(branch, "fold", np.sort(x / (1 + x * x) / (1 - x / 10)), 1e-3 * 0.9)


def test_the_sbml_example(tmp_path, monkeypatch):
    pytest.importorskip("roadrunner")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs/examples/sbml.py"), run_name="__main__")
    # At a steady state x = a + b, and the trace vanishes where x³ - x + 2a = 0.
    known = positive_roots(1, 0, -1, 0.2) - 0.1
    assert_finds(ef.load(tmp_path / "sbml.h5"), "hopf", known, 1e-3 * 1.99)


def test_rebop_gives_the_folds_of_schlogls_model():
    pytest.importorskip("rebop")
    # The known folds are those of an infinite volume, so take a large one.
    branch = ef.continuation(
        Schlogl(), "feed", (0.1, 0.9), tol=1e-2, particles=16384, seed=1, max_runs=2e4
    )
    x = positive_roots(3, -6, 2.5)
    assert_finds(branch, "fold", np.sort(x**3 - 3 * x**2 + 2.5 * x), 1e-2 * 0.8)
