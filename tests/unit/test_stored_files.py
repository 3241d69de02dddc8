"""Results and checkpoints of every format still open, and are still finished to the right answer.

The files in tests/data stand for those that users hold, so they are never written anew.
"""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, run, true_error
from markov_fields import GROENEBOOM_VARIANCE
from markov_fields import true_error as lax_error

import eqfree_mpi as ef
from eqfree_mpi.parallel import stack
from eqfree_mpi.runs.engine.formats import stored_names
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.curves.progress import CurveProgress
from eqfree_mpi.solvers.cycle_branches.progress import CycleBranchProgress
from eqfree_mpi.solvers.cycles.solver import CycleProgress
from eqfree_mpi.solvers.newton.solver import RootProgress
from eqfree_mpi.solvers.stepping.progress import SteppingProgress
from eqfree_mpi.solvers.tuned.low_rank import LowRankProgress
from eqfree_mpi.solvers.tuned.progress import SearchProgress

DATA = ROOT / "tests/data"


class Relaxing(ef.Model):
    """x' = 1 − x, from 0."""

    def initial_state(self):
        return [0.0]

    def lift(self, state, particles, random):
        return state + (random.random() - 0.5) / np.sqrt(particles)

    def evolve(self, x, time, random):
        return 1 + (x - 1) * np.exp(-time)

    def restrict(self, x):
        return x


class Folding(Relaxing):
    """x ← x + (p − x²)/2, which has a fold at p = 0."""

    p = 0.25

    def initial_state(self):
        return [0.5]

    def evolve(self, x, time, random):
        return x + (self.p - x**2) / 2


CHAIN = ef.MarkovChain([-1, 0, 1], [[0, 0, 0], [0.5, 0, 0], [0.2, 1, 0]])
FIELD = ef.MarkovField(-1, 1, drift=np.ones_like, kernel=lambda u, v: 1 + 0 * (u + v), cells=4)

#: For each kind of run: the call that made its files, and the true error of its result.
RUNS = {
    "constant-kernel": (
        lambda **options: ef.self_similar(ef.Coagulation("constant"), **options),
        lambda r: r.mass_cdf - (1 - (1 + r.size) * np.exp(-r.size)),
    ),
    "chain": (
        lambda **options: ef.kinetics(CHAIN, [0.5], **options),
        lax_error,
    ),
    "field": (
        lambda **options: ef.kinetics(FIELD, [0.5], **options),
        lambda r: r.drift * (1 + 0.5) - 1,
    ),
    "white-noise": (
        lambda **options: ef.kinetics("white-noise", [1], **options),
        lambda r: r.variance / GROENEBOOM_VARIANCE - 1,
    ),
    "fixed-point": (
        lambda **options: ef.fixed_point(Relaxing(), eigenvalues=1, **options),
        lambda r: np.append(r.state - 1, r.eigenvalues - np.exp(-1)),
    ),
    "integrate": (
        lambda **options: ef.integrate(Relaxing(), [1, 3], **options),
        lambda r: r.state[:, 0] + np.expm1(-r.time),
    ),
}
TOL = 0.05


@pytest.mark.parametrize("path", sorted(DATA.glob("*.h5")), ids=lambda path: path.stem)
def test_a_stored_result_opens_whole(path):
    result, h5py = ef.load(path), stack.h5py()
    with h5py.File(path) as file:
        for name, value in file.attrs.items():
            np.testing.assert_equal((result.attributes | vars(result))[name], value, name)
        for name, item in file.items():
            if isinstance(item, h5py.Dataset) and not h5py.h5ds.is_scale(item.id):
                np.testing.assert_array_equal(getattr(result, name), item[()], name)
        assert len(result.history) == len(file["history/kind"])


