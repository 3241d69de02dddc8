"""Runs of scans, and their times."""

import chambers
import numpy as np
import pytest

import eqfree_mpi as ef
from eqfree_mpi.readers.moments import seconds_of

ROWS = "{clock},10,20,40,80\n{0},1,4,3,1\n{1},2,8,6,2\n{2},1,2,2,1\n"


@pytest.mark.parametrize(
    "labels",
    [
        ["06/12/17 23:58:00", "06/13/17 00:00:30"],
        ["12/06/2017 23:58", "13/06/2017 0:00:30"],
        ["06/12/17 23:58:00", "07/12/17 00:00:30"],
        ["2017-12-31T23:58:00Z", "2018-01-01T00:00:30Z"],
        ["11:58 PM", "12:00:30 AM"],
        ["0 minutes since 2022-08-01 00:00:00", "2.5 minutes since 2022-08-01 00:00:00"],
        ["t = 0 s", "t = 2,5 min"],
    ],
)
def test_times_are_read_across_midnight(labels):
    assert seconds_of(labels, "").tolist() == [0, 150]


def test_a_run_has_its_times_its_channels_and_its_scans():
    values = chambers.without_collisions([0, 60, 180], loss=3)
    scans = ef.read_scans(chambers.table(values, np.array([100.0, 160, 280])))
    assert scans.time.tolist() == [0, 60, 180]
    np.testing.assert_allclose(scans.diameter, chambers.DIAMETER, rtol=1e-6)
    np.testing.assert_allclose(scans.dN_dlogDp, values, rtol=1e-4, atol=1e-6)
    assert scans[-1].total_number == pytest.approx(1e4 * np.exp(-0.15), rel=1e-3)
    assert scans[1:].time.tolist() == [0, 120]


def test_a_gap_at_the_end_of_a_scan_is_no_zero():
    values = np.ones((3, len(chambers.DIAMETER)))
    values[1, :2], values[2, -3:] = np.nan, 0
    scans = ef.read_scans(chambers.table(values))
    np.testing.assert_allclose(scans.dN_dlogDp, values[:, 2:], rtol=1e-4)


def test_times_are_never_guessed(tmp_path):
    def read(clock, *times, **options):
        (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=clock))
        return ef.read_scans(path, size_as="diameter (nm)", value_as="dN/dlogDp (1/cm3)", **options)

    assert read("Time (min)", 0, 2, 5).time.tolist() == [0, 120, 300]
    assert read("Sample", 1, 2, 3, interval="1min", scans="2:3").time.tolist() == [0, 60]
    with pytest.raises(ef.InputError, match="--interval"):
        read("Sample", 1, 2, 3)
    with pytest.raises(ef.InputError, match="'n/a' is not a time"):
        read("Time (min)", "n/a", 2, 5)
    with pytest.raises(ef.InputError, match="at odds"):
        read("Year,DOY,Hour", "2024,65,1250", "2024,65,1255", "2024,65,1300")
    with pytest.raises(ef.InputError, match="at odds"):
        read("Time,Seconds", "10:00,00", "10:01,05", "10:02,10")
    with pytest.raises(ef.InputError, match="mm:ss"):
        read("Time (mm:ss)", "0:00:00", "5:10:00", "10:20:00")
    with pytest.raises(ef.InputError, match="not later"):
        read("Time", "10:00", "10:05", "10:03")
    with pytest.raises(ef.InputError, match="from 1 to 3"):
        read("Time (min)", 0, 2, 5, scans=(2, 4))


@pytest.mark.parametrize(
    ("clock", "times"),
    [
        ("Time (mm:ss)", ["55:00", "58:00", "1:01:00"]),
        ("Time (min)", ["0:30", "3:30", "6:30"]),
        ("Time", ["2024-03-31T01:55+01:00", "2024-03-31T01:58+01:00", "2024-03-31T03:01+02:00"]),
        ("Time", ["2024-11-03T01:58-04:00", "2024-11-03T01:01-05:00", "2024-11-03T01:04-05:00"]),
        ("Timestamp", [1709632800, 1709632980, 1709633160]),
        ("Date Time", [45356.4 + k / 480 for k in range(3)]),
        ("DOY", [65.4 + k / 480 for k in range(3)]),
        ("Year,Month,Day,Hour,Minute", ["2024,2,29,23,55", "2024,2,29,23,58", "2024,3,1,0,1"]),
        ("Date,Time (min)", ["2024-02-29,1435", "2024-02-29,1438", "2024-03-01,1"]),
        ("Date,Time (min)", ["2024-02-29,0", "2024-02-29,3", "2024-03-01,6"]),
        ("Day,Time (min)", ["7,1435", "7,1438", "8,1"]),
        ("Time (h)", ['"0,95"', '"1,00"', '"1,05"']),
        ("Time (s)", ["900", '"1,080.0"', '"1,260.0"']),
        ("Time (s)", ["900", "1 080", "1 260"]),
        ("Time", ["0h 57min", "1h 0min", "1h 3min"]),
        ("time_mm_ss", ["02:30", "05:30", "08:30"]),
        ("Year,DOY,Hour,Minute", ["2023,365,23,55", "2023,365,23,58", "2024,1,0,1"]),
        ("Experiment day,Time (min)", ["7,1435", "7,1438", "8,1"]),
        ("Date,Time", [f"2024-03-05 00:00:00,10:0{k}:00" for k in (0, 3, 6)]),
        (
            "Local time,UTC time",
            [
                f"2024-03-31 {a}:00,2024-03-31 {b}:00"
                for a, b in (("01:55", "00:55"), ("01:58", "00:58"), ("03:01", "01:01"))
            ],
        ),
        ("Day,Time", ["7,23:55", "7,23:58", "8,00:01"]),
        ("Year,Month,Day,Time", ["2024,2,29,23:55", "2024,2,29,23:58", "2024,3,1,00:01"]),
    ],
)
def test_a_header_says_how_its_times_are_read(clock, times, tmp_path):
    (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=clock))
    scans = ef.read_scans(path, size_as="diameter (nm)", value_as="dN/dlogDp (1/cm3)")
    assert scans.time.tolist() == [0, 180, 360]


