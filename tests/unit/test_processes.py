"""Growth, nucleation, breakup and rates that vary, by the sectional scheme, against formulas."""

import pickle

import boxes
import numpy as np
import pytest
from scipy import optimize, special

import eqfree_mpi as ef
from eqfree_mpi.models.coagulation.rates import Rate
from eqfree_mpi.report.summaries import summary

AEROSOL = ef.lognormal([(1e4, 50, 1.5)])
NEW = {"kernel": "none", "nucleation_size": "2nm"}


def test_a_front_is_within_the_estimate_and_the_mass_balances():
    result = (case := boxes.nucleation()).evolve(tol=1e-3)
    assert case.error(result) <= result.error_estimate <= 1e-3
    assert boxes.imbalance(result) < 1e-10
    assert "mass budget" in summary(result)


def test_what_a_source_adds_beyond_the_outlet_is_lost_at_once():
    source = {"size": [1, 2, 4, 8], "dN/dlns": [1, 1, 1, 1]}
    result = ef.evolve(None, [1], kernel="none", source=source, max_size=3, tol=1e-2)
    # The first channel begins at 1/√2.
    exact = (np.log(2**0.5 * result.size) / np.log(2**0.5 * 3)).clip(0, 1)
    assert np.abs(result.number_cdf[0] - exact).max() <= result.error_estimate <= 1e-2


def test_halves_of_one_size_stay_atoms():
    """Each generation has twice the particles of Poisson's law."""
    result = ef.evolve(
        "monodisperse", [1.5], kernel="none", breakup=1, fragments="halves", tol=1e-2
    )
    assert result.converged
    below = np.interp(0.75 / 2.0 ** np.arange(4), result.size, result.mass_cdf[0])
    np.testing.assert_allclose(below, special.pdtrc(np.arange(4), 1.5), atol=result.error_estimate)
    assert result.number[0] == pytest.approx(np.exp(1.5), rel=result.error_estimate)


def test_an_atom_that_grows_stays_a_step():
    result = ef.evolve(
        {"Diameter (nm)": [10], "Number (1/cm3)": [5]}, "2h", kernel="none", growth="5nm/h"
    )
    assert result.converged
    np.testing.assert_allclose(result.number_cdf[0], result.diameter > 20, atol=1e-3)


def test_a_largest_size_lets_a_settling_kernel_run():
    def settling(x, y):
        return (np.cbrt(x) + np.cbrt(y)) ** 2 * abs(np.cbrt(x) ** 2 - np.cbrt(y) ** 2)

    with pytest.raises(ef.InputError, match="gels"):
        ef.evolve("exponential", [1], kernel=settling, rate=1, scheme="sectional")
    result = ef.evolve("exponential", [0.5], kernel=settling, rate=1, max_size=100, tol=2e-2)
    assert result.converged
    assert 0.01 < result.mass_lost[0] == pytest.approx(result.total_mass - result.mass[0])


def test_a_stiff_rate_may_set_in_after_a_quiet_time():
    def breakup(size, time):
        return 1e3 * size * max(time - 1, 0)

    result = ef.evolve("monodisperse", [1.2], kernel="none", breakup=breakup, tol=1e-2)
    assert result.number[0] == pytest.approx(21, rel=result.error_estimate)
    assert result.converged


def test_a_function_of_time_has_its_jumps_and_turns_as_breaks():
    def function(size, time):
        return np.full(size.shape, np.sin(time) ** 2 + (time > 0.7))

    rate = Rate(function).probed(np.ones(1), 4.0, "rate")
    np.testing.assert_allclose(rate.breaks, [0.7, 0.7, np.pi / 2, np.pi], atol=2e-2)
    assert rate.breaks[0] <= 0.7 < rate.breaks[1] < 0.7 + 1e-8


@pytest.mark.parametrize(
    "content",
    [
        "Time (h),Nucleation (1/cm3/s)\n0,0\n1,4\n1,2\n2,2\n",
        "time;J\nmin;cm-3 s-1\n0;0\n60;4,0\n60;2\n120;2\n",
        "Time,J [#/cm3/h]\n23:00,0\n00:00,14400\n00:00,7200\n01:00,7200\n",
    ],
)
def test_a_table_in_time_is_linear_between_its_rows_and_may_step(content, tmp_path):
    (path := tmp_path / "rate.csv").write_text(content)
    result = ef.evolve(None, "30min,2h", nucleation=path, tol=1e-2, **NEW)
    np.testing.assert_allclose(result.number, [1800, 14400], rtol=result.error_estimate)


def test_a_table_may_have_both_times_and_sizes():
    table = {"t (h)": [0, 0, 1, 1], "Diameter (nm)": [1, 1e3] * 2, "Loss (1/h)": [0, 0, 2, 2]}
    result = ef.evolve(AEROSOL, "1h", kernel="none", loss=table, tol=1e-2)
    assert result.number[0] == pytest.approx(1e4 / np.e, rel=result.error_estimate)


def test_a_source_may_be_a_function_or_a_run_of_scans():
    result = ef.evolve(None, [2], kernel="none", source=lambda s, t: t * np.exp(-s), tol=1e-2)
    np.testing.assert_allclose([result.number, result.mass], 2, rtol=result.error_estimate)
    scans = {"Time (s)": [0, 0, 0, 9, 9, 9], "Diameter (nm)": [10, 20, 40] * 2}
    scans["dN (1/cm3/s)"] = [1, 2, 3, 7, 4, 1]
    result = ef.evolve(None, [9], kernel="none", source=scans, tol=1e-2)
    assert result.number[0] == pytest.approx(81, rel=result.error_estimate)


