"""Users' own models on several ranks, and their files."""

import json

import numpy as np
import pytest
import xarray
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
