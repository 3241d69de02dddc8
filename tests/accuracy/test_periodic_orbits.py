"""Cycles, against periods and multipliers that were computed from the equations."""

import math
import runpy
from types import SimpleNamespace

import numpy as np
import oscillators
import pytest
import xarray
from gauntlet.cases import Grade
from gauntlet.cycles import CycleCase
from invariant_models import Rotor, changed
from launching import ROOT
from mpi4py import MPI
from scipy.integrate import solve_ivp

import eqfree_mpi as ef
from eqfree_mpi.cli import export, plot
from eqfree_mpi.cli.arguments import parse

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STUDY = pytest.mark.study
ROTOR_PERIOD = 2 * math.pi / 1.3


@pytest.mark.parametrize(
    ("model", "guess", "period", "multiplier"),
    [
        (oscillators.VanDerPol(), 5, 6.66328686, 8.597e-4),
        (changed(oscillators.Lorenz(), step=0.005), 1.5, 1.55865221, 4.71295),
        pytest.param(oscillators.Rossler(), 6, 5.76982, -1, marks=STUDY),
        pytest.param(oscillators.InertOxidation(), 200, 210.29, None, marks=STUDY),
    ],
)
def test_known_cycles(model, guess, period, multiplier):
    orbit = ef.periodic_orbit(model, period=guess, tol=1e-4)
    assert orbit.converged
    assert orbit.period == pytest.approx(period, 1e-5)
    if multiplier is None:
        assert [orbit.state_min[0], orbit.state_max[0]] == pytest.approx([0.1134, 0.3494], abs=5e-5)
    else:
        assert orbit.eigenvalues[0] == pytest.approx(multiplier, 1e-4)


def test_a_cycle_that_repels_strongly_is_found_inside_one_that_attracts():
    orbit = ef.periodic_orbit(changed(oscillators.Bautin(), start=(0.9, 0)), period=6, tol=1e-4)
    square = 1 - math.sqrt(0.1)
    assert (orbit.converged, orbit.stability) == (True, "unstable")
    assert np.abs(np.linalg.norm(orbit.state, axis=1) - square**0.5).max() < 1e-4
    assert orbit.eigenvalues == pytest.approx([math.exp(8 * math.pi * square * (1 - square))], 1e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Rotor(), {"period": 19}),
        (oscillators.Lagging(), {"healing_time": 1.5}),
        (oscillators.Tethered(), {"conserved": [[1, 1, 1]]}),
        (changed(Rotor(), noise=0.2, step=0.3), {"tol": 1e-2}),
        pytest.param(
            changed(oscillators.Lagging(), noise=0.2), {"tol": 1e-2, "healing_time": 1}, marks=STUDY
        ),
        pytest.param(
            changed(oscillators.Tethered(), noise=0.2),
            {"tol": 1e-2, "conserved": [[1, 1, 1]]},
            marks=STUDY,
        ),
    ],
    ids=["four turns", "healed", "conserved", "noisy", "noisy and healed", "noisy and conserved"],
)
def test_a_circle(model, options):
    model.step = max(model.step, 0.1)
    orbit = ef.periodic_orbit(model, **{"period": 5} | options)
    # The allowances are for the simulator's own steps.
    claim = orbit.error_estimate + model.step**4 / 10
    assert (orbit.converged, orbit.stability) == (True, "stable")
    assert abs(orbit.period / ROTOR_PERIOD - 1) < claim
    turned = (orbit.state[:, :2] @ [1, 1j]) * np.exp(-2j * np.pi * orbit.time / orbit.period)
    exact = 0.5**0.5 * turned.mean() / abs(turned.mean())
    assert np.abs(turned - exact).max() < 2**0.5 * claim
    ((value,), (error,)) = orbit.eigenvalues, orbit.eigenvalue_error
    assert abs(value - math.exp(-ROTOR_PERIOD)) < 4 * error + model.step**4 / 10


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (changed(Rotor(), p=-0.02), {}, "a steady state"),
        (oscillators.Predators(), {}, "a whole family"),
        (oscillators.Tethered(), {}, "pass conserved=[[1, 1, 1]]"),
        (oscillators.Lagging(), {"tol": 1e-2}, "Give a healing_time"),
        (oscillators.WholeSteps(), {}, "not round that to whole steps"),
        (
            changed(oscillators.WholeSteps(), noise=0.2),
            {"tol": 1e-2},
            "not round that to whole steps",
        ),
        pytest.param(
            oscillators.Wandering(),
            {"tol": 6e-2, "segments": 2, "particles": 512},
            "phases of the realizations",
            marks=STUDY,
        ),
    ],
    ids=["focus", "centre", "conserved", "lift", "steps", "noisy steps", "phase diffusion"],
)
def test_what_is_no_cycle_is_not_converged(model, options, words):
    model.step = 0.2
    orbit = ef.periodic_orbit(model, period=5, **options)
    assert (orbit.converged, orbit.error_estimate) == (False, np.inf)
    assert words in orbit.attributes["verdict"]


