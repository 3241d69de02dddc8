"""`continuation`: the fixed points of a user's model, as one of its parameters varies."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.sampler import ModelSampler
from eqfree_mpi.models.user.varied import Varied, varied
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.agreement import errors_shared
from eqfree_mpi.results.branch import Bifurcation, Branch
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.strategy import Strategy, check_strategy
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation import strides
from eqfree_mpi.solvers.continuation.crossings import Crossing, crossings
from eqfree_mpi.solvers.continuation.points import Point
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.continuation.review import settled_counts, unexplained
from eqfree_mpi.solvers.continuation.tracer import Tracer
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.solver import Goal, Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack

log = logging.getLogger(__name__)

#: The default limit on particles is that of so many fixed points.
BUDGET_POINTS = 10


@verb
def continuation(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    through: Bifurcation | None = None,
    method: str = "newton",
    eigenvalues: int = 0,
    tol: float = 1e-3,
    petsc_options: str | Sequence[str] = (),
    particles: int | None = None,
    healing_time: float = 0,
    max_runs: float | None = None,
    retries: int = 0,
    ranks_per_run: int | None = None,
    **keywords: "Unpack[Keywords]",
) -> Branch:
    """Follow a fixed point both ways, until its branch leaves the interval or closes.

    Args:
        model: the same on every rank. The branch starts near its initial state.
        parameter: the name of the attribute to vary, from its present value. The model must read
            it in each run. It has its old value again afterwards.
        interval: the lowest and the highest value. The model is never run outside them.
        through: a bifurcation of the kind "branch", from an earlier result. The run then follows
            the other branch that passes through it.
        method: only "newton" can follow a branch.
        eigenvalues: how many leading eigenvalues to store for each point.
        tol: the largest acceptable error of a component, relative to the model's `scale`; and of a
            bifurcation's parameter, as a share of the interval.
        petsc_options, particles, healing_time, max_runs, retries, ranks_per_run: as in
            `fixed_point`.
    """
    options, own = (
        Options(**keywords),
        ModelOptions(particles, healing_time, max_runs, retries, ranks_per_run),
    )
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), own.goal(options, tol)
    if method != "newton":
        raise InputError("only the method newton can follow a branch past a fold")
    if options.max_particles is None:
        goal = replace(goal, max_particles=BUDGET_POINTS * goal.max_particles)
    if not isinstance(parameter, str):
        raise InputError(f"parameter must be the name of an attribute, not {parameter!r:.60}")
    low, high = _checked(interval)
    stack.mpi()
    with errors_shared(stack.world() if options.comm is None else options.comm):
        wrapper = varied(model, parameter, low, high)
        if through is not None:
            wrapper.start = _origin(through, wrapper)
    describe = partial(_Continuation, own=own, strategy=strategy, goal=goal, through=through)
    try:
        return run_model(wrapper, own, goal, describe, options, petsc=True)
    finally:
        wrapper.restore()


def _checked(interval: Any) -> tuple[float, float]:
    try:
        low, high = interval
    except (TypeError, ValueError):
        raise InputError(f"interval must be a pair (low, high), not {interval!r:.60}") from None
    low, high = (check_number("an end of the interval", end, -1e300, 1e300) for end in (low, high))
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise InputError(f"the interval must go from low to high, not from {low:g} to {high:g}")
    return low, high


def _origin(through: Bifurcation, model: Varied) -> Array:
    if not isinstance(through, Bifurcation):
        raise InputError(f"through must be one of a result's bifurcations, not {through!r:.60}")
    if through.kind != "branch":
        raise InputError(f"no other branch of fixed points passes through a {through.kind} point")
    if len(through.state) != len(model.start) - 1:
        raise InputError(
            f"that bifurcation's state has {len(through.state)} numbers, and the model's has "
            f"{len(model.start) - 1}"
        )
    if not model.low < through.parameter < model.high:
        raise InputError(f"that bifurcation, at {through.parameter:g}, is outside the interval")
    return np.append(through.state, model.place_of(through.parameter))


class _Continuation(Job[ModelSampler, BranchProgress, Branch]):
    def __init__(
        self,
        sampler: ModelSampler,
        own: ModelOptions,
        strategy: Strategy,
        goal: Goal,
        through: Bifurcation | None,
    ) -> None:
        self._sampler, self._strategy, self.goal, self._through = sampler, strategy, goal, through
        self._model = model = cast(Varied, sampler.model)
        #: From the solver's vectors to changes of the state and the parameter.
        self._units = np.append(sampler.scale[:-1], model.high - model.low)
        self.settings = {"command": "continuation"} | strategy.settings() | own.settings(sampler)
        self.settings |= {"parameter_name": model.name, "low": model.low, "high": model.high}
        self.settings["through"] = digest(through._directions) if through else ""
        self.title = f"{sampler.name}, with {model.name} from {model.low:g} to {model.high:g}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        return self._sampler

    def begin(self, sampler: ModelSampler) -> BranchProgress:
        state = sampler.initial_state()
        progress = BranchProgress(
            state=state,
            deterministic=sampler.repeatable,
            stride=strides.FIRST_STRIDE,
            offset=0 * state,
        )
        if self._through:
            along, across = self._through._directions / self._units
            progress.largest = strides.first_size(state, 0 * along, self.goal.tol, np.inf)
            progress.points = [strides.origin(state, along, across, progress.largest)]
        return with_trials(progress, sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> Solver:
        def name(place: float) -> str:
            return f"{self._model.name} = {self._model.value_at(place):.6g}"

        newton_step, count = NewtonStep(self._strategy.petsc_options), self._strategy.eigenvalues
        checks_lift = not self._sampler.rescales
        return Tracer(coarse_map, progress, self.goal, newton_step, count, checks_lift, name)

    def result(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> Branch:
        points, about = progress.points, self._attributes(progress)
        found, own = crossings(points), [p for p in points if p.orientation]
        if not own:
            return Branch(error_estimate=np.inf, attributes=about)
        bounds = [point.bound for point in own] + [Z * each.parameter[1] for each in found]
        states, errors = np.array([(point.state, point.error) for point in own]).swapaxes(0, 1)
        count = min(self._strategy.eigenvalues, states.shape[1] - 1)
        values = np.array([point.multipliers[:count] for point in own])
        return Branch(
            parameter=self._model.value_at(states[:, -1]),
            parameter_error=errors[:, -1] * self._units[-1],
            state=(states * self._units)[:, :-1],
            state_error=(errors * self._units)[:, :-1],
            unstable=np.array(settled_counts(points, found), np.int64),
            in_doubt=np.array([not point.decided for point in own], np.int8),
            eigenvalue_real=values.real,
            eigenvalue_imag=values.imag,
            eigenvalue_error=np.array([point.multiplier_errors[:count] for point in own]),
            error_estimate=max(bounds) if progress.legs == 2 and not progress.trouble else np.inf,
            attributes=about,
            **self._bifurcations(points, found),
        )

    def last_call(self, coarse_map: CoarseMap[ModelSampler], progress: BranchProgress) -> LastCall:
        # The state is known to run, which the last one that the corrector tried is not.
        return LastCall(self._sampler.initial_state(), np.zeros(1))

    def _attributes(self, progress: BranchProgress) -> dict[str, Any]:
        about = model_attributes(self._sampler, progress, self.goal, progress.deterministic)
        points, warnings = [point for point in progress.points if point.orientation], []
        if doubts := unexplained(progress.points):
            places = ", ".join(f"{self._model.value_at(p.state[-1]):.4g}" for p in doubts[:5])
            warnings.append(
                f"the stability is in doubt at {len(doubts)} points, as at {self._model.name} = "
                f"{places}, so bifurcations there may be missing. Try a longer burst_time"
            )
        if len(points) > 2 and all(_alike(points[0], point) for point in points):
            warnings.append(
                f"nothing changed with {self._model.name}. Does the model read it in each run, and "
                "not only when it is made?"
            )
        for warning in warnings:
            log.warning(warning)
        return about | {"warning": "; ".join(filter(None, [about["warning"], *warnings]))}

    def _bifurcations(self, points: list[Point], found: list[Crossing]) -> dict[str, Any]:
        rows = [
            (
                each.after,
                Bifurcation(
                    each.kind,
                    self._model.value_at(each.parameter[0]),
                    each.parameter[1] * self._units[-1],
                    (each.state * self._units)[:-1],
                    each.directions * self._units,
                ),
            )
            for each in found
        ]
        if given := self._through:
            start = next(index for index, point in enumerate(points) if not point.orientation)
            directions = np.array([points[start].tangent, points[start].mode]) * self._units
            rows.append((start, replace(given, _directions=directions)))
        rows.sort(key=lambda row: row[0])
        own = np.cumsum([bool(point.orientation) for point in points]) - 1
        return {
            "bifurcation_after": np.array([own[after] for after, _ in rows], np.int64),
            "bifurcation_kind": np.array([each.kind for _, each in rows], "S8"),
            "bifurcation_directions": np.array([each._directions for _, each in rows]),
            **{
                f"bifurcation_{name}": np.array([getattr(each, name) for _, each in rows])
                for name in ("parameter", "parameter_error", "state")
            },
        }


def _alike(first: Point, second: Point) -> bool:
    errors = 5 * (first.multiplier_errors + second.multiplier_errors)
    same = np.abs(first.state - second.state)[:-1].max() <= first.bound + second.bound
    return bool(same and np.all(np.abs(first.multipliers - second.multipliers) <= errors))
