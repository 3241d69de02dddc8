"""Imports point one way, exact solutions never feed the solver, and the public names stay."""

import ast
import inspect
import sys
import traceback
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

import numpy as np
import pytest
from launching import ROOT, run

import eqfree_mpi as ef
from eqfree_mpi.kinds import KINDS, find
from eqfree_mpi.models.burgers import sticky
from eqfree_mpi.models.burgers.banded_evolution import BandedEvolution
from eqfree_mpi.models.burgers.banded_profile import BandedProfile
from eqfree_mpi.models.burgers.published import PublishedProfile
from eqfree_mpi.models.coagulation.self_preserving import SelfPreserving
from eqfree_mpi.models.coagulation.weighted_evolution import WeightedEvolution
from eqfree_mpi.models.coagulation.weighted_profile import WeightedProfile
from eqfree_mpi.models.markov.chain import ChainSampler
from eqfree_mpi.models.markov.drifting import DriftSampler
from eqfree_mpi.models.markov.rough import RoughSampler
from eqfree_mpi.models.markov.shock_field import ShockFieldSampler
from eqfree_mpi.runs.engine.options import Keywords, Options
from eqfree_mpi.sampler import Sampler

PACKAGE = ROOT / "eqfree_mpi"
SOURCES = sorted(PACKAGE.rglob("*.py"))
BASE = {"errors", "version", "kinds", "model", "sampler"}
#: What each part may import, besides itself. docs/contributing.md has the same table.
ALLOWED = {
    **dict.fromkeys(sorted(BASE), BASE),
    "equations": set(),
    "exact": {"equations"},
    "models": BASE,
    "sectional": BASE | {"models"},
    "readers": BASE | {"models"},
    "parallel": BASE,
    "files": BASE | {"parallel"},
    "results": BASE | {"parallel", "files"},
    "problems": BASE,
    "solvers": BASE | {"parallel", "results", "problems"},
    "runs": BASE
    | {
        "models",
        "readers",
        "parallel",
        "files",
        "results",
        "problems",
        "solvers",
        "equations",
        "sectional",
    },
    "report": BASE | {"models", "files", "results", "equations", "exact", "sectional"},
    "bench": BASE
    | {"models", "parallel", "files", "results", "solvers", "runs", "exact", "readers"},
}
FOREIGN = {"mpi4py", "petsc4py", "h5py"}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


@cache
def imports_in(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imported_by(path):
    """Dotted names in full, such as eqfree_mpi.errors.InputError."""
    for node in imports_in(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        else:
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts_imported_by(path):
    return {name.split(".")[1] for name in imported_by(path) if name.startswith("eqfree_mpi.")}


def test_few_modules_lie_loose_and_every_part_has_its_rule():
    assert len(list(PACKAGE.glob("*.py"))) <= 8
    assert set(map(part_of, SOURCES)) == {*ALLOWED, "cli", "__init__", "__main__"}


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_point_one_way(part):
    for path in (path for path in SOURCES if part_of(path) == part):
        assert parts_imported_by(path) <= ALLOWED[part] | {part}, path


def test_mpi_petsc_and_hdf5_come_through_the_stack_and_only_where_they_belong():
    users = {"petsc": {"solvers", "cli"}, "h5py": {"files", "runs", "cli"}}
    for path in SOURCES:
        assert not {name.split(".")[0] for name in imported_by(path)} & FOREIGN, path
        for library, parts in users.items():
            assert f"stack.{library}" not in path.read_text() or part_of(path) in parts, path


def test_only_reports_import_the_exact_solutions():
    for path in SOURCES:
        if {"equations", "exact", "report"} & parts_imported_by(path):
            # That run adds the Lax equation's answer to its file. A test below shows that is all.
            judges = part_of(path) in ("__init__", "exact", "report", "bench", "cli")
            assert judges or path == PACKAGE / "runs/kinetics.py", path


def test_one_module_of_runs_imports_the_sectional_scheme():
    users = [path for path in SOURCES if "sectional" in parts_imported_by(path)]
    runs = [path.name for path in users if part_of(path) == "runs"]
    assert runs == ["sectional_jobs.py"]


def test_no_modules_of_runs_import_each_other():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts)

    def sources(path):
        return {each for name in imported_by(path) for each in (name, name.rpartition(".")[0])}

    imports = {module(path): sources(path) for path in SOURCES if part_of(path) == "runs"}
    # It raises CycleError, which names the modules.
    TopologicalSorter(imports).prepare()


def test_one_name_stands_for_one_class():
    trees = (ast.parse(path.read_text()) for path in SOURCES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    "kind",
    [BandedProfile, PublishedProfile, BandedEvolution, WeightedEvolution, WeightedProfile,
     SelfPreserving, ChainSampler, DriftSampler, RoughSampler, ShockFieldSampler],
)  # fmt: skip
def test_each_built_in_model_has_its_own_three_steps(kind):
    assert {"lift", "evolve", "restrict"} <= set(vars(kind))
    assert issubclass(kind, ef.Model) != issubclass(kind, Sampler)


def test_the_way_from_the_verb_to_the_simulator_is_short(monkeypatch):
    depths, burst = set(), sticky.burst

    def watched(*arguments):
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
        depths.add(sum(name.startswith(str(PACKAGE)) for name in files))
        return burst(*arguments)

    monkeypatch.setattr(sticky, "burst", watched)
    ef.self_similar(ef.BurgersLevy(0.2), tol=1e-2)
    # The longest is that of a Jacobian–vector product, through PETSc's callback.
    assert 0 < min(depths) <= max(depths) <= 20


@pytest.mark.parametrize("command", KINDS)
def test_each_kind_of_run_has_all_of_its_parts(command):
    verb, result, *reports = (find(place) for place in KINDS[command] if place)
    assert (getattr(ef, verb.__name__), getattr(ef, result.__name__)) == (verb, result)
    assert issubclass(result, verb.__annotations__["return"])
    assert command == result._COMMAND
    assert all(map(callable, reports))
    shared = inspect.signature(Options).parameters
    assert set(shared) == set(Keywords.__annotations__) <= set(inspect.signature(verb).parameters)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="sead"):
        ef.evolve("exponential", [1], sead=1)


