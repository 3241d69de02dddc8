"""What is narrow in size, or brief in time, and lies between the points that a scheme looks at."""

import re

import boxes
import chambers
import numpy as np
import pytest
from scipy import special

import eqfree_mpi as ef
from eqfree_mpi.report.fitted_rates import short_text

MODE = [(1e4, 80, 1.6)]


@pytest.mark.parametrize(
    ("known", "scheme", "tol"),
    [
        (boxes.narrow_fragments(), "sectional", 1e-3),
        (boxes.brief_pulse(), "particles", 1e-2),
    ],
)
def test_the_estimate_holds(known, scheme, tol):
    result = known.evolve(scheme=scheme, tol=tol)
    assert result.converged
    assert known.error(result) < result.error_estimate


@pytest.mark.parametrize(("scheme", "tol"), [("particles", 1e-2), ("sectional", 1e-2)])
def test_particles_that_have_evaporated_do_not_come_back(scheme, tol):
    growth = {"Time (h)": [0, 1, 1, 2], "Growth (nm/h)": [-70, -70, 70, 70]}
    options = {"kernel": "none", "growth": growth, "scheme": scheme, "tol": tol}
    result = ef.evolve(ef.lognormal(MODE), "2h", **options)
    left = 1e4 * special.ndtr(np.log(80 / 70) / np.log(1.6))
    assert result.converged
    assert abs(result.number[-1] / left - 1) < result.error_estimate


def test_a_crossing_between_the_reported_times():
    growth = {"Time (min)": [0, 5, 5, 10, 10], "Growth (1/min)": [0.4, 0.4, -0.4, -0.4, 0]}
    options = {"kernel": "none", "growth": growth, "above": "200nm", "level": 0.5, "tol": 1e-2}
    result = ef.evolve(ef.lognormal(MODE), "24h", **options)
    time = 150 * 3 * (np.log(200 / 80) - 3 * np.log(1.6) ** 2)
    assert abs(result.passing_time - time) < result.passing_time_error < 3
    with pytest.raises(ef.InputError, match="briefly"):
        ef.evolve(ef.lognormal(MODE), "24h", scheme="particles", **options)


def test_particles_refuse_a_brief_excursion_that_nears_the_level():
    hours = [0, 10.1, 10.1, 10.2, 10.2, 10.3, 10.3]
    growth = {"Time (h)": hours, "Growth (nm/h)": [0, 0, 600, 600, -600, -600, 0]}
    options = {"kernel": "none", "growth": growth, "above": "150nm", "level": 0.3, "tol": 1e-2}
    with pytest.raises(ef.InputError, match="briefly"):
        ef.evolve(ef.lognormal([(1e4, 50, 1.6)]), "48h", scheme="particles", **options)


def test_what_evaporation_leaves_of_a_restart_has_all_of_its_error():
    first = ef.evolve(ef.lognormal(MODE), "1h", kernel="none", growth="5nm/h")
    result = ef.evolve(first, "1h", kernel="none", growth="-400nm/h", tol=1e-2)
    assert not result.converged
    assert "the earlier evolution brings" in result.attributes["verdict"]


def test_evaporation_of_a_constant_volume_keeps_the_small_end():
    result = ef.evolve(ef.lognormal(MODE), ["1h", "30h"], kernel="none", growth="-3e-4um3/h")

    def above(volume):
        return special.ndtr(np.log(80 / np.cbrt(6 / np.pi * volume)) / np.log(1.6))

    for cdf, lost in zip(result.number_cdf, 3e5 * result.time / 3600, strict=True):
        exact = 1 - above(result.size + lost) / above(lost)
        assert np.abs(cdf - exact).max() < result.error_estimate


def test_a_mode_that_a_source_adds_only_later():
    def mode(size, diameter):
        z = np.log(size / (np.pi / 6 * diameter**3)) / 1.2
        return np.exp(-z * z / 2) / (1.2 * np.sqrt(2 * np.pi) * size)

    def source(size, time):
        return mode(size, 30) + mode(size, 3000) * (5 < time / 3600 < 6) / 3600

    options = {"kernel": "none", "source": source, "tol": 1e-2}
    result = ef.evolve(ef.lognormal([(1, 50, 1.3)]), "10h", **options)
    assert result.converged
    added = np.pi / 6 * np.exp(0.72) * (36000 * 30**3 + 3000**3)
    assert result.mass == pytest.approx([added], 1e-2)


