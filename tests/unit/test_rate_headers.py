"""Every word of a rate table's header is applied or refused."""

import numpy as np
import pytest

import eqfree_mpi as ef
from eqfree_mpi.readers.rate_tables import read_rates


def rate(what, header, axis="Time (h)", value=1):
    table = read_rates({axis: [1, 2], header: [value] * 2}, what, "")
    return 3600 * table.values[0, 0] * table.unit.value


@pytest.mark.parametrize(
    ("what", "header", "axis", "expected"),
    [
        ("growth", "dr/dt (m/h)", "Radius (um)", 2),
        ("growth", "dDp/dt (m/h)", "Radius (um)", 1),
        ("growth", "Evaporation rate (m/h)", "Time (h)", -1),
        ("growth", "Radius shrinkage (m/h)", "Time (h)", -2),
        ("loss", "Loss % (1/h)", "Time (h)", 0.01),
        ("nucleation", "J1.5 (1/m3/h)", "Time (h)", 1),
        ("loss", "Loss (%/h)", "Time (h)", 0.01),
    ],
)
def test_words_are_applied(what, header, axis, expected):
    assert rate(what, header, axis) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (("growth", "Growth (nm/h)", "Radius (um)"), "dr/dt or dD/dt"),
        (("growth", "Evaporation (nm/h)", "Time (h)", -1), "sign"),
        (("growth", "Diameter growth (1/h)"), "'diameter'"),
        (("growth", "Loss (1/h)"), "'loss'"),
        (("growth", "-dD/dt (nm/h)"), "minus sign"),
        (("growth", "Growth, −dr/dt (nm/h)"), "minus sign"),
        (("loss", "Half loss (1/h)"), "'half'"),
    ],
)
def test_other_words_are_named(given, cause):
    with pytest.raises(ef.InputError, match=cause):
        rate(*given)


def test_minutes_and_seconds(tmp_path):
    (path := tmp_path / "a.csv").write_text("Time (mm:ss),Loss (1/h)\n01:00,1\n02:30,2\n")
    assert read_rates(path, "loss", "").times.tolist() == [60, 150]


def test_elapsed_hours_keep_their_zero(tmp_path):
    (path := tmp_path / "a.csv").write_text("Elapsed time (hh:mm),Loss (1/h)\n01:00,1\n02:30,2\n")
    assert read_rates(path, "loss", "").times.tolist() == [3600, 9000]


PLACES = ["{remark}\n{table}", "# {remark}\n{table}", "{table}# {remark}\n"]
GROWTH = "Time (h),Growth (nm/h)\n0,1\n2,1\n"


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "remark",
    ["Scale factor,1000", "values x 1000", "of the radius", "evaporation", "log10", "in nm/min"],
)
def test_text_that_may_change_the_rates_is_refused(remark, place, tmp_path):
    (path := tmp_path / "a.csv").write_text(place.format(remark=remark, table=GROWTH))
    with pytest.raises(ef.InputError, match=f"the file says '{remark}'"):
        read_rates(path, "growth", "")


@pytest.mark.parametrize(
    "remark", ["Run 3, every 5 min", "GR in nm/h", "Scale factor,1", "5 L/min"]
)
def test_other_text_is_left_alone(remark, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{remark}\n{GROWTH}")
    assert read_rates(path, "growth", "").values.tolist() == [[1], [1]]


def evolved(**rates):
    return ef.evolve(ef.lognormal([(1e4, 50, 1.5)]), "2h", kernel="none", tol=1e-2, **rates)


def test_what_a_table_leaves_open_in_time_is_said():
    late = evolved(loss={"Time (h)": [1, 2], "Loss (1/h)": [1, 1]})
    assert "begins late" in late.attributes["notes"]
    by_clock = evolved(loss={"Time": ["06:00", "08:00"], "Loss (1/h)": [1, 1]})
    assert "starts at 06:00" in by_clock.attributes["notes"]
    with pytest.raises(ef.InputError, match="from the start of the run"):
        evolved(loss={"Time (s)": [1.7e9, 1.8e9], "Loss (1/h)": [1, 1]})


def test_a_zero_leaves_the_power_law_between_other_rows():
    table = {"Time (h)": [0] * 3 + [2] * 3, "Diameter (nm)": [10, 1000, 2000] * 2}
    table["Loss (1/h)"] = [4, 0.04, 0, 0.04, 4, 0]
    result = ef.evolve({"Diameter (nm)": [100], "Number": [1]}, "2h", kernel="none", loss=table)
    assert result.number == pytest.approx([np.exp(-0.4 * 2)], 2e-3)


def test_a_loss_in_per_cent(tmp_path):
    (path := tmp_path / "a.csv").write_text("Diameter (nm),Wall loss (%/h)\n10,10\n500,10\n")
    for loss in (path, "10%/h"):
        assert evolved(loss=loss).number == pytest.approx([1e4 * np.exp(-0.2)], 1e-3)


def test_a_time_with_a_default_is_not_frozen_in_silence():
    with pytest.raises(ef.InputError, match="remove the default"):
        evolved(growth=lambda s, t=0: s * t)
    assert "remove the default" in evolved(loss=lambda s, t=0: 1e-4 + t).attributes["notes"]
    assert evolved(loss=lambda s, k=1e-4: k).number[0] == pytest.approx(4867.5, rel=1e-3)


def test_a_collision_rate_is_in_si_or_refused():
    with pytest.raises(ef.InputError, match="only a shape"):
        ef.collision_rate("fuchs+brownian", "10nm", "100nm")
    with pytest.raises(ef.InputError, match="20nm"):
        ef.collision_rate("fuchs", "10nm", "1um", fractal_dimension=2, primary_diameter=20)
    assert ef.collision_rate("1e-15*constant", "10nm", "1um") == pytest.approx(1e-15, abs=0)
