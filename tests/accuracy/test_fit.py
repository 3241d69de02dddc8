"""Fits to made-up scans, whose rates are known."""

import pickle

import chambers
import numpy as np
import pytest
from gauntlet.cases import Grade
from gauntlet.fits import FitCase
from launching import ROOT
from mpi4py import MPI

import eqfree_mpi as ef
from eqfree_mpi.report import plots
from eqfree_mpi.report.plots import evolution, fit
from eqfree_mpi.report.plots.spectra import Measured, PlotChoices
from eqfree_mpi.report.summaries import summary

TIME = 300.0 * np.arange(12)


def fitted(values, names, noise="white", seed=0, level=0.05, **options):
    scans = chambers.table(chambers.noisy(values, noise, np.random.default_rng(seed), level))
    return ef.fit(scans, fit=names, seed=seed, **options)


def scores(result, *truth):
    return (result.value - truth) / result.error


def test_loss_and_growth_are_those_of_a_formula(tmp_path):
    values = chambers.without_collisions(TIME, loss=1.5, growth=12)
    result = fitted(values, ["loss", "growth"], "channels and scans", kernel="none")
    assert result.converged
    assert np.abs(scores(result, 1.5 / 3600, 12 / 3600)).max() < 3
    assert 0.003 < result.errors["loss"] / result.values["loss"] < 0.05
    result.save(tmp_path / "fit.h5")
    for copy in (ef.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(result))):
        assert (copy.values, copy.errors) == (result.values, result.errors)
        assert "nm/h" in summary(copy)
    figure = fit.overview(result, PlotChoices(("total", "map"), ("number",), "um", "h"))
    assert figure.axes[1].get_ylabel().endswith("(µm)")
    plots.save(figure, tmp_path / "fit.pdf")


def test_wide_channels_do_not_slow_a_growth():
    fine = chambers.without_collisions(2 * TIME, loss=0.3, growth=20, median=60, spread=1.5)
    wide = chambers.noisy(
        fine.reshape(12, -1, 2).mean(axis=2), "white", np.random.default_rng(0), 0.02
    )
    scans = chambers.table(wide, 2 * TIME, chambers.EDGES[1::2])
    result = ef.fit(scans, fit="loss,growth", kernel="none")
    assert np.abs(scores(result, 0.3 / 3600, 20 / 3600)).max() < 3
    assert result.errors["growth"] < 0.01 * result.values["growth"]


def test_particles_beyond_the_channels_are_no_loss():
    case = FitCase("fit", 1)
    assert "fuchs, 65 channels, cut above" in case.title
    assert case.score(MPI.COMM_SELF).grade is Grade.RIGHT


def test_a_loss_may_depend_on_the_size():
    values = chambers.without_collisions(TIME, loss=1.0, exponent=-0.7)
    result = fitted(values, "loss,loss_exponent", kernel="none")
    loss = (result.attributes["loss_diameter"] / 80) ** -0.7 / 3600
    assert np.abs(scores(result, loss, -0.7)).max() < 3
    assert (
        "loss_exponent" in fitted(values, "loss", kernel="none", level=0.02).attributes["warning"]
    )


def test_the_kernels_factor_is_found_only_where_particles_collide():
    result = fitted(chambers.with_collisions(0.5, 0.0, 3e5, 1.6), ["loss", "rate"])
    assert result.converged
    assert np.abs(scores(result, 0.5 / 3600, 1.6)).max() < 3
    dilute = fitted(chambers.without_collisions(TIME, loss=0.5) / 10, ["loss", "rate"])
    assert not dilute.converged
    assert "cannot tell" in dilute.attributes["verdict"]


def test_a_kernel_that_is_too_weak_does_not_pass_for_a_loss():
    result = fitted(chambers.with_collisions(0.5, 0.0, 3e5, 1.6), "loss", level=0.02)
    assert "rate" in result.attributes["warning"]
    assert np.abs(scores(result, 0.5 / 3600)).max() < 3


def test_a_mode_that_is_narrower_than_a_channel_gives_no_growth():
    values = chambers.without_collisions(TIME, loss=0.3, growth=2, median=60, spread=1.05)
    result = fitted(values, "loss,growth", kernel="none", level=0.02)
    assert "narrower than a channel" in result.attributes["verdict"]


