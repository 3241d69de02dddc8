"""Waves and conserved quantities, against exact speeds and long simulations."""

import csv
import runpy

import numpy as np
import pytest
from gauntlet.cases import Grade
from gauntlet.conserving import ConservedCase
from gauntlet.waves import WaveCase
from invariant_models import Clusters, Epidemic, Jam, Nagumo, Rotor, changed, turned
from launching import ROOT
from mpi4py import MPI

import eqfree_mpi as ef
from eqfree_mpi.cli import export, plot
from eqfree_mpi.cli.arguments import parse
from eqfree_mpi.report.plots.branch import diagram

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("healing_time", [0, 1])
def test_nagumos_front(healing_time):
    options = {"tol": 1e-4, "eigenvalues": 1, "healing_time": healing_time}
    result = ef.fixed_point(Nagumo(), symmetry="line", **options)
    assert (result.converged, result.stability) == (True, "stable")
    assert result.speed * 0.5 == pytest.approx(0.4 / 2**0.5, rel=1e-4)


@pytest.mark.study
def test_a_branch_of_fronts_passes_through_standstill():
    branch = ef.continuation(Nagumo(50, 0.8), "a", (0.3, 0.55), symmetry="line")
    assert (branch.converged, branch.bifurcations, branch.unstable.any()) == (True, [], False)
    # The lattice's own error, which falls as the fourth power of its spacing.
    np.testing.assert_allclose(branch.speed * 0.8, (1 - 2 * branch.parameter) / 2**0.5, atol=3e-4)


def test_the_front_example_has_the_speed_of_a_long_simulation():
    model = runpy.run_path(ROOT / "docs/examples/front.py")["Walkers"]()
    front = ef.fixed_point(model, symmetry="line", tol=2e-3, particles=10**6)
    random, state, gains = np.random.default_rng(0), front.state, []
    for _ in range(200):
        later = model.restrict(model.evolve(model.lift(state, 10**10, random), 2, random))
        gains.append((later.sum() - state.sum()) / 2)
        state = np.append(later[1:], 0) if later.sum() > 20.5 else later
    assert front.converged
    assert abs(front.speed - np.mean(gains[20:])) < 4 * front.speed_error < 0.02 * front.speed


def test_a_jam_needs_its_conserved_length_too():
    model, options = changed(Jam(), sensitivity=1.8), {"symmetry": "ring", "fields": 2, "tol": 5e-3}
    lacking = ef.fixed_point(model, **options)
    assert not lacking.converged
    assert "conserved=[[1] * 20 + [0] * 20]" in lacking.attributes["verdict"]
    result = ef.fixed_point(model, conserved=[[1] * 20 + [0] * 20], eigenvalues=2, **options)
    assert (result.converged, result.stability) == (True, "stable")
    assert abs(result.speed - model.speed()) < 3 * result.speed_error


@pytest.mark.parametrize(("noise", "tol"), [(0, 1e-3), (0.1, 1e-2)])
def test_an_epidemics_threshold_at_a_fixed_population(noise, tol):
    model = changed(Epidemic(), noise=noise, step=0.5)
    branch = ef.continuation(model, "beta", (0.5, 3), conserved=[[1, 1, 1]], tol=tol)
    (end,) = branch.bifurcations
    assert (branch.converged, end.kind) == (True, "boundary")
    assert abs(end.parameter - 1) <= 2.5 * branch.error_estimate


@pytest.mark.study
def test_clusters_of_a_fixed_mass_begin_to_oscillate():
    options = {"conserved": [np.arange(1, 101)], "eigenvalues": 2}
    branch = ef.continuation(Clusters(), "K", (0.38, 0.41), **options)
    (hopf,) = branch.bifurcations
    assert (branch.converged, hopf.kind) == (True, "hopf")
    assert hopf.parameter == pytest.approx(0.39349, 1e-4)
    nearest = np.abs(branch.parameter - hopf.parameter).argmin()
    angle = np.arctan2(branch.eigenvalue_imag[nearest, 0], branch.eigenvalue_real[nearest, 0])
    assert angle / 40 == pytest.approx(0.021740, 1e-4)


