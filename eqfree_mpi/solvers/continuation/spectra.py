"""Which multipliers a new point of a branch gets, and how precisely."""

from collections.abc import Callable

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, padded, upward
from eqfree_mpi.solvers.continuation.progress import Purpose, Target
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.jacobian import SIGNIFICANT, Jacobian
from eqfree_mpi.solvers.newton.multipliers import Multipliers, SpectrumRequest
from eqfree_mpi.solvers.newton.noisy import NoisyNewton, largest_root_error
from eqfree_mpi.solvers.newton.noisy_multipliers import (
    HARMLESS_ERROR,
    NoisyMultipliers,
    least_shortening,
)
from eqfree_mpi.solvers.newton.reused_stencils import ReusedStencils
from eqfree_mpi.solvers.newton.solver import Finder
from eqfree_mpi.solvers.sampling import Z, student_factor

#: New stencils for the multipliers get this share of the particles that the corrector took, unless
#: the target says how many.
SPECTRUM_SHARE = 0.3
#: A rough multiplier that is so many errors from the unit circle is left to its neighbours, which
#: will nearly always decide it.
MIN_ROUGH_GAP = 2.5
#: A multiplier above this may hide one that is about to cross, so a second pair is measured too.
SLOW = 0.9


def spectrum_for(
    target: Target, finder: Finder, beside: list[Point], stored: int, spent: float
) -> Multipliers:
    """All multipliers of a small problem. Of a large one, at least two more than are unstable, and
    as many as the user wants `stored`. The corrector has `spent` so many particles."""
    part = finder.residuals.problem.evolving
    most = min(part.indices(finder.residuals.size)[1], MOST_EIGENVALUES)
    request = SpectrumRequest(
        wanted=min(max(stored, 2 + max((point.unstable for point in beside), default=0)), most),
        particles=max(SPECTRUM_SHARE * spent, target.spectrum_particles),
        audited=target.audited,
        checks_steps=target.audited or target.purpose.extends,
        rough=target.purpose.extends,
    )
    if not isinstance(finder, NoisyNewton) or stored or not (reused := _reused(finder)):
        count = most if finder.measures_all(request) else request.wanted
        return padded(_enough(lambda n: finder.spectrum(request._replace(wanted=n)), count, most))

    rough = _enough(reused.spectrum, most if finder.space.complete else request.wanted, most)
    rough = with_drift(rough, finder.unknowns_at_root(), reused.offset, beside)
    request = request._replace(wanted=len(rough.values))
    in_doubt = np.any(np.abs(np.abs(rough.values) - 1) <= MIN_ROUGH_GAP * rough.errors_of_moduli)
    is_needed = target.audited or target.spectrum_particles > 0
    if not is_needed and target.purpose is not Purpose.TEST_OF_FIT:
        is_needed = bool(in_doubt) or _is_contradicted(finder, rough, reused, request)
    if not is_needed:
        return padded(rough._replace(particles=4 * finder.state.stencil_particles))
    if target.purpose in (Purpose.BETWEEN, Purpose.INSTEAD):
        request = request._replace(particles=target.spectrum_particles)
    return padded(_refined(finder, reused, request))


def _reused(finder: NoisyNewton) -> ReusedStencils | None:
    """None at an absorbing state, whose multipliers need tests of their own; or if healing damps
    every mode beyond measure."""
    assert finder.state.pool
    if not finder.state.pool.rows[:, 1:].any():
        return None
    reused = ReusedStencils(*finder.evidence(), finder.unknowns_at_root())
    return reused if reused.spectrum(1).values.size else None


def _is_contradicted(
    finder: NoisyNewton, rough: Multipliers, reused: ReusedStencils, request: SpectrumRequest
) -> bool:
    """By a small fresh sample. The search's stencils are long and also move the parameter, so they
    may step over a narrow range in which the multipliers differ."""
    state, critical = finder.state, reused.split(request.wanted)
    plan = finder.plan(state.stencil_particles, finder.fewest_runs.stencil)
    shortening = min(state.shortening, least_shortening(rough, reused.noise))
    return NoisyMultipliers(
        finder.residuals, finder.linearisation(), plan, request, shortening, critical
    ).contradict(rough, finder.unknowns_at_root(), finder.tol)


def _refined(finder: NoisyNewton, reused: ReusedStencils, request: SpectrumRequest) -> Multipliers:
    """With new stencils along the modes that are near the unit circle."""
    critical, root = reused.split(request.wanted), finder.unknowns_at_root()
    harmless = finder.state.stencil_particles * (reused.noise / (HARMLESS_ERROR * finder.tol)) ** 2
    request = request._replace(particles=min(request.particles, 8 * len(critical[0]) * harmless))
    error = largest_root_error(*finder.evidence())
    measurement, found = finder.spectrum_at(root, error, request, critical)
    return finder.spectrum_at(root, error, request)[1] if measurement.needs_all_anew else found


def forcing(jacobian: Jacobian) -> float:
    """How hard the parameter pushes the mode whose multiplier is nearest to +1; or 0, if noise
    explains that."""
    residuals, part = jacobian.residuals, jacobian.residuals.problem.evolving
    dynamics = jacobian.linear.restricted(part)
    values, mixes = dynamics.multipliers()
    if not len(values):
        return 0.0
    index, slopes = np.abs(values - 1).argmin(), jacobian.stencils.slopes(jacobian.corrected)[1]
    steps = jacobian.linear.coefficients(upward(residuals.size))
    rows = residuals.residual(np.tensordot(steps, slopes, 1))
    push, *noise = dynamics.coefficients(rows[:, part]) @ np.linalg.pinv(mixes)[:, index]
    length = np.linalg.norm(mixes[index] @ dynamics.shifts)
    error = student_factor(len(noise) - 1) * np.linalg.norm(noise)
    return float(abs(push) * length * (abs(push) > SIGNIFICANT * error))


def with_drift(rough: Multipliers, root: Array, offset: Array, beside: list[Point]) -> Multipliers:
    """Reused multipliers are those at `offset` from the root. The stencils need not show how they
    change from there, as on a symmetric branch; the points beside it do."""
    count = len(rough.values)
    drift = np.zeros(count)
    for point in beside:
        errors = point.modulus_errors[:count]
        change = np.abs(np.abs(rough.values) - np.abs(point.multipliers[:count]))
        change = (change - Z * np.hypot(errors, rough.errors_of_moduli)) * (errors > 0)
        along = abs(point.metric.dot(offset, point.metric.unit(point.position - root)))
        distance = max(point.metric.length(point.position - root), along, 1e-300)
        drift = np.maximum(drift, change * along / distance)
    return rough._replace(
        errors=np.hypot(rough.errors, drift), modulus_errors=np.hypot(rough.errors_of_moduli, drift)
    )


def _enough(measure: Callable[[int], Multipliers], count: int, most: int) -> Multipliers:
    """So many, or more until the last is too far inside the unit circle to hide others."""
    while True:
        found = measure(count)
        last = abs(found.values[-1]) + DECISIVE * found.errors[-1]
        may_hide_others = last > SLOW and count < np.sum(np.abs(found.values) > 1) + 4
        if count == most or len(found.values) < count or (last < 1 and not may_hide_others):
            return found
        count = min(2 * count, most)
