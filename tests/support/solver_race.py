"""The general Newton solver against the tuned one, on the main job.

PYTHONPATH=tests/support python tests/support/solver_race.py [RHO ...]
"""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import eqfree_mpi as ef
from eqfree_mpi.models.burgers.banded_profile import BandedProfile
from eqfree_mpi.models.distributions.guesses import power_law
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.teams import Teams
from eqfree_mpi.problems.base import Request
from eqfree_mpi.problems.steady import Steady
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.solver import RootProgress, RootSolver, RootStage
from eqfree_mpi.solvers.newton.state import NoisyState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal

TOL = 1e-3
#: The general solver may use this many times the tuned one's particles.
ALLOWANCE = 10
#: Plain iterations that come first, as they do for the tuned solver.
WARM_UP = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class InUnitsOfTheAnswer(Steady):
    """Each log-odds is weighted by its effect on F, so that the tolerance means the same."""

    weights: np.ndarray

    def requests(self, unknowns):
        return [Request(unknowns / self.weights, self.control)]

    def residual(self, unknowns, images):
        return unknowns - self.weights * images[0]

    def admissible(self, unknowns):
        return self.weights * self.model.admissible(unknowns / self.weights)


def general(rho, limit):
    """Its progress when it has finished."""
    sampler = BandedProfile(rho, TOL, power_law(rho))
    state = sampler.initial_state()
    progress = RootProgress(search=NoisyState(guess=state), stage=RootStage.SEARCHING)
    coarse_map = CoarseMap(Ensemble(Teams(stack.mpi().COMM_SELF), sampler, 0), progress)
    plan = coarse_map.plan(np.full(sampler.strata, 2.0**15))
    for stream in range(WARM_UP):
        state = sampler.admissible(coarse_map.frozen([state], plan, stream)[0])
    weights = np.maximum(np.abs(sampler.observed_slopes(state)).max(axis=0), 1e-4)
    progress.search.guess = weights * state
    model = SimpleNamespace(size=len(state), rescales=True, admissible=sampler.admissible)
    residuals = Residuals(coarse_map, InUnitsOfTheAnswer(model, weights=weights))
    solver = RootSolver(residuals, progress, Goal(TOL, limit), NewtonStep(), 0)
    while not progress.verdict:
        solver.step()
        progress.tallies = {}
    return progress


if __name__ == "__main__":
    for rho in map(float, sys.argv[1:] or (0.2, 0.5, 1, 0.997)):
        tuned = ef.self_similar(ef.BurgersLevy(rho), tol=TOL)
        cost = tuned.attributes["particles"]
        other = general(rho, ALLOWANCE * cost)
        print(
            f"rho = {rho}: tuned {tuned.attributes['verdict']} with {cost:.1e} particles. General, "
            f"with {other.particles / cost:.1f} times as many: {other.verdict}",
            flush=True,
        )