@pytest.mark.parametrize("kind", RUNS)
def test_a_stored_checkpoint_is_finished(kind, tmp_path, caplog):
    call, error_of = RUNS[kind]
    shutil.copy(DATA / f"format1-{kind}.checkpoint", tmp_path / "a.h5.checkpoint")
    with caplog.at_level(logging.INFO, "eqfree_mpi"):
        finished = call(tol=TOL, output=tmp_path / "a.h5", resume=True)
    assert "resuming after step" in caplog.text
    for result in (finished, ef.load(DATA / f"format1-{kind}.h5")):
        assert result.converged
        assert np.abs(error_of(result)).max() <= TOL


def test_files_of_format_1_still_open(tmp_path):
    stored = ef.load(DATA / "format1.h5")
    assert (stored.rho, stored.converged, stored.attributes["seed"]) == (0.1, True, 1)
    assert true_error(stored) <= stored.error_estimate <= 1e-2
    assert stored.history[0].kind == "warm-up"
    shutil.copy(DATA / "format1.checkpoint", tmp_path / "a.h5.checkpoint")
    words = "solve", "--rho", 0.1, "--tol", 1e-2, "--seed", 1, "-o", tmp_path / "a.h5", "--resume"
    assert "resuming after step 6" in run(*words).err
    assert true_error(ef.load(tmp_path / "a.h5")) <= 1e-2


def test_evolutions_of_format_1_still_open(tmp_path):
    shutil.copy(DATA / "format1-evolve.checkpoint", tmp_path / "evolution.h5.checkpoint")
    words = "evolve", "--initial", "monodisperse", "--times", 0.5, "--tol", 0.1, "--resume"
    assert "resuming after step 2" in run(*words, cwd=tmp_path).err
    for path in (DATA / "format1-evolve.h5", tmp_path / "evolution.h5"):
        result = ef.load(path)
        singles = np.interp(1.5, result.size, result.mass_cdf[0])
        assert abs(singles - np.exp(-0.5 + np.expm1(-0.5))) <= result.error_estimate <= 0.1


PROFILE = lambda **options: ef.self_similar(ef.BurgersLevy(0.8), **options), true_error


@pytest.mark.parametrize(
    ("name", "call", "error_of", "tol"),
    [
        # It has a band for each node.
        ("format1-bands", *PROFILE, 1e-2),
        # Its particles had no weights.
        (
            "format1-unweighted",
            lambda **options: ef.evolve("exponential", [6], kernel="constant", **options),
            lambda result: result.number_cdf + np.expm1(-result.size / 4),
            3e-2,
        ),
        ("format2-solve", *PROFILE, 1e-2),
        ("format2-fixed-point", *RUNS["fixed-point"], TOL),
        ("format2-integrate", *RUNS["integrate"], TOL),
        (
            "format1-projective",
            lambda **options: ef.integrate(Relaxing(), [1, 3], projective="rk2", **options),
            RUNS["integrate"][1],
            TOL,
        ),
        (
            "format2-continuation",
            lambda **options: ef.continuation(Folding(), "p", (-0.5, 0.5), **options),
            lambda r: r.bifurcation_parameter,
            TOL,
        ),
    ],
)
def test_a_checkpoint_with_no_stored_result_is_finished(
    name, call, error_of, tol, tmp_path, caplog
):
    shutil.copy(DATA / f"{name}.checkpoint", tmp_path / "a.h5.checkpoint")
    with caplog.at_level(logging.INFO, "eqfree_mpi"):
        result = call(tol=tol, output=tmp_path / "a.h5", resume=True)
    assert "resuming after step" in caplog.text
    assert result.converged
    assert np.abs(error_of(result)).max() <= tol


def test_the_names_in_a_checkpoint_are_frozen():
    """A name may be added to the list. One that is lost needs a migration and a new format."""
    kinds = RootProgress, BranchProgress, SteppingProgress, SearchProgress, LowRankProgress
    kinds += (CycleProgress, CycleBranchProgress, CurveProgress)
    names = {f"{kind.__name__} {name}" for kind in kinds for name in stored_names(kind)}
    assert names == set(Path(__file__).with_name("checkpoint_names.txt").read_text().splitlines())
