"""`eqfree kinetics`: its tables and files, and stops on any number of ranks."""

import csv
import sys

import numpy as np
import pytest
import xarray
from launching import assert_same_bits, run

import eqfree_mpi as ef

TABLE = "from,to,rate\n1,0,1\n1,-0.5,0.3\n1,-1,0.2\n0,-0.5,2\n0,-1,0.5\n-0.5,-1,1\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "chain.csv").write_text(TABLE)
    return tmp_path / "chain.csv"


@pytest.mark.parametrize(
    "data",
    [
        "chain",
        *(pytest.param(name, marks=pytest.mark.study) for name in ("white-noise", "brownian")),
    ],
)
def test_ranks_and_stops_change_no_bit(table, tmp_path, data):
    source = ["--generator", table] if data == "chain" else ["--initial", data, "--tol", 0.1]
    words = "kinetics", *source, "--times", "0.5,2", "--seed", 4, "--resume", "-o"
    run(*words, "1.h5", cwd=tmp_path)
    run(*words, "2.h5", cwd=tmp_path, ranks=2)
    run(*words, "3.h5", "--max-minutes", 1e-6, cwd=tmp_path, expect=75)
    run(*words, "3.h5", cwd=tmp_path, ranks=3)
    for other in ("2.h5", "3.h5"):
        assert_same_bits(tmp_path / "1.h5", tmp_path / other)
    assert "flux is" in run(*words, "1.h5", "--flux", "u^2", cwd=tmp_path, expect=2).err
    run("plot", "1.h5", cwd=tmp_path)
    run("export", "1.h5", cwd=tmp_path)


def test_a_drifting_field_gives_the_same_bits_on_any_ranks(tmp_path):
    code = (
        "import sys, eqfree_mpi as ef\n"
        "field = ef.MarkovField(0, 1, lambda u: 1, lambda u, v: 4 * v, cells=8)\n"
        "ef.kinetics(field, [2], tol=0.1, output=sys.argv[1])"
    )
    for ranks in (1, 2, 3):
        run("-c", code, tmp_path / f"{ranks}.h5", program=[sys.executable], ranks=ranks)
        assert_same_bits(tmp_path / "1.h5", tmp_path / f"{ranks}.h5")


def test_the_file_and_its_export(table, tmp_path):
    words = "kinetics", "--generator", table, "--times", "0.2,0.4", "--flux", "-log(u+2)"
    assert "from the Lax equation" in run(*words, cwd=tmp_path).out
    with xarray.open_dataset(tmp_path / "kinetics.h5", engine="h5netcdf") as data:
        for name in ("generator", "generator_error", "generator_lax"):
            assert data[name].dims == ("time", "from", "to")
        assert data["state"].values.tolist() == data["to"].values.tolist() == [-1, -0.5, 0, 1]
        rate = float(data["generator"].sel({"time": 0.4, "from": 1, "to": 0}))
        np.testing.assert_allclose(data["generator"].sum("to"), 0, atol=1e-12)
    run("export", "kinetics.h5", cwd=tmp_path)
    with open(tmp_path / "kinetics.csv") as stream:
        last = list(csv.DictReader(stream))[-1]
    assert [float(last[name]) for name in ("time", "from", "to", "rate")] == [0.4, 1, 0, rate]


def test_a_limit_that_is_too_low_is_not_called_converged(table, tmp_path):
    words = "kinetics", "--generator", table, "--times", 1, "--tol", 3e-5, "--max-particles", 1e7
    assert "NOT CONVERGED" in run(*words, cwd=tmp_path, expect=3).out


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("0,1,2\n", [], "line 8: the jump from 0 to 1 is upward"),
        ("2,1,-2\n", [], "line 8: the rate from 2 to 1 is negative"),
        ("1,0,3\n", [], "line 2 gives another rate"),
        ("1,1,-7\n", [], "from 1 to itself"),
        ("".join(f"{k},0,1\n" for k in range(2, 200)), [], "the limit is 200"),
        ("", ["--flux", "-u^2"], "not convex on the states"),
        ("", ["--flux", "u^3"], "bends down at u = -0.5"),
        ("", ["--flux", "u*log(u)"], "not finite at u = -1"),
        ("", ["--flux", "open('x')"], "may not contain"),
        ("", ["--times", "1e6"], "the limit is 1000"),
        ("", ["--initial", "brownian"], "not allowed with"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_bad_input_gets_exit_2_and_the_reason(table, tmp_path, rows, options, cause):
    table.write_text(TABLE + rows)
    job = run("kinetics", "--generator", table, "--times", 1, *options, cwd=tmp_path, expect=2)
    assert cause in job.messages[0]
    assert list(tmp_path.iterdir()) == [table]


def test_a_whole_matrix_in_any_order_reads_like_its_jumps(table, tmp_path):
    plain = ef.kinetics(table, [1])
    rows = [
        f"{rate:.3f};{plain.state[j]};{plain.state[i]}".replace(".", ",")
        for (i, j), rate in np.ndenumerate(plain.initial_generator)
    ]
    (tmp_path / "b.csv").write_text("\r\n".join(["Rate (1/m);To;From", *rows[::-1]]), "utf-16")
    np.testing.assert_array_equal(ef.kinetics(tmp_path / "b.csv", [1]).generator, plain.generator)