def test_an_evolution_goes_on_from_an_earlier_one(tmp_path):
    first = ef.evolve(AEROSOL, "1h", kernel="fuchs", output=tmp_path / "first.h5")
    whole = ef.evolve(AEROSOL, "3h", kernel="fuchs")
    for earlier in (pickle.loads(pickle.dumps(first)), tmp_path / "first.h5"):
        later = ef.evolve(earlier, "2h", kernel="fuchs")
        np.testing.assert_allclose(
            [later.number, later.mass], [whole.number, whole.mass], rtol=1e-3
        )
        assert later.attributes["number_unit"] == "1/cm3"


def test_a_changed_process_is_not_resumed(tmp_path):
    options = {
        "kernel": "none",
        "loss": "1/h",
        "tol": 0.05,
        "output": tmp_path / "a.h5",
        "resume": True,
    }
    ef.evolve(AEROSOL, "1h", **options)
    with pytest.raises(ef.InputError, match="growth is '' there"):
        ef.evolve(AEROSOL, "1h", growth="1nm/h", **options)


def test_the_reported_quantities_of_the_constant_kernel(tmp_path):
    """n stays exponential, with the mean size 1 + t/2."""
    asked = {"sink_size": 2, "above": 5, "level": 0.3, "output": tmp_path / "a.h5"}
    ef.evolve("exponential", [6], kernel="constant", scheme="sectional", **asked)
    result = ef.load(asked["output"])
    mean = 1 + result.time / 2
    assert np.all(
        abs(result.coagulation_sink - np.exp(-2 / mean) / mean) <= result.coagulation_sink_error
    )
    assert np.all(
        abs(result.mass_above - special.gammaincc(2, 5 / mean)) <= result.mass_above_error
    )
    time = optimize.brentq(lambda t: special.gammaincc(2, 5 / (1 + t / 2)) - 0.3, 0, 6)
    assert abs(result.passing_time - time) <= result.passing_time_error < 0.01


@pytest.mark.parametrize(("above", "level", "end"), [(10, 0.05, 300), (5, 0.2, 70)])
def test_a_crossing_within_the_first_of_the_times(above, level, end):
    asked = {"above": above, "level": level, "sink_size": 3, "tol": 1e-2}
    result = ef.evolve("exponential", [end], kernel="constant", scheme="sectional", **asked)
    time = 2 * above / special.gammainccinv(2, level) - 2
    assert abs(result.passing_time - time) <= result.passing_time_error < 0.1
    assert abs(result.coagulation_sink[0] - np.exp(-3)) <= result.coagulation_sink_error[0]


@pytest.mark.parametrize("rate", [{"Time": [0, 9], "Rate": [3, 3]}, lambda time: 3.0])
def test_a_rate_that_could_vary_and_does_not(rate):
    result = ef.evolve("exponential", [2], kernel="constant", rate=rate, scheme="sectional")
    assert result.number == pytest.approx([2 / (2 + 3 * 2)], 1e-3)


def test_a_liquid_has_smoluchowskis_rate_and_agglomerates_collide_by_their_envelopes():
    in_water = ef.collision_rate("fuchs", "1um", "1um", viscosity="0.89 mPa s")
    assert in_water == pytest.approx(8 * 1.380649e-23 * 298.15 / 3 / 0.89e-3, rel=1e-3, abs=0)
    # Each has 100 primary particles, and so ten times their diameter.
    volume, shape = 100 * np.pi / 6 * 1e-18, {"fractal_dimension": 2, "primary_diameter": "1um"}
    rate = ef.collision_rate("fuchs", volume, "1um", viscosity="0.89cP", **shape)
    assert rate / in_water == pytest.approx(11 * 1.1 / 4, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"growth": "3nm"}, "wrong dimension"),
        ({"growth": "fast"}, "not a file, nor a rate"),
        ({"growth": lambda s: np.nan * s}, "must be finite"),
        ({"nucleation": "1/cm3/s"}, "together"),
        ({"nucleation": "-1/cm3/s", "nucleation_size": "2nm"}, "nucleation must lie"),
        ({"fragments": "halves"}, "needs a rate"),
        ({"breakup": "1/h", "fragments": "thirds"}, "uniform, halves or a function"),
        ({"breakup": "1/h", "fragments": lambda s, parent: 1 / parent}, "hold 0.5 times"),
        ({"max_size": "0.1nm"}, "all of the data is above"),
        ({"kernel": "none"}, "give another process"),
        ({"fractal_dimension": 1.8}, "need a --primary-diameter"),
        ({"fractal_dimension": 1.8, "kernel": "hall"}, "applies only to"),
        ({"viscosity": "1cP", "kernel": "hall"}, "only in a gas"),
        ({"level": 0.5}, "needs a size"),
        ({"loss": {"Time (h)": [1, 0], "Loss (1/h)": [1, 2]}}, "must not fall"),
        ({"loss": {"Time (h)": [0, 1], "Loss x1000 (1/h)": [1, 2]}}, "must be like"),
        ({"growth": {"Time (h)": [0, 1], "GR nm/h": [1, 2]}}, "in brackets"),
        ({"times": "steady", "source": AEROSOL, "loss": lambda s, t: 1 + t}, "no steady state"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ef.InputError, match=cause):
        ef.evolve(**{"initial": AEROSOL, "times": "1h", "kernel": "fuchs"} | options)
