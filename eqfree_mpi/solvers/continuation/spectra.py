"""Which multipliers a new point of a branch gets, and how precisely."""

from collections.abc import Callable

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, padded
from eqfree_mpi.solvers.continuation.progress import Purpose, Target
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.multipliers import Multipliers, SpectrumRequest
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.solver import Finder
from eqfree_mpi.solvers.sampling import Z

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
    if not isinstance(finder, NoisyNewton) or stored or not (reused := finder.reused_stencils()):
        count = most if finder.measures_all(request) else request.wanted
        return padded(_enough(lambda n: finder.spectrum(request._replace(wanted=n)), count, most))

    rough = _enough(reused.spectrum, most if finder.space.complete else request.wanted, most)
    rough = with_drift(rough, finder.unknowns_at_root(), reused.offset, beside)
    request = request._replace(wanted=len(rough.values))
    in_doubt = np.any(np.abs(np.abs(rough.values) - 1) <= MIN_ROUGH_GAP * rough.errors_of_moduli)
    is_needed = target.audited or target.spectrum_particles > 0
    if not is_needed and target.purpose is not Purpose.TEST_OF_FIT:
        is_needed = bool(in_doubt) or finder.contradicts(rough, reused, request)
    if not is_needed:
        return padded(rough._replace(particles=4 * finder.state.stencil_particles))
    if target.purpose in (Purpose.BETWEEN, Purpose.INSTEAD):
        request = request._replace(particles=target.spectrum_particles)
    return padded(finder.refined_spectrum(reused, request))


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