class Forked(Rotor):
    """A third component has a pitchfork at q = 0, and speeds the rotation up by its square."""

    q, start, step = -0.2, (0.5, 0.2, 0.0), 0.1

    def rate(self, x):
        turning = x[2] ** 2 * np.array([-x[1], x[0]])
        return np.append(super().rate(x[:2]) + turning, (self.q - x[2] ** 2) * x[2])


def test_a_branch_of_waves_is_left_at_its_branch_point():
    options = {"symmetry": lambda x, angle: [*turned(x, angle), x[2]]}
    straight = ef.continuation(Forked(), "q", (-0.3, 0.3), **options)
    (fork,) = straight.bifurcations
    assert (straight.converged, fork.kind, fork.speed) == (True, "branch", pytest.approx(1.3, 1e-4))
    sides = ef.continuation(Forked(), "q", (-0.3, 0.3), through=fork, **options)
    assert sides.converged
    np.testing.assert_allclose(sides.speed, 1.3 + sides.parameter, rtol=1e-4)
    panel = diagram(straight, others=[sides]).axes[-1]
    assert panel.get_ylabel().startswith("speed")
    assert panel.dataLim.ymax == pytest.approx(1.6, 1e-3)
    with pytest.raises(ef.InputError, match="symmetry must be as in"):
        ef.continuation(Forked(), "q", (-0.3, 0.3), through=fork)


def test_a_noisy_branch_of_waves():
    model = changed(Rotor(), noise=0.1, step=0.25)
    branch = ef.continuation(model, "omega", (1, 1.5), symmetry=turned, tol=1e-2)
    assert (branch.converged, branch.bifurcations) == (True, [])
    errors = np.hypot(branch.speed_error, branch.parameter_error)
    assert np.all(np.abs(branch.speed - branch.parameter) < 4 * errors + 3e-4)


def test_a_travel_of_half_a_wavelength_gives_no_speed_between_its_two_readings():
    case = WaveCase("wave", 1068)
    # With more noise, whether the search gets as far as the audit depends on the BLAS kernel.
    case.options["particles"] = 10**6
    score = case.score(MPI.COMM_SELF)
    assert (score.grade, score.remark[:22]) == (Grade.UNSOLVED, "the speed is not known")


@pytest.mark.parametrize(("kind", "case"), [("conserved", ConservedCase), ("wave", WaveCase)])
def test_the_gauntlets_first_exact_cases_are_right(kind, case):
    cases = [case(kind, seed) for seed in range(10)]
    scores = [each.score(MPI.COMM_SELF) for each in cases if not each.noisy]
    assert [score for score in scores if score.grade is not Grade.RIGHT] == []


def test_speeds_are_stored_exported_and_resumed(tmp_path):
    model, options = changed(Rotor(), step=0.1, omega=1.3), {"symmetry": turned, "tol": 1e-2}
    point = ef.fixed_point(model, output=tmp_path / "point.h5", **options)
    branch = ef.continuation(model, "omega", (1, 1.5), output=tmp_path / "branch.h5", **options)
    np.testing.assert_allclose(branch.speed, branch.parameter, rtol=1e-4)
    for name, result in (("point", point), ("branch", branch)):
        np.testing.assert_array_equal(ef.load(path := tmp_path / f"{name}.h5").speed, result.speed)
        export.run(parse(["export", str(path)]), None)
        with open(path.with_suffix(".csv")) as table:
            speeds = [float(row["speed"]) for row in csv.DictReader(table)]
        assert speeds == np.repeat(result.speed, 2).tolist()
    plot.run(parse(["plot", str(path)]), None)
    with pytest.raises(ef.InputError, match="invariances is 'symmetry"):
        ef.fixed_point(model, output=tmp_path / "point.h5", resume=True, tol=1e-2)
    finer = ef.fixed_point(model, output=tmp_path / "point.h5", resume=True, symmetry=turned)
    assert finer.converged
    assert finer.speed == pytest.approx(1.3, 1e-3)
