"""A short branch of steady states, across the place where cycles seem to shrink to one.

Large cycles cannot show what small ones do, so their extrapolation needs this second opinion.
"""

from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.crossings import BifurcationKind
from eqfree_mpi.solvers.continuation.ends import Front
from eqfree_mpi.solvers.continuation.progress import BranchProgress, Ending, Target
from eqfree_mpi.solvers.continuation.review import crossings
from eqfree_mpi.solvers.continuation.tracer import Tracer
from eqfree_mpi.solvers.cycle_branches.progress import SteadyHopf
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.snes import NewtonStep

#: A probe goes at least so far to either side, as a share of the interval and in tolerances. A
#: shorter one would have too few points to locate a crossing, and a longer one costs more.
MIN_REACH, REACH_IN_TOLERANCES = 0.05, 4.0


def reach(tol: float) -> float:
    return max(MIN_REACH, REACH_IN_TOLERANCES * tol)


def new_probe(state: Array, place: float, exact: bool, tol: float) -> BranchProgress:
    guess = np.append(state, place)
    search = ExactState.starting(guess, state, tol) if exact else NoisyState(guess=guess)
    return BranchProgress(search=search, offset=np.zeros_like(guess))


class HopfProbe(Tracer):
    def hopf_points(self) -> list[SteadyHopf]:
        """Those that it has located within the tolerance."""
        found = [each for each in crossings(self._progress.points) if each.is_single]
        return [
            SteadyHopf(each.position[SOLUTION], each.parameter[0], each.standard_error)
            for each in found
            if each.kind is BifurcationKind.HOPF and Z * each.parameter[1] <= self._tol
        ]

    def _parts(
        self, coarse_map: CoarseMap[Any], newton_step: NewtonStep, count: int
    ) -> tuple[Corrector, Front]:
        corrector = super()._parts(coarse_map, newton_step, count)[0]
        return corrector, _ShortFront(self._progress, corrector, self._tol, self._describe)


class _ShortFront(Front):
    def next_target(self) -> Target | None:
        progress = self._progress
        way = progress.points[-1].position - progress.points[progress.origin].position
        if abs(way[PARAMETER]) < reach(self._tol) or not progress.points[-1].clear:
            return super().next_target()
        progress.front.kind = Ending.INTERVAL
        return None
