"""`integrate`: a user's model, followed in time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.user.samplers import ModelSampler, ModelStepper
from eqfree_mpi.results.coarse import Trajectory
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run
from eqfree_mpi.runs.engine.stepping_job import SteppingJob, check_stepping
from eqfree_mpi.runs.inputs import model_settings
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.stepping.replicas import Estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

MOST_BURSTS = 1e5
#: The first projective step is this share of the whole span, and no more than so many bursts.
FIRST_STEP_SHARE, LONGEST_FIRST_STEP = 1 / 16, 40.0


@verb
def integrate(
    model: Model,
    times: Iterable[float],
    *,
    projective: str | None = None,
    tol: float = 1e-3,
    **keywords: "Unpack[Keywords]",
) -> Trajectory:
    """Follow the coarse state in time, from the model's initial state.

    Args:
        model: the same on every rank. Its `restrict` gives the state, and it has no `rescale`.
        times: the times to report, in the units of its `burst_time`.
        projective: "euler" or "rk2", to step over many bursts' time from two short ones.
        tol: the largest acceptable error of a component, relative to the model's `scale`.
    """
    options = Options(**keywords)
    moments, method = check_stepping(times, projective)
    goal = options.goal(tol)

    def describe() -> _Integrate:
        return _Integrate(ModelSampler(model), moments, method, goal)

    return run(describe, options, everywhere=True)


class _Integrate(SteppingJob[ModelStepper, Trajectory]):
    def __init__(self, sampler: ModelSampler, times: Array, projective: str, goal: Goal) -> None:
        super().__init__("integrate", times, projective, goal)
        self._sampler, self._scale = ModelStepper(sampler), sampler.scale
        self.clock = times / sampler.model.burst_time
        self.first_step = min(FIRST_STEP_SHARE * self.clock[-1], LONGEST_FIRST_STEP)
        if self.clock[-1] > MOST_BURSTS:
            raise InputError(
                f"t = {times[-1]:g} is {self.clock[-1]:.3g} times the burst_time of "
                f"{sampler.name}; the limit is {MOST_BURSTS:g}"
            )
        self.settings |= model_settings(sampler)
        self.title = f"{sampler.name}, until t = {times[-1]:g}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> ModelStepper:
        return self._sampler

    def answer(self, sampler: ModelStepper, estimate: Estimate) -> Trajectory:
        return Trajectory(
            time=self.times,
            state=estimate.mean * self._scale,
            state_error=estimate.standard_error * self._scale,
            error_estimate=estimate.bound,
        )
