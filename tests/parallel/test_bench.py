"""`eqfree bench` reports everything. No test asserts a time."""

import json
import re
import sys

import pytest
from launching import run

from eqfree_mpi.bench import golovin


def stand_in(folder, code):
    """An interpreter that runs this code, whatever script it is given."""
    path = folder / "python"
    path.write_text(f"#!{sys.executable}\n{code}")
    path.chmod(0o755)
    return path


def test_two_ranks_report_the_ratios_the_size_of_a_job_and_a_projection():
    report = run("bench", "--rho", 0.3, "--tol", 1e-3, ranks=2).out
    assert report.count("times as fast") == 5
    assert report.count("MB at its peak") == 2
    assert "not a measurement" in report
    assert "% busy" in report
    for kind in ("solve", "evolve", "kinetics", "fixed_point", "integrate"):
        assert re.search(rf"^ +{kind}\b.*( +\d+){{6}}$", report, re.MULTILINE)
    measured = float(re.search(r"(\S+) particles, \d+ calls", report)[1])
    estimated = float(re.search(r"^ +1e-04 +(\S+)", report, re.MULTILINE)[1])
    assert estimated == pytest.approx(100 * measured, rel=0.5)


def test_the_sleeper_reports_how_busy_the_ranks_were():
    code = (
        "from eqfree_mpi.parallel import stack; from eqfree_mpi.bench import other_runs\n"
        "other_runs.SLEEP_SECONDS = 1e-3; other_runs.report_sleeper(stack.world(), 0.05)"
    )
    report = run(code, program=[sys.executable, "-c"], ranks=2).out
    assert 0 < int(re.search(r"converged .* 2 ranks (\d+)% busy", report)[1]) <= 100


def test_an_old_scipy_costs_only_the_race_against_it():
    code = (
        "import sys, runpy, scipy.optimize; del scipy.optimize.isotonic_regression\n"
        "runpy.run_module('eqfree_mpi', run_name='__main__')"
    )
    report = run(code, "bench", "--rho", 0.1, "--tol", 1e-2, program=[sys.executable, "-c"]).out
    assert "pip install 'scipy>=1.12'" in report
    assert "job size" in report


def test_the_race_takes_the_peers_first_setting_that_reaches_the_goal(tmp_path):
    (tmp_path / "truth.json").write_text(json.dumps(golovin.exact_cdf().tolist()))
    droplets, steps = golovin.DROPLETS_AND_STEPS[2]
    code = f"""
import json, sys
truth = json.load(open({str(tmp_path / "truth.json")!r}))
print('"0.0"', flush=True)
for line in sys.stdin:
    asked = json.loads(line)
    error = 0.0099 * {droplets * steps} / (asked["droplets"] * asked["steps"])
    print(json.dumps(dict(seconds=7, cdf=[value + error for value in truth])), flush=True)
"""
    program = [sys.executable, "-c"]
    race = (
        "import sys; from eqfree_mpi.parallel import stack; from eqfree_mpi.bench import golovin\n"
        "golovin.SEEDS = golovin.TIMED_SEEDS = [1]; golovin.report(sys.argv[1], stack.world())"
    )
    report = run(race, stand_in(tmp_path, code), program=program).out
    assert f"PySDM 0.0, {droplets} super-droplets, {steps} steps: KS 0.0099 in 7.000 s" in report
    assert report.count("times as soon") == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["--rho", 2], "rho"), (["--tol", 0], "tol"), (["--pysdm", "/no/such/python"], "--pysdm")],
)
def test_bad_arguments(words, cause):
    (message,) = run("bench", *words, expect=2).messages
    assert cause in message


def test_an_interpreter_without_pysdm_ends_all_ranks(tmp_path):
    python = stand_in(tmp_path, "raise ModuleNotFoundError(\"No module named 'PySDM'\")")
    (message,) = run("bench", "--pysdm", python, ranks=2, expect=1).messages
    assert "No module named 'PySDM'" in message
