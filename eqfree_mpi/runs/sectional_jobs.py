"""`evolve` and `self_similar` by the sectional scheme, and the forward model of `fit`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eqfree_mpi.errors import InputError, RunError
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.processes import Box, Loss, Source
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.results.distributions import BUDGET, Evolution, Result
from eqfree_mpi.results.history import Step
from eqfree_mpi.results.stored import R
from eqfree_mpi.runs.engine.job import DirectJob
from eqfree_mpi.runs.evolution_result import EvolutionHeader
from eqfree_mpi.runs.inputs import Settings
from eqfree_mpi.runs.passing import first_crossing, missed_crossing
from eqfree_mpi.runs.profile_result import profile_result
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.sectional.evolution import Evolved, evolved
from eqfree_mpi.sectional.level import Level
from eqfree_mpi.sectional.march import Fidelity
from eqfree_mpi.sectional.placement import Span
from eqfree_mpi.sectional.profile import self_similar_shape
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED

#: The steady state is the solution at the last of these times, in lifetimes of the longest-lived
#: particles. The earlier two show whether the solution has stopped changing. By the first, the
#: initial data has decayed by ten decades.
STEADY_LIFETIMES = np.array([23.0, 31.0, 40.0])
#: The longest lifetime is sought up to this far above the source's sizes, in log s.
LIFETIME_PROBE_REACH = 10
#: The relative accuracy of the time steps on one grid, which a fit differences.
FIT_ACCURACY = 1e-7
#: It holds until the totals have fallen to this share.
FIT_DECAY = 1e-2
#: A run keeps this share of its tolerance, however much its data's error takes. A finer grid would
#: then hardly lower the sum.
LEAST_OWN_SHARE = 0.2
#: The times before, at and after a crossing. Together they are fewer than a user may ask for.
CLOSER_TIMES = 12


def evolution_job(scenario: Scenario, tol: float) -> DirectJob[Evolution]:
    is_steady = bool(np.isinf(scenario.times[-1]))
    times = _times_to_steady_state(scenario) if is_steady else scenario.times

    def compute(pause: Callable[[], None]) -> Evolution:
        header = scenario.header
        own_tol = max(tol - header.inherited, LEAST_OWN_SHARE * tol)
        solution = evolved(scenario.box, times, own_tol, pause=pause)
        solution = _settled(solution, tol) if is_steady else solution
        result, trouble = _result(header, solution), solution.trouble
        if header.reports.level is not None and not trouble:
            result, trouble = _with_closer_passing(scenario, result, solution, own_tol, pause)
        trouble = trouble or header.trouble_with(result, tol)
        result = replace(result, **dict(zip(BUDGET, solution.budget, strict=False)))
        if np.isfinite(solution.gel_time):
            result = replace(
                result, gel_time=solution.gel_time, gel_time_error=solution.gel_time_error
            )
        return _with_history(result, solution.grids, trouble)

    settings = scenario.settings | {"scheme": "sectional", "projective": ""}
    return DirectJob(Goal(tol, np.inf), scenario.title, settings, compute)


def _result(header: EvolutionHeader, solution: Evolved) -> Evolution:
    x, totals = solution.log_size, solution.totals
    mass_per_log_size = totals[1][:, None] * np.gradient(solution.cdfs[1], x, axis=1).clip(0)
    return header.result(
        x,
        solution.cdfs,
        solution.cdf_errors,
        totals,
        solution.total_errors,
        density=mass_per_log_size * np.exp(-2 * x),
        error_estimate=solution.bound,
    )


def _with_closer_passing(
    scenario: Scenario, result: Evolution, solution: Evolved, tol: float, pause: Callable[[], None]
) -> tuple[Evolution, str]:
    """And any trouble. The time steps follow the share where the reported times do not. If they
    show another first crossing, or a much closer one, a second run has its times there."""
    header = scenario.header
    above, level = header.reports.above, header.reports.level
    assert above and level
    steps, share = solution.outline(np.log(above))
    pair = first_crossing(steps, share, level)
    # The pivots smear a front, and so may lack a crossing that the reported times have.
    seen = first_crossing(result.time, result.mass_above, level)
    if seen is not None and (pair is None or seen[1] < pair[0]):
        pair = seen
    if pair is None:
        return result, ""
    start, end = steps[np.add(steps.searchsorted(pair), [-1, 1]).clip(0, len(steps) - 1)]
    is_missed = missed_crossing(steps, share, level, result.time) is not None
    if not is_missed and (result.passing_time_error or 0) <= (end - start) / CLOSER_TIMES:
        return result, ""
    close = np.linspace(start, end, CLOSER_TIMES)
    times = np.union1d(np.linspace(0, start, CLOSER_TIMES), close)
    times = np.union1d(times, np.minimum(end * np.linspace(1, 2, CLOSER_TIMES), steps[-1]))
    again = evolved(scenario.box, times, tol, pause=pause)
    reports = header.reports._replace(sink=None)
    found = _result(header._replace(times=times, reports=reports), again)
    if again.trouble or not np.isfinite(found.passing_time or 0):
        doubt = f"the share may cross the level between the times {start:.6g} and {end:.6g}"
        is_open = is_missed or not np.isfinite(result.passing_time or 0)
        return result, f"{doubt}; end sooner, or tighten --tol" * is_open
    time, error = found.passing_time, found.passing_time_error
    return replace(result, passing_time=time, passing_time_error=error), ""


def _times_to_steady_state(scenario: Scenario) -> Array:
    """The scenario's times, with STEADY_LIFETIMES in place of the infinite one."""
    box, finite = scenario.box, scenario.times[:-1]
    low, high = (
        f([x for s in box.of(Source) for x in (s.cells.lower[0], s.cells.upper[-1])])
        for f in (min, max)
    )
    size = np.exp(np.linspace(low, high + LIFETIME_PROBE_REACH, 200))
    if not (rates := box.total(Loss, size, np.zeros(1))[0])[-1] > 0:
        raise InputError("large particles are never lost, so there is no steady state")
    return np.append(finite, finite.max(initial=0) + STEADY_LIFETIMES / rates[rates > 0].min())


