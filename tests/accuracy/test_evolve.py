"""Evolution in time, against Golovin's and Borel's solutions and the general exact one."""

import numpy as np
import pytest
from evolutions import borel, golovin, table
from launching import run

import eqfree_mpi as ef
from eqfree_mpi.report.judge import exact_cdf
from eqfree_mpi.solvers.stepping import projective


def test_golovins_case(tmp_path):
    run("evolve", "--initial", "exponential", "--times", "1.8,3.6,5.4", cwd=tmp_path, ranks=2)
    result = ef.load(tmp_path / "evolution.h5")
    for tau, cdf in zip(result.time, result.mass_cdf, strict=True):
        assert np.abs(cdf - golovin(tau, result.size)).max() <= 1e-3


def test_monodisperse_data_follows_the_borel_law():
    result = ef.evolve("monodisperse", [0.5, 1.8], tol=2e-3)
    assert result.converged
    for tau, cdf in zip(result.time, result.mass_cdf, strict=True):
        assert np.abs(cdf - borel(tau, result.size)).max() <= 2e-3
        atom = np.diff(np.interp([2.999, 3.001], result.size, cdf))
        assert atom == pytest.approx(np.diff(borel(tau, np.array([2.5, 3.5]))), abs=2e-3)


def lognormal(size, median, width):
    return np.exp(-(np.log(size / median) ** 2) / (2 * width**2)) / (size * width)


SIZE = np.logspace(-3, 8, 331)
CASES = {
    "fat tail": ("size number_density", SIZE, (1 + SIZE) ** -2.5),
    "two humps": ("size mass_density", SIZE, lognormal(SIZE, 1, 0.4) + lognormal(SIZE, 80, 0.4)),
    "two atoms": ("size number", [2, 3], [1, 1]),
    "rough channels": (
        "diameter dN/dlogDp",
        20 * 10 ** (np.arange(90) / 64),
        np.random.default_rng(1).poisson(3000 * np.exp(-np.arange(90) / 15)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_tables_evolve_to_within_the_tolerance(tmp_path, name):
    result = ef.evolve(table(tmp_path, *CASES[name]), [0.4, 1.4], tol=2e-3, seed=8)
    assert result.converged
    assert np.nanmax(np.abs(result.mass_cdf - exact_cdf(result))) <= 2e-3
    assert np.all(np.diff(result.mass_cdf) >= -1e-15)
    if name == "rough channels":
        assert result.total_number == pytest.approx(CASES[name][2].sum() / 64, rel=1e-6)


@pytest.mark.parametrize("method", projective.ORDERS)
def test_projective_runs_fall_back_to_plain_bursts(method):
    result = ef.evolve("exponential", [1.8], projective=method, tol=1e-2)
    assert result.converged
    assert np.abs(result.mass_cdf - golovin(1.8, result.size)).max() <= 1e-2
    np.testing.assert_array_equal(
        result.mass_cdf, ef.evolve("exponential", [1.8], tol=1e-2).mass_cdf
    )
