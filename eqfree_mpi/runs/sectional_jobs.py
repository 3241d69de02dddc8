"""`evolve` and `self_similar` by the sectional scheme."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.models.distributions.features import PROBE, narrowest, narrowest_in_kernel
from eqfree_mpi.results.distributions import Evolution, Result
from eqfree_mpi.results.history import Step
from eqfree_mpi.runs.coagulation_profiles import profile_result
from eqfree_mpi.runs.engine.job import DirectJob
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.sectional.evolution import Evolved, evolved
from eqfree_mpi.sectional.level import Equation
from eqfree_mpi.sectional.profile import self_similar_shape
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED

#: A box is steady after so many lifetimes of its most lasting particles. That it is, is checked
#: against the earlier of these times.
LIFETIMES = np.array([23.0, 31.0, 40.0])


def evolution_job(scenario: Scenario, tol: float) -> DirectJob[Evolution]:
    def kernel(x: Array, y: Array) -> Array:
        return scenario.speed * scenario.law(x, y)

    equation = Equation(
        kernel,
        scenario.data,
        scenario.source,
        scenario.loss,
        scenario.law.gels,
        *_roughness(scenario),
    )
    times = scenario.times
    if is_steady := bool(np.isinf(times[-1])):
        assert scenario.loss
        x = np.linspace(scenario.source.lower[0], scenario.source.upper[-1] + 10, 200)
        if not (rates := scenario.loss(np.exp(x)))[-1] > 0:
            raise InputError("large particles are never lost, so there is no steady state")
        settled = times[:-1].max(initial=0) + LIFETIMES / rates[rates > 0].min()
        times = np.append(times[:-1], settled)

    def compute(pause: Callable[[], None]) -> Evolution:
        solution = evolved(equation, times, tol, pause=pause)
        solution = _settled(solution, tol) if is_steady else solution
        x, totals, gels = solution.log_size, solution.totals, np.isfinite(solution.gel_time)
        return scenario.report.result(
            x,
            solution.cdfs,
            solution.cdf_errors,
            np.vstack([totals, solution.total_errors]),
            density=totals[1][:, None]
            * np.gradient(solution.cdfs[1], x, axis=1).clip(0)
            * np.exp(-2 * x),
            error_estimate=solution.bound,
            gel_time=solution.gel_time if gels else None,
            gel_time_error=solution.gel_time_error if gels else None,
            **_record(solution.grids, solution.trouble),
        )

    settings = scenario.settings | {"scheme": "sectional", "projective": ""}
    return DirectJob(Goal(tol, np.inf), scenario.title, settings, compute)


def _roughness(scenario: Scenario) -> tuple[bool, float]:
    """Whether the kernel and the loss are known to be smooth, and their narrowest feature."""
    law, parts = (
        scenario.law,
        [part for part in (scenario.data, scenario.source) if part.mass.any()],
    )
    low = min(part.by_number().extent(1e-6)[0] for part in parts) - 1
    high = max(part.extent(1e-6)[1] for part in parts) + 15
    width = np.inf if law.is_named else narrowest_in_kernel(law, low, high)
    losses = scenario.loss(np.exp(np.arange(low, high, PROBE))) if scenario.loss else np.zeros(1)
    if not np.ptp(losses):
        return law.is_smooth, width
    return False, min(width, narrowest(losses))


def profile_job(
    law: Law, regime: Regime, settings: dict[str, Any], tol: float
) -> DirectJob[Result]:
    def compute(pause: Callable[[], None]) -> Result:
        shape = self_similar_shape(law, regime, tol, pause)
        x, figures, errors = shape.log_size, shape.figures.tolist(), shape.figure_errors.tolist()
        rise = np.gradient(shape.cdfs[regime.power], x).clip(0)
        is_plain = len(shape.cdfs) > 1
        return profile_result(
            regime,
            x,
            {power: (cdf, shape.errors[power]) for power, cdf in shape.cdfs.items()},
            (figures[0], errors[0]),
            density=rise * np.exp(-(1 + regime.power) * x),
            error_estimate=shape.bound,
            geometric_std=figures[1] if is_plain else None,
            geometric_std_error=errors[1] if is_plain else None,
            **_record(shape.grids, shape.trouble),
        )

    title = f"{settings['kernel']} kernel, rho = {regime.rho:g}, sectional scheme"
    own = {"command": "solve", "scheme": "sectional", "method": "newton"}
    return DirectJob(Goal(tol, np.inf), title, settings | own, compute)


def _record(grids: list[tuple[int, int, float]], trouble: str) -> dict[str, Any]:
    return {
        "history": [Step("grid", 0, 0, np.nan, bound, 0) for _, _, bound in grids],
        "attributes": {
            "verdict": trouble or str(CONVERGED),
            "unknowns": grids[-1][0],
            "time_steps": sum(steps for _, steps, _ in grids),
        },
    }


def _settled(solution: Evolved, tol: float) -> Evolved:
    """With only the last of the times that stand for the steady state."""
    count, (cdfs, errors, totals, total_errors) = len(LIFETIMES), solution[1:5]
    drift = max(
        np.ptp(cdfs[:, -count:], axis=1).max(), np.ptp(np.log(totals[:, -count:]), axis=1).max()
    )
    kept = np.r_[: totals.shape[1] - count, -1]
    bound, trouble = max(solution.bound, drift), solution.trouble
    return solution._replace(
        cdfs=cdfs[:, kept],
        cdf_errors=errors[:, kept],
        totals=totals[:, kept],
        total_errors=total_errors[:, kept],
        bound=bound,
        trouble=trouble or "the box does not settle to a steady state" * bool(bound > tol),
    )