def on_one_grid(box: Box, times: Array, step: float, pause: Callable[[], None]) -> Level:
    """For a box with an outlet, from its data's least size up. Unlike an evolution to a tolerance,
    this is smooth in the rates."""
    span = Span(box.data.lower[0] - step, box.log_max_size, box.log_max_size)
    least = FIT_DECAY * box.supplied(times[:1])[:, 0]
    level = Level(
        box, times, span, step, Fidelity(FIT_ACCURACY, least[0], least[1], 1.0), 1e-3, pause
    )
    if level.path.ending:
        raise RunError(f"the model cannot follow these scans: {level.path.ending}")
    return level


def profile_job(law: Law, regime: Regime, settings: Settings, tol: float) -> DirectJob[Result]:
    def compute(pause: Callable[[], None]) -> Result:
        shape = self_similar_shape(law, regime, tol, pause)
        x, figures, errors = shape.log_size, shape.figures.tolist(), shape.figure_errors.tolist()
        lowest, has_spread = min(shape.cdfs), len(shape.cdfs) > 1
        rise = np.gradient(shape.cdfs[lowest], x).clip(0)
        result = profile_result(
            regime,
            x,
            {power: (cdf, shape.errors[power]) for power, cdf in shape.cdfs.items()},
            (figures[0], errors[0]),
            density=rise * np.exp(-(1 + lowest) * x),
            error_estimate=shape.bound,
            geometric_std=figures[1] if has_spread else None,
            geometric_std_error=errors[1] if has_spread else None,
        )
        return _with_history(result, shape.grids, shape.trouble)

    title = f"{settings['kernel']} kernel, rho = {regime.rho:g}, sectional scheme"
    own = {"command": "solve", "scheme": "sectional", "method": "newton"}
    return DirectJob(Goal(tol, np.inf), title, settings | own, compute)


def _with_history(result: R, grids: list[tuple[int, int, float]], trouble: str) -> R:
    """Adds the verdict and the cost. `grids` has the unknowns, time steps and bound of each."""
    attributes = {
        "verdict": trouble or str(CONVERGED),
        "unknowns": grids[-1][0],
        "time_steps": sum(steps for _, steps, _ in grids),
    }
    history = [Step("grid", 0, 0, np.nan, bound, 0) for _, _, bound in grids]
    return replace(result, history=history, attributes=result.attributes | attributes)


def _settled(solution: Evolved, tol: float) -> Evolved:
    """Keeps the last of STEADY_LIFETIMES, and counts the change over all three as an error."""
    count, (cdfs, errors, totals, total_errors) = len(STEADY_LIFETIMES), solution[1:5]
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
        budget=solution.budget[:, kept] * np.append(np.ones(len(kept) - 1), np.nan),
        bound=bound,
        trouble=trouble or "the box does not settle to a steady state" * bool(bound > tol),
    )
