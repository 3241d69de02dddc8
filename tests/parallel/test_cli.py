"""The commands, their files and their exit codes."""

import csv
import os
import pty
import subprocess

import numpy as np
import pytest
import xarray
from launching import ENV, EQFREE, assert_same_bits, run, true_error

import eqfree_mpi as ef
from eqfree_mpi.parallel import stack

QUICK = "solve", "--rho", 0.2, "--tol", 3e-3


def test_the_main_job_reports_once(main_job):
    path, job = main_job
    result = ef.load(path)
    assert job.out.count("converged") == job.err.count("on 2 ranks") == 1
    for figure in (f"{result.beta:.5f}", "0.33333", f"{true_error(result):.2e}"):
        assert figure in job.out
    assert "forced by the closure" in job.out
    assert "probed Jacobian" in job.out
    assert "\r" not in job.err
    assert os.listdir(path.parent) == [path.name]


def test_xarray_opens_every_group_with_named_coordinates(main_job):
    with xarray.open_dataset(main_job[0], engine="h5netcdf") as data:
        assert {data[name].dims for name in ("mass_cdf", "mass_cdf_error", "density")} == {
            ("size",)
        }
        assert list(data.coords) == ["size"]
        expected = {"format_version": 1, "converged": 1, "ranks": 2, "parallel_hdf5": 1, "seed": 0}
        assert expected.items() <= data.attrs.items()
        assert {"beta", "particles", "seconds", "tol", "petsc_version"} <= set(data.attrs)
    with xarray.open_dataset(main_job[0], engine="h5netcdf", group="history") as history:
        assert history["residual"].dims == ("step",)
    with xarray.open_dataset(main_job[0], engine="h5netcdf", group="realizations") as data:
        assert data["measures"].dims == ("realization", "measure")
        assert data["measures"].min() > 0


def test_serial_h5py_writes_the_same_file_and_says_so(main_job, tmp_path):
    code = (
        "import sys, types; from eqfree_mpi.cli.main import main\n"
        "from eqfree_mpi.parallel import stack\n"
        "stack.mpi(); stack.h5py().get_config = lambda: types.SimpleNamespace(mpi=False)\n"
        "sys.exit(main())"
    )
    path = tmp_path / "serial.h5"
    job = run("solve", "--rho", 0.5, "-o", path, program=[EQFREE[0], "-c", code], ranks=2)
    assert job.err.count("h5py is a serial build") == 1
    assert not ef.load(path).attributes["parallel_hdf5"]
    assert_same_bits(path, main_job[0])


def test_a_loaded_result_saves_again(main_job, tmp_path):
    ef.load(main_job[0]).save(tmp_path / "copy.h5")
    assert_same_bits(tmp_path / "copy.h5", main_job[0])
    with pytest.raises(ef.InputError, match="exists"):
        ef.load(main_job[0]).save(tmp_path / "copy.h5")


