"""The job of `continuation` for a branch of cycles."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError, check_number, check_whole
from eqfree_mpi.model import Array
from eqfree_mpi.models.user.parameter import Parameter
from eqfree_mpi.models.user.sampler import ModelSampler
from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.branch_result import branch_settings
from eqfree_mpi.runs.conservation_advice import AdvisingSolver
from eqfree_mpi.runs.cycle_branch_result import CycleBranchReport
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.strategy import Strategy
from eqfree_mpi.runs.invariances import Invariances, Symmetry
from eqfree_mpi.runs.periodic_orbit import MAX_SEGMENTS, check_oscillator
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.cycle_branches.progress import CycleBranchProgress, SteadyHopf
from eqfree_mpi.solvers.cycle_branches.tracer import CycleTracer
from eqfree_mpi.solvers.cycles.first_loop import CoarsePath
from eqfree_mpi.solvers.cycles.solver import CycleProgress
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal, Solver

#: With fewer nodes, their spread does not give a small cycle's amplitude to second order.
MIN_SEGMENTS = 4


class CycleOptions(NamedTuple):
    #: Where the branch starts: at this Hopf point, or else from this guess at the period.
    hopf: Bifurcation | None
    period: float
    segments: int


def cycle_options(
    through: Bifurcation | None, period: float | None, segments: int, symmetry: Symmetry
) -> CycleOptions | None:
    """None if these arguments ask for fixed points."""
    hopf = through if isinstance(through, Bifurcation) and through.kind == "hopf" else None
    count = check_whole("segments", segments, MIN_SEGMENTS, MAX_SEGMENTS)
    if count % 2:
        raise InputError(f"a branch of cycles needs an even number of segments, not {count}")
    if period is None and not hopf:
        if count != MIN_SEGMENTS:
            raise InputError(
                "segments is for cycles: give a period too, or a Hopf point as through"
            )
        return None
    if period is not None and through is not None:
        raise InputError("give either through or period: a Hopf point has a period of its own")
    if symmetry is not None or (hopf and hopf.speed is not None):
        raise InputError("cycles cannot be followed with a symmetry, or from a branch of waves")
    return CycleOptions(hopf, 0.0 if hopf else check_number("period", period, 1e-300, 1e300), count)


class CycleBranchJob(Job[ModelSampler, CycleBranchProgress, Branch]):
    def __init__(
        self,
        sampler: ModelSampler,
        varied: Parameter,
        invariances: Invariances,
        own: ModelOptions,
        strategy: Strategy,
        goal: Goal,
        options: CycleOptions,
    ) -> None:
        check_oscillator(sampler, invariances, options.period)
        self._sampler, self._varied, self._invariances = sampler, varied, invariances
        self._strategy, self.goal, self._options = strategy, goal, options
        self._count, self._given = min(invariances.modes - 1, MOST_EIGENVALUES), None
        if hopf := options.hopf:
            error = float(hopf.parameter_error / varied.slope_at(varied.first_place))
            self._given = SteadyHopf(sampler.initial_state(), varied.first_place, error)
        self.settings = {"command": "continuation"} | strategy.settings() | own.settings(sampler)
        self.settings |= branch_settings(varied, hopf) | invariances.settings
        self.settings |= {"period_guess": options.period, "segments": options.segments}
        self.title = (
            f"cycles of {sampler.name}, with {varied.name} from {varied.low:g} to {varied.high:g}"
        )

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        return self._sampler

    def begin(self, sampler: ModelSampler) -> CycleBranchProgress:
        """The search only says whether there is noise, until the first cycle has been guessed."""
        state = sampler.initial_state()
        search = ExactState(guess=state) if sampler.repeatable else NoisyState(guess=state)
        progress = CycleBranchProgress(search=search, offset=np.zeros_like(state))
        if not self._given:
            guess = self._options.period / sampler.model.burst_time
            progress.first_cycle = CycleProgress(
                course=CoarsePath(np.zeros(1), state[None]), guess=guess
            )
        return with_trials(progress, sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: CycleBranchProgress) -> Solver:
        inner = CycleTracer(
            coarse_map,
            progress,
            self.goal,
            NewtonStep(self._strategy.petsc_options),
            self._invariances.on_plane,
            self._options.segments,
            self._count,
            self._varied.described,
            self._given,
        )
        return AdvisingSolver(inner, coarse_map, self._invariances.conserved)

    def result(self, coarse_map: CoarseMap[ModelSampler], progress: CycleBranchProgress) -> Branch:
        sampler, exact = self._sampler, isinstance(progress.search, ExactState)
        report = CycleBranchReport(
            sampler, self._varied, progress, self._options.segments, self._given, self.goal.tol
        )
        about = model_attributes(sampler, progress, self.goal, exact)
        return report.branch(progress, min(self._strategy.eigenvalues, self._count), about)

    def result_so_far(
        self, coarse_map: CoarseMap[ModelSampler], progress: CycleBranchProgress
    ) -> Branch | None:
        return self.result(coarse_map, progress) if progress.points else None

    def last_call(
        self, coarse_map: CoarseMap[ModelSampler], progress: CycleBranchProgress
    ) -> LastCall:
        # This state is known to run, which the last one that the corrector tried is not.
        return LastCall(self._sampler.initial_state(), np.zeros(1), self._sampler.first_control)