class Invaded(Rotor):
    """An absent species grows at the rate 0.1, up to a thousandth of `scale`."""

    start = (0.7, 0.0, 0.0)

    def admissible(self, state):
        return np.append(state[:2], max(state[2], 0))

    def rate(self, x):
        return np.append(super().rate(x[:2]), x[2] * (0.1 - x[2] / 1e-2))


def test_a_small_invader_makes_a_cycle_unstable():
    orbit = ef.periodic_orbit(changed(Invaded(), step=0.1), period=5)
    assert (orbit.converged, orbit.stability) == (True, "unstable")
    assert orbit.eigenvalues[0] == pytest.approx(math.exp(0.1 * ROTOR_PERIOD), 1e-2)


def test_a_cycle_is_stored_drawn_exported_and_refined(tmp_path):
    model, path = changed(Rotor(), step=0.1), tmp_path / "a.h5"
    orbit = ef.periodic_orbit(model, period=5, tol=1e-2, names=["x", "y"], output=path)
    assert repr(ef.load(path)) == repr(orbit)
    with xarray.open_dataset(path, engine="h5netcdf") as dataset:
        np.testing.assert_array_equal(dataset["state"].sel(time=orbit.time), orbit.state)
    plot.run(parse(["plot", str(path), "--component", "y"]), None)
    export.run(parse(["export", str(path)]), None)
    table = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
    np.testing.assert_array_equal(table["state"], orbit.state.ravel())
    assert set(table["period"]) == {orbit.period}
    finer = ef.periodic_orbit(model, period=5, tol=1e-5, output=path, resume=True)
    assert finer.converged
    assert finer.error_estimate < 1e-5


@pytest.mark.parametrize("particles", [None, pytest.param(10**6, marks=STUDY)])
def test_the_clock_example_has_the_period_of_its_rate_equations(particles):
    model = runpy.run_path(ROOT / "docs/examples/clock.py")["Brusselator"]()
    if particles is None:
        # With no noise, which is ten times as quick.
        evolve, means = model.evolve, SimpleNamespace(poisson=np.asarray)
        model.lift = lambda state, *_: (state, 1.0)
        model.evolve = lambda realization, time, _: evolve(realization, time, means)
    orbit = ef.periodic_orbit(model, period=6, tol=1e-2, particles=particles)

    def rate(_, state):
        x, y = state
        return [1 - 3.5 * x + x * x * y, 2.5 * x - x * x * y]

    (times,) = solve_ivp(rate, (0, 60), [1, 1.5], events=lambda _, x: x[0] - 1, rtol=1e-8).t_events
    assert (orbit.converged, orbit.stability) == (True, "stable")
    # The allowance is for the simulator's steps.
    assert abs(orbit.period / (times[-1] - times[-3]) - 1) < orbit.error_estimate + 1e-3


def test_no_cycle_is_a_result_too(tmp_path):
    model, path = changed(Rotor(), p=-3.0, omega=0.0, step=0.2), tmp_path / "a.h5"
    ef.periodic_orbit(model, period=5, names=["x", "y"], output=path)
    assert math.isnan(ef.load(path).period)
    export.run(parse(["export", str(path)]), None)
    with pytest.raises(ef.InputError, match="no cycle to plot: the trajectory does not come back"):
        plot.run(parse(["plot", str(path)]), None)


def test_a_slightly_biased_lift_is_seen_over_two_segments():
    score = CycleCase("cycle", 27).score(MPI.COMM_SELF)
    assert (score.grade, score.remark[:18]) == (Grade.UNSOLVED, "the lift is biased")


@pytest.mark.parametrize("seed", [3, 4])
def test_cases_of_the_gauntlet(seed):
    score = CycleCase("cycle", seed).score(MPI.COMM_SELF)
    assert score.grade is Grade.RIGHT, score.remark