def test_plot_and_export(main_job, tmp_path):
    run("plot", main_job[0], "-o", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    run("export", main_job[0], "-o", tmp_path / "a.csv", ranks=2)
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    for name in ("size", "mass_cdf", "mass_cdf_error", "density"):
        np.testing.assert_array_equal(table[name], getattr(ef.load(main_job[0]), name))
    assert "exists" in run("export", main_job[0], "-o", tmp_path / "a.csv", expect=2).err
    assert "itself" in run("export", main_job[0], "-o", main_job[0], "--overwrite", expect=2).err


def test_exact_prints_a_table():
    rows = list(csv.DictReader(run("exact", "--rho", 0.5).out.splitlines()))
    at_one = next(row for row in rows if float(row["size"]) == 1)
    assert float(at_one["mass_cdf"]) == pytest.approx(0.52330304359, abs=1e-10)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve --rho 1.5", "rho must lie between 0.05 and 1"),
        ("solve --rho nan", "rho must lie"),
        ("solve --rho half", "'half' is not a number"),
        ("solve --rho auto", "needs an initial table"),
        ("solve --rho 0.5 --tol 0", "tol must lie"),
        ("solve --rho 0.5 --seed -1", "seed must"),
        ("solve --rho 0.5 -o taken.h5", "exists"),
        ("solve --rho 0.5 -o taken.h5 --resume", "not a whole result file"),
        ("solve --rho 0.5 -o nowhere/a.h5", "cannot write"),
        ("solve --rho 0.5 -o /proc/a.h5", "cannot write"),
        ("solve --rho 0.5 -o .", "is a folder"),
        ("solve --rho 0.5 --initial nothing.csv", "not a file"),
        ("solve --rho 0.5 -ksp_type nonsense", "nonsense"),
        ("solve --rho 0.5 --method renormalize -ksp_monitor", "newton only"),
        ("solve", "--rho"),
        ("exact --rho 0", "rho must lie"),
        ("plot taken.h5", "not a whole result file"),
        ("export missing.h5", "cannot read"),
        ("paper -o taken.h5/a", "cannot make the folder"),
    ],
)
def test_bad_input_gets_one_message_and_touches_nothing(tmp_path, words, cause):
    (tmp_path / "taken.h5").write_text("precious")
    job = run(*words.split(), cwd=tmp_path, ranks=2 if len(words) % 3 == 0 else None, expect=2)
    assert len(job.messages) == 1
    assert cause in job.messages[0]
    assert "Traceback" not in job.err
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("taken.h5", "precious")]


def test_petsc_options_take_effect(tmp_path):
    options = "-snes_max_it", 2, "-ksp_max_it", 3, "-ksp_rtol", 1e-9, "-ksp_monitor", "-snes_view"
    job = run(*QUICK, "--tol", 3e-4, *options, "--quiet", cwd=tmp_path, ranks=2, expect=3)
    for text in ("KSP Residual norm", "type: gmres", "type: bt", "type: python", "NOT CONVERGED"):
        assert text in job.out
    assert "warm-up" not in job.err
    result = ef.load(tmp_path / "profile.h5")
    assert not result.converged
    assert [step.krylov_iterations for step in result.history if step.kind == "newton"] == [3, 3]
    run("plot", tmp_path / "profile.h5")


@pytest.mark.parametrize("launcher", [[], ["mpirun", "-n", "2"]])
def test_a_terminal_gets_a_bar(tmp_path, launcher):
    screen, terminal = pty.openpty()
    words = [*launcher, *EQFREE, *map(str, QUICK)]
    subprocess.run(words, cwd=tmp_path, env=ENV, stderr=terminal, timeout=120, check=True)
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert b"\r[####" in shown


def test_doctor_finds_a_sound_stack(tmp_path):
    job = run("doctor", cwd=tmp_path, ranks=2)
    assert {line.split()[0] for line in job.out.splitlines()} == {"ok"}
    for text in (stack.mpi_version(), "agree on 2 ranks", "parallel", "every rank wrote"):
        assert job.out.count(text) == 1
    assert not os.listdir(tmp_path)


def test_copies_of_rank_zero_are_refused(tmp_path):
    foreign = {"PMI_SIZE": "4", "PMI_RANK": "0"}
    assert "started 4 processes" in run(*QUICK, cwd=tmp_path, env=foreign, expect=1).messages[0]
    assert "cure:" in run("doctor", cwd=tmp_path, env=foreign, expect=1).out
    assert not os.listdir(tmp_path)


def test_paper_draws_its_figures_and_table(tmp_path):
    code = (
        "import sys; from eqfree_mpi.cli import main, paper\n"
        "paper.EXPONENTS, paper.QUICK_PARTICLES = [0.5, 1.0], 1e7; sys.exit(main.main())"
    )
    run("paper", "--quick", "-o", tmp_path, program=[EQFREE[0], "-c", code], ranks=2)
    assert len(list(tmp_path.glob("figure[123].p*"))) == 6
    with open(tmp_path / "table.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 8
    for row in rows:
        assert (float(row["ks"]) <= 1e-3) == (row["scheme"] == "banded")
