"""`continuation` in two parameters: the curve of a fold or of a Hopf point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.parameter import Parameter, ParameterPair, check_interval
from eqfree_mpi.models.user.sampler import ModelSampler, check_definition
from eqfree_mpi.parallel import roll_call
from eqfree_mpi.parallel.agreement import errors_shared
from eqfree_mpi.problems.steady import steady_state
from eqfree_mpi.results.branch import Bifurcation
from eqfree_mpi.results.curve import BifurcationCurve
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.curve_result import curve_of
from eqfree_mpi.runs.engine.job import Job, LastCall
from eqfree_mpi.runs.engine.model_options import ModelOptions, model_attributes, with_trials
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.runs.engine.run import run_model
from eqfree_mpi.runs.engine.starting import communicator
from eqfree_mpi.runs.engine.strategy import Strategy
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.curves.conditions import CONDITIONS
from eqfree_mpi.solvers.curves.progress import CurveProgress
from eqfree_mpi.solvers.curves.tracer import CurveTracer
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.solver import Goal, Solver

#: Each stencil takes ten evolver calls and two dense eigenvalue problems for each component.
MAX_CURVE_STATE = 128


class ParameterPlane(NamedTuple):
    """For each of the two parameters: its name, its interval, and whether it is logarithmic."""

    first: tuple[str, float, float, bool]
    second: tuple[str, float, float, bool]

    @classmethod
    def checked(cls, names: Sequence[Any], intervals: Any, log: Any) -> "ParameterPlane":
        if len(names) != 2 or not all(isinstance(n, str) for n in names) or names[0] == names[1]:
            raise InputError(f"a curve needs the names of two attributes, not {names!r:.60}")
        if not (_is_pair(intervals) and all(map(_is_pair, intervals))):
            raise InputError(
                f"two parameters need two intervals, ((low, high), (low, high)), not "
                f"{intervals!r:.60}"
            )
        if np.ndim(log) and not _is_pair(log):
            raise InputError(f"log must be True, False or a pair of those, not {log!r:.60}")
        logs = np.broadcast_to(log, 2).astype(bool).tolist()
        first, second = (
            (names[i], *check_interval(intervals[i], logs[i]), logs[i]) for i in range(2)
        )
        return cls(first, second)


def _is_pair(value: Any) -> bool:
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) > 0
    return is_sequence and len(value) == 2


def follow_curve(
    model: Model,
    plane: ParameterPlane,
    through: Bifurcation | None,
    unsupported: dict[str, Any],
    own: ModelOptions,
    strategy: Strategy,
    goal: Goal,
    options: Options,
) -> BifurcationCurve:
    """Collective. `unsupported` has the arguments that have to be None."""
    unused = {"eigenvalues": strategy.eigenvalues, "petsc_options": strategy.petsc_options}
    given = [name for name, value in unsupported.items() if value is not None]
    if given := given + [name for name, value in unused.items() if value]:
        raise InputError(f"a curve in two parameters takes no {given[0]}")
    with roll_call.attended(comm := communicator(options)), errors_shared(comm):
        check_definition(model)
        varied = ParameterPair(Parameter(model, *plane.first), Parameter(model, *plane.second))
        kind = _start_at(through, varied)

    def describe(sampler: ModelSampler) -> _CurveJob:
        return _CurveJob(sampler, varied, kind, own, goal)

    return run_model(model, own, goal, describe, options, parameter=varied)


def _start_at(through: Any, varied: ParameterPair) -> str:
    """Gives the kind of the curve."""
    first, size = varied.first, len(varied.start)
    if not isinstance(through, Bifurcation):
        raise InputError(
            f"a curve needs through: a fold or a Hopf point from the bifurcations of a branch in "
            f"{first.name}, not {through!r:.60}"
        )
    if through.kind not in CONDITIONS:
        raise InputError(f"a curve starts at a fold or a Hopf point, not at a {through.kind} point")
    if through.speed is not None or through.period is not None:
        raise InputError("a curve follows a bifurcation of fixed points, not of waves or cycles")
    if len(through.state) != size:
        raise InputError(
            f"the state of `through` has {len(through.state)} numbers, and the model's has {size}"
        )
    if size > MAX_CURVE_STATE:
        raise InputError(f"a curve's state may have up to {MAX_CURVE_STATE} numbers, not {size}")
    if not first.low <= through.parameter <= first.high:
        raise InputError(
            f"that bifurcation, at {through.parameter:g}, is outside the interval of {first.name}. "
            "The parameter that its branch varied has to come first"
        )
    varied.start = through.state
    varied.first_place = first.place_of(through.parameter), varied.second.first_place
    return through.kind


class _CurveJob(Job[ModelSampler, CurveProgress, BifurcationCurve]):
    def __init__(
        self, sampler: ModelSampler, varied: ParameterPair, kind: str, own: ModelOptions, goal: Goal
    ) -> None:
        self._sampler, self._varied, self._kind, self.goal = sampler, varied, kind, goal
        self.settings = {"command": "curve", "kind": kind} | own.settings(sampler)
        for prefix, each in (("", varied.first), ("second_", varied.second)):
            about = {"name": each.name, "low": each.low, "high": each.high, "log": int(each.log)}
            self.settings |= {prefix + name: value for name, value in about.items()}
        # Results share a plot if they agree in this.
        self.settings["parameter_name"] = names = f"{varied.first.name} and {varied.second.name}"
        self.title = f"a {kind} curve of {sampler.name}, in {names}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelSampler:
        return self._sampler

    def begin(self, sampler: ModelSampler) -> CurveProgress:
        return with_trials(CurveProgress(), sampler)

    def solver(self, coarse_map: CoarseMap[ModelSampler], progress: CurveProgress) -> Solver:
        residuals = Residuals(coarse_map, steady_state(self._sampler))
        condition = CONDITIONS[self._kind]
        guess = np.append(self._sampler.initial_state(), self._varied.first_place)
        return CurveTracer(residuals, condition, guess, progress, self.goal, self._varied.described)

    def result(
        self, coarse_map: CoarseMap[ModelSampler], progress: CurveProgress
    ) -> BifurcationCurve:
        is_exact = self._sampler.repeatable and not progress.drew_random
        about = model_attributes(self._sampler, progress, self.goal, is_exact)
        return curve_of(progress, self._kind, self._sampler.scale, self._varied, about)

    def result_so_far(
        self, coarse_map: CoarseMap[ModelSampler], progress: CurveProgress
    ) -> BifurcationCurve | None:
        return self.result(coarse_map, progress) if progress.points else None

    def last_call(self, coarse_map: CoarseMap[ModelSampler], progress: CurveProgress) -> LastCall:
        """At the bifurcation that was given, from which the trials have run."""
        return LastCall(self._sampler.initial_state(), np.zeros(1), self._sampler.first_control)
