"""Users' own models on several ranks, and their files."""

import csv
import json

import numpy as np
import pytest
import xarray
from branches import traced
from launching import assert_same_bits, run, script
from linear_models import SPIRAL, Linear

import eqfree_mpi as ef


def test_results_are_stored_and_drawn(tmp_path):
    results = {
        "point": ef.fixed_point(Linear(SPIRAL), eigenvalues=2, tol=1e-2),
        "course": ef.integrate(Linear(SPIRAL), [1, 2], tol=1e-2),
    }
    for name, result in results.items():
        result.save(path := tmp_path / f"{name}.h5")
        assert repr(ef.load(path)) == repr(result)
        with xarray.open_dataset(path, engine="h5netcdf") as dataset:
            np.testing.assert_array_equal(dataset["state"], result.state)
        run("plot", path)
        table = np.genfromtxt(run("export", path).out.strip(), delimiter=",", names=True)
        np.testing.assert_array_equal(table["state"], result.state.ravel())
    np.testing.assert_array_equal(
        ef.load(tmp_path / "point.h5").eigenvalues, results["point"].eigenvalues
    )


def test_one_rank_and_three_give_the_same_bits(tmp_path):
    for ranks in (1, 3):
        options = json.dumps({"output": str(tmp_path / f"{ranks}.h5")})
        assert not run(options, program=script("own_model.py"), ranks=ranks).out
    assert_same_bits(tmp_path / "1.h5", tmp_path / "3.h5")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "RunError: Halving.evolve returned NaN, in the realization"),
        ("other problem", "InputError: all ranks"),
    ],
)
def test_a_fault_on_one_rank_reaches_all(fault, message):
    assert run(fault, program=script("own_model.py"), ranks=3).out.count(message) == 3


@pytest.mark.parametrize("kind", ["branch", "projective"])
def test_stops_and_ranks_change_no_bit_of_a_long_run(kind, tmp_path):
    program = script("long_runs.py")
    run(kind, tmp_path / "a.h5", 0, program=program)
    for ranks, last_run in ((2, 400), (1, 900)):
        run(kind, tmp_path / "b.h5", last_run, program=program, ranks=ranks, expect=75)
    assert "resuming after step" in run(kind, tmp_path / "b.h5", 0, program=program, ranks=3).err
    assert ef.load(tmp_path / "a.h5").converged
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")


def test_a_branch_is_stored_drawn_and_exported(tmp_path):
    result, _ = traced("cubic", noisy=False, eigenvalues=1, output=(path := tmp_path / "a.h5"))
    assert repr(ef.load(path).bifurcations) == repr(result.bifurcations)
    with xarray.open_dataset(path, engine="h5netcdf") as dataset:
        assert dataset["state"].dims == ("point", "component")
        assert dataset["eigenvalue_real"].dims == ("point", "eigenvalue")
        assert dataset["bifurcation_kind"].values.astype(str).tolist() == ["fold", "fold"]
    run("plot", path)
    with open(run("export", path).out.strip()) as table:
        rows = list(csv.DictReader(table))
    assert [float(row["parameter"]) for row in rows if not row["kind"]] == result.parameter.tolist()
    for before, row, after in zip(rows, rows[1:], rows[2:], strict=False):
        assert bool(row["kind"]) <= (before["unstable"] != after["unstable"])
    assert sum(row["kind"] == "fold" for row in rows) == 2