def test_the_solvers_run_with_the_exact_solutions_and_the_sectional_scheme_taken_away():
    code = (
        "import sys; sys.modules['eqfree_mpi.equations'] = None\n"
        "sys.modules['eqfree_mpi.sectional'] = None; import eqfree_mpi as ef\n"
        "for method in ('newton', 'renormalize'):\n"
        "    print(ef.self_similar(ef.BurgersLevy(0.2), method=method).converged)\n"
        "print(ef.evolve('exponential', [1], tol=0.01).converged)\n"
        "print(ef.self_similar(ef.Coagulation('constant'), tol=0.03).converged)\n"
        "print(ef.self_similar(ef.Coagulation('constant', rho=0.7), tol=0.03).converged)\n"
        "print(ef.self_similar(ef.ShockField(), tol=0.05).converged)\n"
        "print(ef.kinetics('fractional', [1], hurst=0.2, tol=0.1).converged)\n"
        "air = ef.lognormal([(1e5, 50, 1.8)])\n"
        "print(ef.evolve(air, ['1h'], kernel='fuchs', scheme='particles', tol=0.03).converged)"
    )
    assert run("-c", code, program=[sys.executable]).out.split() == ["True"] * 8


def test_the_lax_equation_has_no_part_in_the_estimate(monkeypatch):
    chain = ef.MarkovChain([0, 1, 2, 3], np.tri(4, k=-1))
    honest = ef.kinetics(chain, [1, 2])
    monkeypatch.setattr("eqfree_mpi.equations.kinetics.lax", lambda *_: np.full((2, 4, 4), np.nan))
    blind = ef.kinetics(chain, [1, 2])
    assert np.isnan(blind.generator_lax).all()
    assert repr((blind, blind.history)) == repr((honest, honest.history))
    np.testing.assert_array_equal(blind.generator, honest.generator)
    np.testing.assert_array_equal(blind.generator_error, honest.generator_error)


def test_importing_starts_no_mpi():
    code = "import sys; from eqfree_mpi import *; print({'mpi4py.MPI', 'h5py'} & set(sys.modules))"
    assert run("-c", code, program=[sys.executable], ranks=1).out.strip() == "set()"


def test_the_main_job_imports_nothing_heavy_that_it_does_not_need(tmp_path):
    """Start-up is most of its time."""
    code = "import sys; from eqfree_mpi.cli.main import main; main(); print(*sys.modules)"
    job = run("-c", code, "solve", "--rho", 0.5, program=[sys.executable], cwd=tmp_path)
    loaded = set(job.out.splitlines()[-1].split())
    assert {"eqfree_mpi.solvers.tuned.newton", "eqfree_mpi.report.summaries"} <= loaded
    ours = (
        "readers",
        "sectional",
        "solvers.newton",
        "solvers.continuation",
        "solvers.stepping",
        "solvers.cycles",
        "solvers.cycle_branches",
        "solvers.curves",
        "problems",
        "models.identity.recorder",
        "models.coagulation.weighted",
        "models.markov.shock_field",
        "report.plots",
    )
    of_scipy = ("special", "linalg", "integrate", "interpolate", "optimize", "sparse", "stats")
    heavy = {f"eqfree_mpi.{name}" for name in ours} | {f"scipy.{name}" for name in of_scipy}
    assert not loaded & (heavy | {"matplotlib"})


def test_the_public_names():
    promised = {
        "BurgersLevy",
        "Coagulation",
        "Evolution",
        "FixedPoint",
        "Model",
        "Trajectory",
        "fixed_point",
        "integrate",
        "Kinetics",
        "MarkovChain",
        "MarkovField",
        "kinetics",
        "Result",
        "evolve",
        "exact",
        "load",
        "self_similar",
        "__version__",
    }
    later = {"InputError", "Interrupted", "RunError", "run_program"}
    later |= {"continuation", "Branch", "Bifurcation"}
    later |= {"SizeDistribution", "read_distribution", "lognormal"}
    later |= {"ShockField", "SelfSimilarField", "RandomField"}
    later |= {"ScanSeries", "read_scans", "collision_rate", "fit", "Fit"}
    later |= {"periodic_orbit", "PeriodicOrbit", "BifurcationCurve"}
    assert set(ef.__all__) == promised | later
