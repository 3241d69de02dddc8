"""`continuation`: the fixed points or cycles of a user's model, as one of its parameters varies."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.parameter import Parameter, check_interval
from eqfree_mpi.models.user.sampler import ModelSampler, check_definition
from eqfree_mpi.parallel import roll_call
from eqfree_mpi.parallel.agreement import errors_shared
from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.branch_result import (
    BranchReport,
    branch_settings,
    with_speed_apart,
    with_speed_as_state,
)
from eqfree_mpi.runs.conservation_advice import AdvisingSolver
from eqfree_mpi.runs.curve import ParameterPlane, follow_curve
from eqfree_mpi.runs.cycle_branch import CycleBranchJob, cycle_options
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.starting import communicator
from eqfree_mpi.runs.engine.strategy import Strategy, check_strategy
from eqfree_mpi.runs.invariances import Invariances, Symmetry
from eqfree_mpi.runs.periodic_orbit import BUDGET_FACTOR
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation import predictor
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.continuation.tracer import Tracer
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal, Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: The default limit on particles is that of so many fixed points.
BUDGET_POINTS = 10


@verb
def continuation(
    model: Model,
    parameter: str | tuple[str, str],
    interval: tuple[float, float] | tuple[tuple[float, float], tuple[float, float]],
    *,
    through: Bifurcation | None = None,
    period: float | None = None,
    segments: int = 4,
    log: bool | tuple[bool, bool] = False,
    method: str = "newton",
    eigenvalues: int = 0,
    tol: float = 1e-3,
    conserved: ArrayLike | None = None,
    symmetry: Symmetry = None,
    fields: int = 1,
    petsc_options: str | Sequence[str] = (),
    particles: int | None = None,
    healing_time: float = 0,
    max_runs: float | None = None,
    retries: int = 0,
    ranks_per_run: int | None = None,
    names: Sequence[str] | None = None,
    inputs: Iterable[str | os.PathLike[str]] = (),
    accept_changes: bool | Sequence[str] = False,
    **keywords: "Unpack[Keywords]",
) -> Branch:
    """Follow a fixed point or a cycle both ways, until its branch leaves the interval or ends.

    With two parameters, two intervals and a fold or a Hopf point as `through`, follow that
    bifurcation instead. The result is then a `BifurcationCurve`, and `log` may be a pair.

    Args:
        model: the same on every rank. The branch starts near its initial state.
        parameter: the name of the attribute to vary, from its present value. The model must read
            it in each run. It has its old value again afterwards.
        interval: the lowest and the highest value. The model is never run outside them.
        through: a bifurcation from an earlier result. For the kind "branch", the run follows the
            other branch that passes through it; and for "hopf", the cycles that are born there.
        period: a guess, as in `periodic_orbit`. The run then follows the cycle that it leads to.
        segments: for cycles, as in `periodic_orbit`, but even and at least 4.
        log: take the steps in the parameter's logarithm. The tolerance is then a share of the
            interval's logarithmic length.
        method: only "newton" can follow a branch.
        eigenvalues: how many leading eigenvalues to store for each point.
        tol: the largest acceptable error of a component, relative to the model's `scale`; and of a
            bifurcation's parameter, as a share of the interval. For cycles it also bounds the least
            and greatest values, and the period as a share of itself.
        conserved, symmetry, fields: as in `fixed_point`.
        petsc_options, particles, healing_time, max_runs, retries: as in `fixed_point`.
        ranks_per_run, names, inputs, accept_changes: as in `fixed_point`.
    """
    options = Options(**keywords)
    own = ModelOptions(
        particles, healing_time, max_runs, retries, ranks_per_run, names, inputs, accept_changes
    )
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), own.goal(options, tol)
    if method != "newton":
        raise InputError("only the method newton can follow a branch past a fold")
    is_curve = isinstance(parameter, tuple | list)
    cycles = None if is_curve else cycle_options(through, period, segments, symmetry)
    if options.max_particles is None:
        budget = BUDGET_POINTS * (BUDGET_FACTOR if cycles else 1)
        goal = replace(goal, max_particles=budget * goal.max_particles)
    if is_curve:
        unsupported = {"conserved": conserved, "symmetry": symmetry, "period": period}
        plane = ParameterPlane.checked(parameter, interval, log)
        return follow_curve(model, plane, through, unsupported, own, strategy, goal, options)
    if not isinstance(parameter, str):
        raise InputError(f"parameter must be the name of an attribute, not {parameter!r:.60}")
    low, high = check_interval(interval, bool(log))
    with roll_call.attended(comm := communicator(options)), errors_shared(comm):
        check_definition(model)
        varied = Parameter(model, parameter, low, high, bool(log))
        if through is not None:
            _start_at(through, varied)
            if (through.speed is None) != (symmetry is None):
                raise InputError("symmetry must be as in the run that found that bifurcation")

    def describe(sampler: ModelSampler) -> Job[ModelSampler, Any, Branch]:
        invariances = Invariances(sampler, conserved, symmetry, fields)
        if cycles:
            return CycleBranchJob(sampler, varied, invariances, own, strategy, goal, cycles)
        return _Continuation(sampler, varied, invariances, own, strategy, goal, through)

    return run_model(model, own, goal, describe, options, petsc=True, parameter=varied)


def _start_at(through: Bifurcation, varied: Parameter) -> None:
    if not isinstance(through, Bifurcation):
        raise InputError(f"through must be one of a result's bifurcations, not {through!r:.60}")
    if through.period is not None and through.kind != "hopf":
        raise InputError(
            f"no branch can be started from a {through.kind} point of cycles. Give a period and "
            "an initial state near the other cycle"
        )
    if through.kind not in ("branch", "hopf"):
        raise InputError(f"no other branch of fixed points passes through a {through.kind} point")
    if len(through.state) != len(varied.start):
        raise InputError(
            f"that bifurcation's state has {len(through.state)} numbers, and the model's has "
            f"{len(varied.start)}"
        )
    if not varied.low < through.parameter < varied.high:
        raise InputError(f"that bifurcation, at {through.parameter:g}, is outside the interval")
    varied.start, varied.first_place = through.state, varied.place_of(through.parameter)


class _Continuation(Job[ModelSampler, BranchProgress, Branch]):
    def __init__(
        self,
        sampler: ModelSampler,
        varied: Parameter,
        invariances: Invariances,
        own: ModelOptions,
        strategy: Strategy,
        goal: Goal,
        through: Bifurcation | None,
    ) -> None:
        self._sampler, self._strategy, self.goal, self._through = sampler, strategy, goal, through
        self._varied, self._invariances = varied, invariances
        given = through and with_speed_as_state(through)
        self._report = BranchReport(invariances.units, varied, given, goal.tol)
        self._count = min(strategy.eigenvalues, invariances.modes)
        self.settings = {"command": "continuation"} | strategy.settings() | own.settings(sampler)
        self.settings |= branch_settings(varied, through) | invariances.settings
        self.title = f"{sampler.name}, with {varied.name} from {varied.low:g} to {varied.high:g}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        return self._sampler

    def begin(self, sampler: ModelSampler) -> BranchProgress:
        solution = self._invariances.pose(sampler).first_guess(sampler.initial_state())
        if self._through and self._through.speed is not None:
            solution[-1] = self._through.speed / self._invariances.units[-1]
        guess = np.append(solution, self._varied.first_place)
        exact = ExactState.starting(guess, sampler.initial_state(), self.goal.tol)
        search = exact if sampler.repeatable else NoisyState(guess=guess)
        progress = BranchProgress(search=search, offset=np.zeros_like(guess))
        if self._through:
            along, across = self._through._directions / self._report.units(self._varied.first_place)
            progress.largest = predictor.given_size(guess, self.goal.tol)
            progress.points = [predictor.given_point(guess, along, across, progress.largest)]
        return with_trials(progress, sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> Solver:
        newton_step, count = NewtonStep(self._strategy.petsc_options), self._strategy.eigenvalues
        problem, describe = self._invariances.pose(self._sampler), self._varied.described
        bound = self._report.given_bound()
        inner = Tracer(
            coarse_map, problem, progress, self.goal, newton_step, count, describe, bound
        )
        return AdvisingSolver(inner, coarse_map, self._invariances.conserved)

    def result(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> Branch:
        exact = isinstance(progress.search, ExactState)
        about = model_attributes(self._sampler, progress, self.goal, exact)
        branch = self._report.branch(progress, self._count, about)
        return with_speed_apart(branch) if self._invariances.travels else branch

    def result_so_far(
        self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress
    ) -> Branch | None:
        branch = self.result(coarse_map, progress)
        return branch if branch.parameter.size else None

    def last_call(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> LastCall:
        # This state is known to run, which the last one that the corrector tried is not.
        return LastCall(self._sampler.initial_state(), np.zeros(1), self._sampler.first_control)