def test_a_model_that_does_not_fit_says_so():
    result = fitted(chambers.without_collisions(TIME, loss=0.5, growth=60), "loss", kernel="none")
    assert not result.converged
    assert "does not fit" in result.attributes["verdict"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fit": "speed"}, "must name some of"),
        ({"fit": "loss_exponent"}, "fit the loss too"),
        ({"fit": "rate", "kernel": "none"}, "no rate to fit"),
        ({"scans": "1:3"}, "needs 4 scans"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ef.InputError, match=cause):
        ef.fit(chambers.table(chambers.without_collisions(TIME)), **options)


def test_the_tutorial_finds_its_wall_loss_and_draws_the_scans_over_an_evolution():
    scans = ef.read_scans(ROOT / "docs/examples/decay.csv")
    result = ef.fit(scans, fit=["loss", "loss_exponent"])
    loss = 0.6 / 3600 * (result.attributes["loss_diameter"] / 100) ** -0.5
    assert result.converged
    assert np.abs(scores(result, loss, -0.5)).max() < 3
    run = ef.evolve(scans[0], "0:2h:10min", kernel="fuchs", loss="0.7/h", tol=1e-2)
    measured = Measured(
        scans.time, 1e-9 * scans.diameter, 1e6 * scans.dN_dlogDp, 1e6 * result.measured_number
    )
    total = evolution.overview(run, PlotChoices(measured=measured)).axes[2]
    np.testing.assert_allclose(
        total.lines[-1].get_data(), [scans.time / 60, result.measured_number]
    )


@pytest.mark.study
def test_the_errors_cover_the_truth_under_five_kinds_of_noise():
    rates, found = [(0.5, 6.0), (2.0, 15.0), (1.0, -4.0), (0.2, 1.0)], []
    for seed in range(100):
        loss, growth = rates[seed % 4]
        result = fitted(
            chambers.with_collisions(loss, growth), "loss,growth", chambers.NOISES[seed % 5], seed
        )
        found.append(scores(result, loss / 3600, growth / 3600))
    print(np.sum(np.abs(found) < 2, axis=0), np.sqrt(np.mean(np.square(found), axis=0)))
    assert np.all(np.sum(np.abs(found) < 2, axis=0) >= 90)


@pytest.mark.parametrize("seed", [3028, 4099], ids=["is likely", "empties the box"])
def test_growth_is_not_taken_for_an_evaporation_that(seed):
    assert FitCase("fit", seed).score(MPI.COMM_SELF).grade is Grade.RIGHT


def test_empty_scans_are_left_out():
    clean = chambers.without_collisions(TIME, loss=1.5)
    values = clean * ~np.isin(np.arange(12), [0, 5])[:, None]
    result = fitted(values, "loss", kernel="none")
    assert result.converged
    assert np.abs(scores(result, 1.5 / 3600)) < 3
    assert result.scan.tolist() == [2, 3, 4, 5, *range(7, 13)]
    assert "scan 1 and 1 more have no particles" in result.attributes["notes"]
    counts = np.random.default_rng(0).poisson(clean * 4 / clean[0].sum())
    with pytest.raises(ef.InputError, match="no particles; choose"):
        ef.fit(chambers.table(1.0 * counts), kernel="none")
    with pytest.raises(ef.InputError, match="scan 6 and 6 more have no particles"):
        fitted(clean * (np.arange(12) < 5)[:, None], "loss", kernel="none")


def test_channels_that_are_padded_with_zeros_are_not_measurements():
    values = chambers.without_collisions(TIME, loss=0.5, growth=30) * (chambers.DIAMETER < 130)
    result = fitted(values, ["loss", "growth"], level=0.01, kernel="none")
    assert result.converged
    assert np.abs(scores(result, 0.5 / 3600, 30 / 3600)).max() < 3


def test_a_high_mode_just_below_the_channels_does_not_bias_the_loss():
    run = ef.evolve(
        ef.lognormal([(1e6, 6, 1.25), (5e3, 80, 1.6)]),
        TIME,
        kernel="fuchs",
        loss="0.36/h",
        tol=3e-3,
    )
    rows = run.number[:, None] * run.number_cdf
    values = 32 * np.diff([np.interp(chambers.EDGES, run.diameter, row) for row in rows])
    result = fitted(values, ["loss", "rate"], level=0.02)
    assert np.abs(scores(result, 1e-4, 1)).max() < 3
    assert result.errors["loss"] < 1e-5
