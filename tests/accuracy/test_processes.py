"""Both schemes against known answers, against each other, and against published ones."""

import json
import os
import subprocess

import boxes
import numpy as np
import pytest
from launching import ROOT
from scenarios import gap

import eqfree_mpi as ef

CASES = [boxes.breakup, boxes.breakup_and_collisions, boxes.growth_and_collisions, boxes.nucleation]


@pytest.mark.parametrize(
    ("case", "tol"),
    [
        (boxes.breakup(), 1e-4),
        (boxes.breakup_and_collisions(), 1e-4),
        (boxes.growth_and_collisions(), 1e-4),
        (boxes.evaporation(), 1e-3),
        (boxes.breakup_of_one_size(), 3e-3),
        (boxes.outlet(), 3e-3),
        (boxes.varying_rates([2]), 1e-2),
        (boxes.varying_nucleation(lambda hour: 1.0 * (hour > 7.3) * (hour < 7.4)), 1e-2),
    ],
)
def test_a_known_answer_is_within_the_estimate_and_the_mass_balances(case, tol):
    result = case.evolve(tol=tol)
    assert result.converged
    assert case.error(result) <= result.error_estimate <= tol
    assert boxes.imbalance(result) < 1e-10


@pytest.mark.parametrize("tol", [2e-2, pytest.param(5e-3, marks=pytest.mark.study)])
@pytest.mark.parametrize(
    "case", [*CASES, boxes.evaporation, boxes.varying_rates, boxes.breakup_of_one_size]
)
def test_particles_are_within_their_estimate(case, tol):
    result = case().evolve(scheme="particles", tol=tol)
    assert result.converged
    assert case().error(result) <= result.error_estimate <= tol


def test_monomers_have_the_spectrum_of_a_constant_flux():
    box = {"source": "monodisperse", "loss": lambda size: (size / 1e6) ** 2}
    result = ef.evolve(None, ["steady"], kernel="constant", tol=1e-3, **box)
    assert result.converged
    # The discrete solution, whose tail is s^(−3/2)/√(2π), has this share above each size.
    size = np.array([1, 10, 100, 1000])
    above = np.cumprod(1 - 0.5 / np.arange(1, 1001))[size - 1]
    found = np.interp(size + 0.5, result.size, result.number_cdf[0])
    assert np.abs(1 - found - above).max() < 1e-3


@pytest.mark.parametrize("tol", [3e-2, pytest.param(1e-2, marks=pytest.mark.study)])
def test_both_schemes_agree_on_a_day_of_nucleation(tol):
    ours, judge = (boxes.day_of_nucleation(scheme=s, tol=tol) for s in ("particles", "sectional"))
    assert ours.converged
    assert judge.converged
    assert gap(ours, judge) <= ours.error_estimate + judge.error_estimate


def test_particles_count_what_lifts_do_to_a_narrow_hump():
    case = boxes.varying_nucleation(
        lambda hour: np.exp(-(((hour - 1) / 0.05) ** 2)), hours=(3, 4, 5, 6)
    )
    result = case.evolve(scheme="particles", tol=2e-2, max_particles=2e6)
    assert case.error(result) <= result.error_estimate


@pytest.mark.parametrize(
    ("kernel", "dimension", "width"),
    [("brownian", 1.8, 1.394), ("free-molecular", 2.0, 1.604), ("free-molecular", 2.6, 1.505)],
)
def test_agglomerates_have_the_widths_of_vemury_and_pratsinis(kernel, dimension, width):
    """The widths are those of their profiles of 1995, as PartMC's tests tabulate them."""
    problem = ef.Coagulation(kernel, scheme="sectional", fractal_dimension=dimension)
    assert ef.self_similar(problem).geometric_std == pytest.approx(width, rel=0.01)


@pytest.mark.study
@pytest.mark.skipif("PYSDM_PYTHON" not in os.environ, reason="PYSDM_PYTHON names no interpreter")
def test_breakup_agrees_with_pysdm():
    command = [os.environ["PYSDM_PYTHON"], ROOT / "tests/support/programs/pysdm_breakup.py", "2"]
    runs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    size, number = np.hstack(runs)
    ours = ef.evolve("exponential", [2], kernel="constant", breakup=lambda s: s, fragments="halves")
    gaps = [number.sum() / len(runs) / ours.number[0] - 1]
    for amounts, cdf in ((number, ours.number_cdf), (number * size, ours.mass_cdf)):
        below = np.bincount(ours.size.searchsorted(size), amounts, len(ours.size) + 1).cumsum()
        gaps.append(np.abs(below[:-1] / below[-1] - cdf[0]).max())
    print(gaps)
    # Four runs of 32,768 unequal weights scatter by about a third of this.
    assert np.abs(gaps).max() < 1.5e-2


@pytest.mark.parametrize("edge", [0.8, 1.3, 2.1])
def test_a_jump_of_the_growth_keeps_its_place_within_a_cell(edge):
    known = boxes.jump_of_growth(edge)
    result = known.evolve(tol=3e-2)
    assert result.converged
    assert known.error(result) < result.error_estimate
    assert result.mass[-1] == pytest.approx(known.below(1.5, np.array([1e200]))[1][0], rel=5e-4)


def test_a_loss_that_jumps_is_within_its_estimate():
    result = (known := boxes.jump_of_loss()).evolve(tol=3e-3)
    assert result.converged
    assert known.error(result) < result.error_estimate


def test_fragments_whose_density_jumps_keep_their_number():
    result = boxes.chipped_fragments().evolve(tol=1e-3)
    assert result.converged
    assert result.number[-1] == pytest.approx(3, rel=result.error_estimate)


def test_a_table_of_evaporation_is_a_power_law_between_its_rows():
    """At the rate 20/D, the square of a diameter falls by 40 in an hour."""
    table = {"Diameter (nm)": [2, 200], "Evaporation (nm/h)": [10, 0.1]}
    result = ef.evolve(ef.lognormal([(1e4, 20, 1.1)]), "1h", kernel="none", growth=table, tol=1e-2)
    assert np.interp(360**0.5, result.diameter, result.number_cdf[-1]) == pytest.approx(
        0.5, abs=0.01
    )


def test_particles_keep_the_number_of_tiny_chips():
    options = boxes.chipped_fragments(1e-3).options | {"breakup": 1, "scheme": "particles"}
    result = ef.evolve("exponential", [2], tol=2e-2, **options)
    assert result.number[-1] == pytest.approx(np.exp(2), rel=result.error_estimate)


def test_particles_evaporate_once_a_table_of_growth_has_turned():
    options = {"kernel": "none", "nucleation": "20/cm3/s", "nucleation_size": "3nm", "tol": 2e-2}
    options["growth"] = {"Time (h)": [0, 2], "Growth (nm/h)": [10, -10]}
    data = ef.lognormal([(1e4, 50, 1.5)])
    ours, judge = (ef.evolve(data, "2h", scheme=s, **options) for s in ("particles", "sectional"))
    assert gap(ours, judge) <= ours.error_estimate + judge.error_estimate
