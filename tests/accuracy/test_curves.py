"""Curves of folds and of Hopf points, against their closed forms and Bykov's special points."""

import numpy as np
import pytest
import two_parameters as two
from gauntlet.cases import Grade
from gauntlet.curves import CurveCase
from invariant_models import changed
from mpi4py import MPI

import eqfree_mpi as ef
from eqfree_mpi.cli import export, plot
from eqfree_mpi.cli.arguments import parse

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STUDY = pytest.mark.study
BYKOV_FOLD = two.given("fold", 1.0522, [0.054, 0.3022, 0.4598])
BYKOV_SPECIAL = np.array([two.BYKOV_TAKENS[0], two.BYKOV_CUSP, two.BYKOV_TAKENS[1]])


def special(curve):
    assert curve.converged, curve.attributes["verdict"]
    return [each.kind for each in curve.bifurcations], curve.bifurcation_parameter


@pytest.mark.parametrize(("noise", "tol"), [(0, 1e-5), (0.2, 1e-2)])
def test_a_cusp(noise, tol):
    model = changed(two.Cusp(), noise=noise)
    curve = ef.continuation(model, *model.plane, through=model.fold, tol=tol)
    kinds, pairs = special(curve)
    assert kinds == ["cusp"]
    assert np.all(np.abs(pairs) / (0.6, 0.8) < curve.error_estimate)
    x = curve.state[:, 0]
    exact = np.column_stack([-2 * x**3, 3 * x * x])
    # An error of x moves the exact pair by up to three times as much.
    assert np.abs(curve.parameter - exact).max() < 4 * curve.error_estimate


