"""A cycle's Floquet multipliers, without the trivial one.

The segments do not depend on one another, so one stencil moves every node at once. The multipliers
are the eigenvalues of the product of the segments' Jacobians, each taken across the flow.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.problems.shooting import Shooting
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.eigenvalues import Complex, squared_changes
from eqfree_mpi.solvers.newton.certificate import MIN_STENCIL_RUNS
from eqfree_mpi.solvers.newton.exact_multipliers import AUDIT_STEP, MAX_HALVINGS
from eqfree_mpi.solvers.newton.finder import RootFinder
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.multipliers import CUBIC_REMAINDER, Multipliers
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.reused_stencils import MIXED_CURVATURE
from eqfree_mpi.solvers.newton.stencils import Differencer, Term
from eqfree_mpi.solvers.sampling import Z, student_factor

#: With noise, the first steps are this share of each component's range over the cycle. They are
#: halved while that helps, or while the simulator cannot take them.
NOISY_STEP = 0.16
#: A component that hardly moves gets this share of the largest range, lest noise swamp its step.
MIN_EXTENT_SHARE = 0.25
#: The halving ends at this error, which no use of a multiplier would notice.
ENOUGH = 1e-7
#: Without noise, steps that are so many times as short are tried too. A small component may
#: saturate within the long ones, which then agree on a multiplier of 0.
FINE_STEPS = 1000, 2300
#: An adaptive integrator makes them differ from the long ones by less than this.
MIN_CONTRADICTION = 0.1
#: A direction of which healing leaves less than this share is lost in rounding.
MIN_MEMORY = 1e-5
#: The points of the stencils, for each component and for the period.
SITES = 10


class _Estimate(NamedTuple):
    values: Complex
    #: From noise, in two rows: of each multiplier, and of its modulus.
    variances: Array


def stencil_extents(nodes: Array) -> Array:
    """For each component, the length with which its steps go."""
    extents = np.ptp(nodes, axis=0)
    return np.asarray(np.maximum(extents, MIN_EXTENT_SHARE * extents.max()))


def sites(shooting: Shooting) -> int:
    """About so many evolver calls give the multipliers."""
    return SITES * (shooting.model.size + 1) * shooting.segments


def noisy_plan(finder: NoisyNewton, shooting: Shooting, particles: float) -> Plan:
    """For about so many particles in all, but no coarser than the search's own stencils."""
    each = max(particles / sites(shooting), finder.state.stencil_particles)
    return finder.plan(each, MIN_STENCIL_RUNS)


def floquet_multipliers(
    finder: RootFinder[Any], shooting: Shooting, count: int, error: Array, plan: Plan
) -> Multipliers:
    """The leading ones. `error` is the root's standard error along its largest direction."""
    point, residuals = finder.unknowns_at_root(), finder.residuals
    extents = stencil_extents(shooting.nodes(finder.root.value))
    differencer = Differencer(residuals, point, np.ones(len(point)), plan)
    steps = np.zeros((shooting.model.size + 1, len(point)))
    steps[:-1, shooting.evolving] = np.tile(np.diag(extents), shooting.segments)
    steps[-1, shooting.layout["period"]] = 1
    steps *= NOISY_STEP if plan.runs > 1 else AUDIT_STEP / 2
    for _ in range(MAX_HALVINGS):
        with suppress(RunError):
            # The differencer keeps these samples.
            differencer(steps)
            break
        steps = steps / 2

    # As in Ridders' method, each estimate's error is its gap to the next, which has half the steps.
    longer = best = _estimate(differencer, shooting, steps, count)
    best_steps, variances, last = steps, np.full((2, count), np.inf), np.zeros((2, count))
    for _ in range(MAX_HALVINGS):
        shorter = _estimate(differencer, shooting, steps / 2, count)
        gaps = np.maximum(squared_changes(longer.values, shorter.values) - shorter.variances, 0)
        # Two estimates may agree by chance. The error is of fourth order, so it falls no faster.
        new, last = np.maximum(gaps, last / 4**4) + longer.variances, gaps
        if _worst(longer.values, new) < _worst(best.values, variances):
            best, best_steps, variances = longer, steps, new
        elif _worst(best.values, variances) < AUDIT_STEP or longer.variances.any():
            break
        is_noise = np.all(gaps <= longer.variances) and longer.variances.any()
        if is_noise or _worst(best.values, variances) < ENOUGH:
            break
        longer, steps = shorter, steps / 2

    if plan.runs == 1 and (
        fine := _by_fine_steps(differencer, shooting, best_steps, best, variances)
    ):
        best, best_steps, variances = fine, best_steps / FINE_STEPS[0], fine.variances

    beside = Differencer(
        residuals, residuals.admissible(point + 2 * error), differencer.units, plan
    )
    beside.stream = differencer.stream
    moved = _estimate(beside, shooting, best_steps, count)
    errors = np.sqrt(variances + squared_changes(best.values, moved.values) / 4) + 1e-12
    return Multipliers(best.values, errors[0], modulus_errors=errors[1])