def test_a_date_beside_hours_counts_or_is_in_doubt(tmp_path):
    def read(clock, *times):
        (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=clock))
        return ef.read_scans(path, size_as="diameter (nm)", value_as="dN/dlogDp (1/cm3)").time

    hours = read("Date,Time (h)", "2024-03-01,9", "2024-03-02,10", "2024-03-03,11") / 3600
    assert hours.tolist() == [0, 25, 50]
    with pytest.raises(ef.InputError, match="either elapsed or within its day"):
        read("Date,Time (h)", "2024-03-01,9", "2024-03-01,10", "2024-03-02,11")
    with pytest.raises(ef.InputError, match="minutes and seconds"):
        read("Time", "00:30.0", "05:30.0", "10:30.0")


def test_zones_without_offsets_are_refused():
    with pytest.raises(ef.InputError, match="CEST, CET"):
        seconds_of(["01:55 CET", "03:00 CEST"], "")


@pytest.mark.parametrize("days", ["DOY", "Day"])
def test_days_are_added_to_the_times_of_day(days, tmp_path):
    times = "101,10:00", "102,11:00", "104,11:30"
    (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=f"{days},Time"))
    assert (ef.read_scans(path, value_as="dN (1/cm3)").time / 3600).tolist() == [0, 25, 73.5]


@pytest.mark.parametrize(
    ("clock", "times"),
    [
        ("Date,Time", ["20240105,10:00", "20240106,11:00", "20240108,11:30"]),
        ("Date,Time", ["5 Jan 2024,10:00", "6 Jan 2024,11:00", "8 Jan 2024,11:30"]),
        ("Time", ["Jan 31 2024 10:00", "Feb 1 2024 11:00", "Feb 3 2024 11:30"]),
        ("Time", ["0 days 00:00:00", "1 days 01:00:00", "3 days 01:30:00"]),
        ("Time", ["Day 1 10:00", "Day 2 11:00", "Day 4 11:30"]),
        ("Day,Time", ["Fri,10:00", "Sat,11:00", "Mon,11:30"]),
        ("Date,Time,AM/PM", ["2024-01-05,11:00,AM", "2024-01-06,12:00,PM", "2024-01-08,12:30,PM"]),
        ("Time (h),Time (min)", ["0,0", "25,1500", "74,4410"]),
        ("Time (h),Time (min)", ["9,40", "34,40", "83,10"]),
    ],
)
def test_no_part_of_a_time_is_dropped(clock, times, tmp_path):
    (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=clock))
    assert (ef.read_scans(path, value_as="dN (1/cm3)").time / 3600).tolist() == [0, 25, 73.5]


@pytest.mark.parametrize(
    ("clock", "times", "cause"),
    [
        ("Date,Time", ["240105,10:00", "240106,11:00", "240107,11:30"], "date in an unknown form"),
        ("Timestamp", [2024033101, 2024033102, 2024033103], "is not a time"),
        ("Timestamp", [202403310100, 202403310105, 202403310110], "is not a time"),
        ("Time,Zone", ["01:50,CET", "01:55,CET", "03:00,CEST"], "several zones"),
    ],
)
def test_times_in_doubt_are_refused(clock, times, cause, tmp_path):
    (path := tmp_path / "scans.csv").write_text(ROWS.format(*times, clock=clock))
    with pytest.raises(ef.InputError, match=cause):
        ef.read_scans(path, value_as="dN (1/cm3)")


def test_a_scan_with_an_inner_gap_is_left_out(tmp_path):
    rows = "0,5,9,4\n1,5,,4\n2,4,8,3\n"
    (path := tmp_path / "a.csv").write_text(f"Time (min),20 nm,30 nm,45 nm\n{rows}")
    scans = ef.read_scans(path, value_as="dN (1/cm3)")
    assert scans.scan.tolist() == [1, 3]
    assert "inner channels" in scans.notes[0]


def test_a_source_keeps_the_zero_of_its_times(tmp_path):
    rows = "60,20,20,20\n120,0,0,0\n180,0,0,0\n"
    (path := tmp_path / "a.csv").write_text(
        f"# dN (1/cm3/min)\nTime (min),20 nm,30 nm,45 nm\n{rows}"
    )
    result = ef.evolve(None, "2h", kernel="none", source=path, tol=1e-2)
    assert result.number == pytest.approx([60 * (60 + 30)], 1e-3)
    assert "begin late" in result.attributes["notes"]
