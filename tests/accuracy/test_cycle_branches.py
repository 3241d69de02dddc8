"""Branches of cycles, against bifurcations that were computed from the equations."""

import math

import numpy as np
import oscillators
import pytest
from branches import HOPFS, CoupledSurface
from gauntlet.cases import Grade
from gauntlet.cycle_branches import CycleBranchCase
from invariant_models import changed
from mpi4py import MPI

import eqfree_mpi as ef
from eqfree_mpi.cli import export, plot
from eqfree_mpi.cli.arguments import parse

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STUDY = pytest.mark.study


def listed(branch):
    assert branch.converged, branch.attributes["verdict"]
    return sorted((each.parameter, each.kind) for each in branch.bifurcations)


@pytest.mark.parametrize(("step", "tol"), [(0.15, 1e-2), pytest.param(0.05, 1e-4, marks=STUDY)])
def test_a_subcritical_hopf_point_and_its_fold_of_cycles(step, tol, tmp_path):
    model = changed(oscillators.Bautin(), start=(0, 0), step=step)
    paths = [str(tmp_path / name) for name in ("steady.h5", "cycles.h5")]
    steady = ef.continuation(model, "p", (-1.5, 0.3), tol=tol, output=paths[0])
    (hopf,) = steady.bifurcations
    ef.continuation(model, "p", (-1.5, 0.3), tol=tol, through=hopf, output=paths[1])
    cycles = ef.load(paths[1])
    near = {"abs": tol}
    assert listed(cycles) == [
        (pytest.approx(-1, **near), "fold"),
        (pytest.approx(0, **near), "hopf"),
    ]
    squares = cycles.state_max[:, 0] ** 2
    assert cycles.parameter == pytest.approx(squares * (squares - 2), abs=20 * near["abs"])
    assert cycles.period == pytest.approx(2 * math.pi, near["abs"])
    is_clear = np.abs(squares - 1) > 0.01
    assert np.array_equal(cycles.unstable[is_clear], squares[is_clear] < 1)

    plot.run(parse(["plot", *paths]), None)
    export.run(parse(["export", paths[1]]), None)
    table = np.genfromtxt(tmp_path / "cycles.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["state_max"][table["point"] >= 0], cycles.state_max.ravel())


@pytest.mark.parametrize(
    ("start", "guess", "period"), [(2.6, 6, 5.76982), (3.4, 11.6, 2 * 5.76982)], ids=["one", "two"]
)
def test_rosslers_flip_from_the_single_cycle_and_from_the_doubled_one(start, guess, period):
    model = changed(oscillators.Rossler(), c=start, step=0.08)
    cycles = ef.continuation(model, "c", (2.55, 3.45), period=guess, tol=1e-3)
    assert listed(cycles) == [(pytest.approx(2.83245, 1e-4), "flip")]
    assert cycles.bifurcations[0].period == pytest.approx(period, 1e-4)


def test_cycles_that_meet_a_saddle():
    cycles = ef.continuation(
        changed(oscillators.Well(), step=0.2), "p", (-0.3, 0.1), period=7, tol=2e-2
    )
    claim = {"abs": 0.4 * cycles.error_estimate}
    ends = [
        (pytest.approx(-1 / 6, **claim), "hopf"),
        (pytest.approx(0, **claim), "infinite-period"),
    ]
    assert listed(cycles) == ends


class Saturating(oscillators.Bautin):
    """Its Hopf point is at 0, and its large cycles point to −0.05."""

    p, start, step = 0.5, (0.75, 0.0), 0.25

    def rate(self, x):
        growth = self.p - x @ x + 0.052 * (x @ x) / (x @ x + 0.001)
        return growth * x + np.array([-x[1], x[0]])


def test_a_hopf_end_is_confirmed_by_the_steady_states():
    cycles = ef.continuation(Saturating(), "p", (-0.2, 0.6), period=6, tol=3e-3)
    fold = -((0.052**0.5 - 0.001**0.5) ** 2)
    near = {"abs": 0.8 * 3e-3}
    assert listed(cycles) == [
        (pytest.approx(fold, **near), "fold"),
        (pytest.approx(0, **near), "hopf"),
    ]


def test_the_peaks_of_van_der_pols_cycles():
    model = changed(oscillators.VanDerPol(), mu=3.0647, step=0.02)
    cycles = ef.continuation(model, "mu", (3.0647, 3.1), period=9, tol=1e-3)
    assert cycles.converged
    assert cycles.state_max[cycles.parameter.argmin()] == pytest.approx([2.02335, 5.147], abs=2e-4)


@STUDY
def test_the_cycles_of_co_oxidation_join_its_hopf_points():
    model = changed(oscillators.InertOxidation(), start=(0.29, 0.03, 0.65))
    model.admissible = lambda x: np.maximum(x, 0) / max(np.maximum(x, 0).sum(), 1)
    hopf = ef.continuation(model, "beta", (19, 23), tol=1e-4).bifurcations[0]
    found = listed(ef.continuation(model, "beta", (19, 23), tol=1e-4, through=hopf))
    assert [kind for _, kind in found] == ["fold", "hopf", "hopf"]
    assert [place for place, _ in found[1:]] == pytest.approx([p for _, p in HOPFS], 1e-5)


@STUDY
def test_the_period_of_co_oxidation_by_gillespies_method(tmp_path):
    orbit = ef.periodic_orbit(CoupledSurface(tmp_path), period=200, tol=1e-2, segments=8)
    assert orbit.converged
    assert orbit.period == pytest.approx(210.29, 1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 6, "segments": 5}, "even number"),
        ({"segments": 6}, "segments is for cycles"),
        ({"period": 6, "symmetry": "ring"}, "with a symmetry"),
        ({"through": ef.Bifurcation("flip", -0.5, 0, np.ones(2), np.zeros(0), period=6)}, "period"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ef.InputError, match=words):
        ef.continuation(oscillators.Bautin(), "p", (-1, 0), **options)


@pytest.mark.parametrize(
    ("seed", "title"),
    [
        (9, "two Hopf points, 2 unknowns, shared noise"),
        pytest.param(0, "a torus", marks=STUDY),
        pytest.param(38, "a fold of cycles, 2 unknowns, shared noise", marks=STUDY),
        # Its burst is a whole turn, so the Hopf point of the steady states looks like a crossing.
        pytest.param(2034, "from the Hopf point", marks=STUDY),
        pytest.param(66, "a saddle-node on the cycle", marks=STUDY),
    ],
)
def test_cases_of_the_gauntlet(seed, title):
    score = CycleBranchCase("cycle-branch", seed).score(MPI.COMM_SELF)
    assert title in score.title
    assert score.grade is Grade.RIGHT, score.remark