def test_folds_and_hopf_points_meet_and_are_stored_drawn_and_exported(tmp_path):
    model, paths = two.Takens(), [str(tmp_path / name) for name in ("folds.h5", "hopf.h5")]
    for through, path in zip((model.fold, model.hopf), paths, strict=True):
        found = ef.continuation(model, *model.plane, through=through, tol=1e-4, output=path)
        curve = ef.load(path)
        assert repr(curve) == repr(found)
        kinds, pairs = special(curve)
        assert (kinds, curve.kind) == (["bogdanov-takens"], through.kind)
        assert np.abs(pairs).max() < 1e-4
        a, b = curve.parameter.T
        assert np.abs(a - b * b / 4 * (through.kind == "fold")).max() < 1e-4
    assert b.max() < 1e-4
    plot.run(parse(["plot", *paths]), None)
    export.run(parse(["export", paths[1]]), None)
    table = np.genfromtxt(tmp_path / "hopf.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["second_parameter"][table["point"] >= 0][::2], b)


class Trailed(two.Takens):
    start, burst_time = (0.0, 0.0, 0.0), 1.0

    def rate(self, state):
        return np.append(super().rate(state[:2]), 0.02 * (state[0] - state[2]))


def test_a_slow_mode_that_only_follows_does_not_move_a_special_point():
    fold = two.given("fold", 0.0625, [0.25, 0, 0.25])
    curve = ef.continuation(Trailed(), *Trailed.plane, through=fold, tol=1e-2)
    kinds, pairs = special(curve)
    assert kinds == ["bogdanov-takens"]
    assert np.abs(pairs).max() < curve.error_estimate


class Harvested(two.Cusp):
    """Its prey has a fold at a = 1/4, where the absent predator can invade if b < 1/2."""

    a, b, start = 0.2, 0.9, (0.5, 0.0)

    def rate(self, state):
        x, y = state
        return np.array([x * (1 - x - y) - self.a, y * (x - self.b)])


def test_an_invasion_on_a_curve_of_folds_is_no_cusp():
    plane, fold = (("a", "b"), ((0.1, 0.4), (0.2, 1))), two.given("fold", 0.25, [0.5, 0])
    kinds, pairs = special(ef.continuation(Harvested(), *plane, through=fold))
    assert kinds == ["double-zero"]
    np.testing.assert_allclose(pairs, [[0.25, 0.5]], atol=1e-3)


class Hyperbola(two.Cusp):
    b = 0.6

    def rate(self, x):
        return self.a**2 - self.b**2 - 0.04**2 - x * x


def test_a_curve_keeps_to_its_own_arm_of_a_hyperbola():
    fold, plane = two.given("fold", np.hypot(0.6, 0.04), [0]), (("a", "b"), ((-1, 1), (-0.9, 0.9)))
    curve = ef.continuation(Hyperbola(), *plane, through=fold)
    assert curve.converged
    assert curve.parameter[:, 0].min() > 0.039


def test_an_island_closes():
    model = changed(two.Island(), step=0.25)
    curve = ef.continuation(model, *model.plane, through=model.hopf, tol=1e-3)
    assert special(curve)[0] == []
    angles = np.unwrap(np.angle(curve.parameter @ [1, 1j]))
    assert np.ptp(angles) == pytest.approx(2 * np.pi, abs=0.01)
    assert np.linalg.norm(curve.parameter, axis=1) == pytest.approx(0.5, abs=1e-3)


@STUDY
def test_bykovs_model_without_noise():
    model = two.Bykov()
    found = ef.continuation(model, "q", (0.6, 1.6), tol=1e-5).bifurcations
    assert [each.kind for each in found] == ["hopf", "fold", "fold", "hopf"]
    places = [1.0409916, 1.0522003, 1.0420485, 1.0515575]
    assert [each.parameter for each in found] == pytest.approx(places, 1e-6)
    for through, exact in zip(found, (BYKOV_SPECIAL[::2], BYKOV_SPECIAL), strict=False):
        pairs = special(ef.continuation(model, *two.BYKOV_PLANE, through=through, tol=1e-4))[1]
        np.testing.assert_allclose(pairs, exact, 1e-4)


@pytest.mark.parametrize("sites", [10**8, pytest.param(10**6, marks=STUDY)])
def test_bykovs_model_with_noise(sites, tmp_path):
    options = {"through": BYKOV_FOLD, "tol": 2e-2, "particles": sites}
    curve = ef.continuation(two.BykovSurface(tmp_path), *two.BYKOV_PLANE, **options)
    kinds, pairs = special(curve)
    assert kinds == ["bogdanov-takens", "cusp", "bogdanov-takens"]
    assert np.abs(pairs - BYKOV_SPECIAL).max() < curve.error_estimate
    np.testing.assert_allclose(pairs, BYKOV_SPECIAL, 2e-2)


class Lagging(two.Island):
    """The lift lacks a third variable, which follows x and damps it. Only the multipliers feel
    that, and not the steady state."""

    def lift(self, state, particles, random):
        return np.append(state, 0.0), particles

    def rate(self, x):
        return np.append(super().rate(x[:2]) + 2 * (x[2] - x[0]), 8 * (x[0] - x[2]))

    def restrict(self, realization):
        return realization[0][:2]


def test_a_lift_that_biases_only_the_multipliers():
    model = changed(Lagging(), a=0.3)
    hopf = ef.continuation(model, "a", (0, 1), tol=1e-1, healing_time=2).bifurcations[0]
    options = {"through": hopf, "tol": 1e-2}
    assert ef.continuation(model, *model.plane, healing_time=2, **options).converged
    assert not ef.continuation(model, *model.plane, **options).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"through": None}, "needs through"),
        ({"through": two.given("flip", 0, [0])}, "not at a flip"),
        ({"through": two.given("fold", 9, [0])}, "has to come first"),
        ({"conserved": [[1]]}, "takes no conserved"),
        ({"interval": (0, 1)}, "two intervals"),
        ({"parameter": ("a", "a")}, "two attributes"),
    ],
)
def test_bad_arguments_are_named(options, words):
    model = two.Cusp()
    usual = {"parameter": model.plane[0], "interval": model.plane[1], "through": model.fold}
    with pytest.raises(ef.InputError, match=words):
        ef.continuation(model, **usual | options)


@pytest.mark.parametrize(("seed", "remark"), [(2, "the lift is biased"), (8, "")])
def test_cases_of_the_gauntlet(seed, remark):
    score = CurveCase("curve", seed).score(MPI.COMM_SELF)
    assert (score.grade, score.remark[:18]) == (Grade.RIGHT, remark)
