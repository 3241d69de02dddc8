"""A new kind of solution is one `Problem`, with no change to a solver."""

from functools import partial

import numpy as np
import pytest
from branches import Logistic, even
from launching import ROOT
from period_two import PeriodTwo

from eqfree_mpi.runs.engine.model_options import ModelOptions
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.strategy import check_strategy
from eqfree_mpi.runs.fixed_point import RootJob


def solve(model, problem, tol):
    options, own = Options(), ModelOptions(None, 0, None, 0, None)
    strategy, goal = check_strategy("newton", (), 2), own.goal(options, tol)
    job = partial(RootJob, pose=problem, own=own, strategy=strategy, goal=goal)
    return run_model(model, own, goal, job, options, petsc=True)


@pytest.mark.parametrize(("noise", "tol"), [(0, 1e-9), (0.3, 3e-3)])
@pytest.mark.parametrize(("p", "stability"), [(3.3, "stable"), (3.6, "unstable")])
def test_the_logistic_maps_cycle_of_period_two(p, stability, noise, tol):
    model = Logistic(even(noise))
    model.p, model.start = p, [0.5]
    result = solve(model, PeriodTwo, tol)
    cycle = (p + 1 + np.array([-1, 1]) * np.sqrt((p + 1) * (p - 3))) / (2 * p)
    assert (result.converged, result.stability) == (True, stability)
    assert np.abs(result.state - cycle).max() <= result.error_estimate
    # The problem's multipliers are the square roots of the cycle's.
    root = np.sqrt(abs(4 + 2 * p - p**2))
    assert abs(abs(result.eigenvalues[0]) - root) < 4 * result.eigenvalue_error[0] + 1e-6


def test_the_manual_shows_that_problem_whole():
    source = (ROOT / "tests/support/period_two.py").read_text()
    assert len(source.splitlines()) < 60
    assert source[source.index("class ") :] in (ROOT / "docs/contributing.md").read_text()
