"""The shipped job scripts, submitted to a real SLURM."""

import os
import re
import sys
from pathlib import Path

import private_slurm
import pytest
from launching import ROOT, assert_same_bits, run, true_error, wait_for

import eqfree_mpi as ef

LAUNCHERS = pytest.mark.parametrize("launcher", ["mpirun", "srun --mpi=pmix"])
LONG = "--rho", 0.5, "--tol", 2e-4


@pytest.fixture(scope="module")
def slurm():
    if missing := private_slurm.missing_tools():
        reason = f"SLURM is not installed: no {', '.join(missing)}"
        (pytest.fail if os.environ.get("EQFREE_REQUIRE_SLURM") else pytest.skip)(reason)
    with private_slurm.cluster() as command:
        yield command


@pytest.fixture
def submit(slurm, tmp_path):
    def submit(name, *words, options=("--ntasks=2",), launcher="mpirun", **variables):
        script = ROOT / "jobs" / f"{name}.sbatch"
        words = "sbatch", "--parsable", "--nodes=1", *options, script, *words
        program = str(Path(sys.executable).with_name("eqfree"))
        return slurm(*words, cwd=tmp_path, LAUNCHER=launcher, EQFREE=program, **variables)

    return submit


@pytest.fixture
def finish(slurm, tmp_path):
    def finish(job, state="COMPLETED"):
        wait_for(lambda: not slurm("squeue", "-h"), 400)
        log = "".join(path.read_text() for path in tmp_path.glob("*.out"))
        assert set(re.findall(r"JobState=(\w+)", slurm("scontrol", "show", "job", job))) == {
            state
        }, log
        return log

    return finish


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "a.h5"
    run("solve", *LONG, "-o", path, ranks=2)
    return path


def assert_written_in_parallel(path, tol=1e-3):
    result = ef.load(path)
    assert (result.attributes["ranks"], result.attributes["parallel_hdf5"]) == (2, 1)
    assert true_error(result) <= tol


@LAUNCHERS
def test_a_signalled_job_requeues_itself_and_finishes(
    slurm, submit, finish, unbroken, tmp_path, launcher
):
    job = submit("solve", *LONG, "-o", "a.h5", options=(), launcher=launcher)
    wait_for((tmp_path / "a.h5.checkpoint").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    log = finish(job)
    assert re.search(r"stopped by a signal.*Requeueing.*resuming after step", log, re.DOTALL)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    assert_written_in_parallel(tmp_path / "a.h5", 2e-4)
    assert_same_bits(tmp_path / "a.h5", unbroken)


def test_a_cancelled_job_stays_cancelled(slurm, submit, finish, tmp_path):
    job = submit("solve", "--tol", 3e-5, "-o", "a.h5", launcher="srun --mpi=pmix")
    wait_for((tmp_path / "a.h5.checkpoint").exists)
    slurm("scancel", job)
    assert "Requeueing" not in finish(job, "CANCELLED")


def test_bad_input_fails_the_job(submit, finish):
    assert "rho must lie" in finish(submit("solve", "--rho", 7), "FAILED")


@LAUNCHERS
def test_the_array_over_rho(submit, finish, tmp_path, launcher):
    job = submit("sweep", options=("--ntasks=2", "--array=1,3"), launcher=launcher)
    finish(job)
    for rho in (0.1, 0.3):
        assert_written_in_parallel(tmp_path / f"sweep-{job}/rho-{rho}.h5")


@LAUNCHERS
def test_the_scaling_study(submit, finish, tmp_path, launcher):
    job = submit("scaling", "--tol", 1e-3, launcher=launcher)
    finish(job)
    folder = tmp_path / f"scaling-{job}"
    rows = (folder / "scaling.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows] == ["ranks", "1", "2"]
    assert_written_in_parallel(folder / "ranks-2.h5")
    assert_same_bits(folder / "ranks-1.h5", folder / "ranks-2.h5")


def test_the_paper_job_starts_and_gives_up_after_its_restarts(slurm, submit, finish, tmp_path):
    job = submit("paper", "--quick", MAX_RESTARTS="0")
    wait_for((tmp_path / "paper/quick-runs/banded-newton-0.1.h5").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    assert "Giving up after 0 restarts" in finish(job, "FAILED")