def _by_fine_steps(
    differencer: Differencer, shooting: Shooting, steps: Array, long: _Estimate, variances: Array
) -> _Estimate | None:
    """None unless they contradict these long steps, and an integrator's step control is not why."""

    def values(shortening: float) -> Complex:
        return _estimate(differencer, shooting, steps / shortening, len(long.values)).values

    fine, finer = map(values, FINE_STEPS)
    doubts, gaps = squared_changes(fine, finer), squared_changes(fine, long.values)
    if not (differs := gaps > SEEN**2 * (doubts + variances)).any():
        return None
    is_gross = gaps > (MIN_CONTRADICTION * np.abs(fine).clip(1)) ** 2
    # Step control would show most at steps between the two, and saturation hardly.
    is_smooth = SEEN**2 * squared_changes(fine, values(FINE_STEPS[0] ** 0.5)) < gaps
    return _Estimate(fine, doubts) if np.any(differs & (is_gross | is_smooth)) else None


def reused_multipliers(finder: NoisyNewton, shooting: Shooting, count: int) -> Multipliers:
    """From the search's own stencils, which have to cover every direction. They were measured a
    little way off the root, and their curvature shows how much that matters."""
    (jacobian, certificate), residuals = finder.evidence(), finder.residuals
    stencils, size = jacobian.stencils, shooting.model.size
    moves, rows = stencils.slopes(jacobian.corrected)
    # The stencils of all nodes are added up, as if one had moved every node at once.
    mixes = np.zeros((size + 1, len(moves)))
    mixes[:-1, shooting.evolving] = np.tile(np.eye(size), shooting.segments)
    mixes[-1, shooting.layout["period"]] = 1
    slopes = _Slopes(residuals, shooting, mixes @ moves, np.tensordot(mixes, rows, 1), count)
    values, variances = slopes.estimate()
    variances = variances * student_factor(max(rows.shape[1] - 2, 1)) ** 2
    away = np.hypot(certificate.jacobian_offset, certificate.reach / Z)[:, None]
    stale = 2 * MIXED_CURVATURE * away * stencils.rows[:, Term.CURVATURE, 0]
    for error in (stale, CUBIC_REMAINDER * stencils.rows[:, Term.CUBIC, 0]):
        variances += squared_changes(values, slopes.values(mixes @ error))
    errors = np.sqrt(variances) + 1e-9
    return Multipliers(values, errors[0], modulus_errors=errors[1])


def _worst(values: Complex, variances: Array) -> float:
    return float(np.max(np.sqrt(variances[0]) / np.maximum(np.abs(values), 1)))


def _estimate(differencer: Differencer, shooting: Shooting, steps: Array, count: int) -> _Estimate:
    moves, rows = differencer(steps).slopes(1.0)
    return _Slopes(differencer.residuals, shooting, moves, rows, count).estimate()


class _Slopes(NamedTuple):
    """Of a stencil for each component, which moves every node; and then of one for the period."""

    residuals: Residuals
    shooting: Shooting
    moves: Array
    rows: Array
    #: How many multipliers are wanted.
    wanted: int

    def values(self, error: Array | float = 0.0) -> Complex:
        """With this error added to the slopes."""
        residuals, shooting, moves, rows, wanted = self
        offsets, slopes = np.zeros(1) + residuals.offset(rows[:, 1:]), rows[:, 0] + error
        noise = np.linalg.norm(offsets) / np.sqrt(len(moves) * shooting.segments)
        floor = max(SEEN * float(noise), MIN_MEMORY * float(np.abs(moves[:-1]).max()))
        shifts = shooting.nodes(residuals.reported(moves, slopes))
        arrivals = shifts - shooting.nodes(residuals.residual(slopes))
        return _multipliers(shifts[:-1], arrivals[:-1], arrivals[-1], floor)[:wanted]

    def estimate(self) -> _Estimate:
        """Each group's noise is applied at its full size, which also suits multipliers that lie
        close."""
        values, groups = self.values(), self.rows.shape[1] - 1
        nudged = (self.values(np.sqrt(groups) * self.rows[:, 1 + each]) for each in range(groups))
        changes = [squared_changes(values, each) / groups for each in nudged]
        return _Estimate(values, sum(changes, np.zeros((2, self.wanted))))


def _multipliers(shifts: Array, arrivals: Array, flows: Array, floor: float) -> Complex:
    """On (stencil, node, component): the change of each node, and that of the segment which ends
    there. A direction whose change is below the floor was forgotten in healing."""
    bases = []
    for node, flow in enumerate(flows):
        across = np.linalg.svd(flow[None])[2][1:]
        left, sizes, right = np.linalg.svd(shifts[:, node] @ across.T, full_matrices=False)
        kept = sizes > floor
        bases.append((left.T[kept] / sizes[kept, None], right[kept] @ across))
    product = np.eye(len(bases[0][0]))
    for node, (mixes, _) in enumerate(bases):
        following = (node + 1) % len(bases)
        product = product @ mixes @ arrivals[:, following] @ bases[following][1].T
    values = np.append(np.linalg.eigvals(product), np.zeros(flows.shape[1], complex))
    return np.asarray(values[np.lexsort((-values.imag, -np.abs(values)))])
