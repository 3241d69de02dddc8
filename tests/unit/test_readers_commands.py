"""`eqfree inspect`, and exports that read back in."""

import re
import shlex
import sys

import numpy as np
import pytest
import table_forms
from launching import ROOT, run

import eqfree_mpi as ef

CHAMBER = ROOT / "docs/examples/chamber.csv"
WITHOUT_MPI = """
import sys
from eqfree_mpi.cli.main import main
code = main(sys.argv[1:])
assert "mpi4py.MPI" not in sys.modules or not sys.modules["mpi4py.MPI"].Is_initialized()
sys.exit(code)
"""


def inspect(*words, **options):
    # Or Debian would load its serial build of h5py, which never starts MPI.
    options["env"] = {"H5PY_ALWAYS_USE_MPI": "1"}
    return run("inspect", *words, program=[sys.executable, "-c", WITHOUT_MPI], **options)


def test_the_manual_shows_what_inspect_prints():
    page = (ROOT / "docs/tables.md").read_text()
    command, shown = re.search(r"    \$ eqfree inspect (.*)\n((?:    .*\n)+)", page).groups()
    printed = inspect(*shlex.split(command), cwd=ROOT).out
    assert printed.splitlines() == [line[4:] for line in shown.splitlines()]


def test_netcdf_4_is_inspected_without_mpi(tmp_path):
    known, scan = table_forms.write(np.random.default_rng(1), "netcdf 4", tmp_path / "a.nc")
    out = inspect(tmp_path / "a.nc", "--scan", scan + 1, "--density", table_forms.DENSITY).out
    number = float(re.search(r"total number +(\S+) 1/", out)[1])
    assert number == pytest.approx(known.number[scan], rel=0.005)


def test_a_damaged_heap_of_hdf5_gets_exit_2(tmp_path):
    table_forms.write(np.random.default_rng(1), "netcdf 4", path := tmp_path / "a.nc")
    content = bytearray(path.read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 16] = bytes(16)
    path.write_bytes(content)
    assert "is damaged" in inspect(path, expect=2).err


def test_scans_are_listed_past_an_unreadable_one(tmp_path):
    rows = ["0:00,0,0,0,0", *(f"1:{k % 60:02},{k},{k},{k},{3 * k}" for k in range(2, 101))]
    (path := tmp_path / "a.csv").write_text("\n".join(["Time,10nm,20nm,40nm,Total", *rows]))
    out = inspect(path, "--value-as", "dN (1/cm3)").out
    assert re.search(r"^ +1 +0:00 +unreadable: .*line 2", out, re.MULTILINE)
    assert re.search(r"^ +100 +1:40 +300 ", out, re.MULTILINE)
    assert "own total" in out and "100 scans, of which 30 are listed" in out
    assert "has 100 scans" in inspect(path, "--scan", 101, expect=2).err


def test_a_file_with_no_readable_scan_gets_exit_2(tmp_path):
    (path := tmp_path / "a.csv").write_text("Time,10nm,20nm,40nm\n1:00,1,2,1\n2:00,1,2,1\n")
    assert "--value-as" in inspect(path, expect=2).err


@pytest.mark.parametrize(
    ("initial", "options"),
    [
        (CHAMBER, {"kernel": "fuchs", "times": [600, 3600]}),
        ({"size": [1, 2, 4, 8], "number_density": [1, 0.5, 0.1, 1e-3]}, {"times": [0.5, 1]}),
    ],
    ids=["diameters", "plain sizes"],
)
def test_an_export_reads_back_in(tmp_path, initial, options):
    result = ef.evolve(initial, **{"kernel": "constant"} | options, scheme="sectional", tol=1e-2)
    result.save(tmp_path / "evolution.h5")
    run("export", tmp_path / "evolution.h5")
    for scan, number in enumerate(result.number[-2:], 1):
        data = ef.read_distribution(tmp_path / "evolution.csv", scan=scan)
        assert data.total_number == pytest.approx(number, rel=0.005)
        assert data.total_volume == pytest.approx(result.total_mass, rel=0.005)
        assert data._units == ef.read_distribution(initial)._units
        assert data.notes == ()