def test_a_loss_in_a_band_of_sizes_for_some_hours():
    def loss(size, time):
        band = 1 - ((np.cbrt(6 / np.pi * size) - 85) / 8) ** 2
        return 1e-4 * band.clip(0) * (8 < time / 3600 < 11)

    result = ef.evolve(ef.lognormal(MODE), "24h", kernel="none", loss=loss, tol=1e-2)
    z = np.linspace(-6, 6, 4001)
    kept = np.exp(-z * z / 2 - 10800 * loss(np.pi / 6 * (80 * 1.6**z) ** 3, 30000))
    assert result.number == pytest.approx([1e4 * kept.sum() / np.exp(-z * z / 2).sum()], 1e-2)


def test_a_restart_inherits_its_error():
    options = {"kernel": "none", "growth": "10nm/h"}
    first = ef.evolve(ef.lognormal(MODE), "1h", loss="0.5/h", **options)
    result = ef.evolve(first, "1h", **options)
    exact = special.ndtr(np.log((result.diameter - 20).clip(1e-9) / 80) / np.log(1.6))
    assert np.abs(result.number_cdf[-1] - exact).max() < result.error_estimate
    assert not ef.evolve(first, "1h", kernel="none", loss="1/h", tol=5e-5).converged


def test_a_known_rate_keeps_the_clock_of_the_file():
    hours = np.arange(10) / 6
    values = chambers.without_collisions(3600 * hours, 0.5) * np.exp(-(hours[:, None] ** 2) / 2)
    table = chambers.table(chambers.noisy(values, "white", np.random.default_rng(0), 0.01))
    table["Time (s)"] = 2 * table["Time (s)"]
    options = {"kernel": "none", "scans": "7:10"}
    result = ef.fit(table, loss={"Time (h)": [0, 2], "Loss (1/h)": [0, 2]}, **options)
    assert 3600 * result.values["loss"] == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ef.InputError, match="no time within"):
        ef.fit(table, loss={"Time (h)": [0, 0.5], "Loss (1/h)": [0, 2]}, **options)


def test_a_decay_to_the_background_is_a_misfit():
    values = chambers.without_collisions(1500.0 * np.arange(6), 10.8) + 5
    table = chambers.table(chambers.noisy(values, "white", np.random.default_rng(0)))
    result = ef.fit(table, kernel="none", fit="loss,loss_exponent")
    assert not result.converged
    assert f"at {result.attributes['loss_diameter']:.4g} nm" in short_text(result)


def test_a_narrow_mode_that_takes_the_share_across_the_level_for_minutes():
    """The middle size reaches 60 nm after an hour, and the share then falls from 0.564."""
    data = {"Diameter (nm)": [20.0, 50.0, 100.0], "number": [100.0, 10, 1]}
    options = {"kernel": "none", "growth": "10nm/h", "above": "60nm", "level": 0.55, "tol": 1e-2}
    result = ef.evolve(data, "5h", scheme="particles", **options)
    assert not result.converged
    assert float(
        re.search(r"at the time ([\d.]+)", result.attributes["verdict"])[1]
    ) == pytest.approx(3600, abs=300)
    result = ef.evolve(data, "50h", **options)
    assert abs(result.passing_time - 3600) < result.passing_time_error < 2000


def test_particles_refuse_a_puff_between_two_reported_times():
    puff = {"Time (s)": [0, 2e4, 2e4, 20300, 20300], "Nucleation (1/cm3/s)": [0, 0, 0.2, 0.2, 0]}
    options = {"kernel": "none", "above": "300nm", "level": 0.5, "nucleation_size": "500nm"}
    options |= {"nucleation": puff, "loss": {"Diameter (nm)": [200, 400], "Loss (1/s)": [0, 3e-3]}}
    with pytest.raises(ef.InputError, match="at the time 20300"):
        ef.evolve(ef.lognormal([(1e4, 50, 1.3)]), "24h", scheme="particles", tol=1e-2, **options)
