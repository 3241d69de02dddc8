"""The two ways to improve a part of a branch: a point between two, or more samples at one."""

from collections.abc import Iterator

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation.points import Point, Role, upward
from eqfree_mpi.solvers.continuation.progress import Purpose, Target
from eqfree_mpi.solvers.newton.multipliers import Multipliers

#: A repetition adds this many times the samples that a point has. With more it would overshoot,
#: and with less the search for the point would cost more than the samples.
GROWTH = 2.0
#: After so many, one point has cost several times the rest of the branch.
MAX_REPEATS = 7
#: A gap that its ends' errors hide gets only so many for each end, as the doubt may be harmless.
MAX_SHARPENINGS = 3
#: If the position's error makes more than this share of a multiplier's variance, both are improved.
MAX_ROOT_SHARE = 0.25
#: Two measurements are not averaged if they are more than so many standard errors apart.
MAX_DISAGREEMENT = 4.5
#: Where a gap is split, in turn, if the corrector fails. Its middle may be a branch point.
SPLITS = (0.55, 0.7, 0.35)


def between(points: list[Point], slot: int, audited: bool = False) -> Target | None:
    """A point before this slot, on the arc that the tangents give. If the two points differ by
    little more than their errors, the less precise is improved instead, if it can be."""
    start, end = points[slot - 1 : slot + 1]
    metric, chord = end.metric, end.position - start.position
    length, blur = metric.length(chord), metric.uncertainty(start.error + end.error)
    # Rough points may be as close as their errors. The others keep clear of them.
    if length < blur * (0.5 if min(start.effort, end.effort) < 1 else 2):
        noisy = [i for i in (slot - 1, slot) if points[i].spectrum.particles]
        ends = [
            i for i in noisy if may_be_repeated(points[i]) and points[i].repeats < MAX_SHARPENINGS
        ]
        index = max(ends, key=lambda i: metric.length(points[i].error), default=None)
        return None if index is None else repeat(points, index, 2 * GROWTH * points[index].effort)
    if start.misses >= len(SPLITS):
        return None
    # The tangent of a given branch point is only a guess, so the arc follows from the other one.
    leads = [metric.unit(point.tangent) - chord / length for point in (start, end)]
    turn = leads[0] - leads[1]
    if Role.GIVEN in (start.role, end.role):
        turn = -2 * leads[1] if start.role is Role.GIVEN else 2 * leads[0]
    share = SPLITS[start.misses]
    anchor = start.position + share * chord + share * (1 - share) * length / 2 * turn
    step, leeway = max(start.step_size, end.step_size), length / 4 + 2 * blur
    return Target(
        anchor,
        chord,
        Purpose.BETWEEN,
        slot,
        step,
        end.extent,
        float(audited),
        leeway=leeway,
        audited=audited,
    )


def measured_again(
    points: list[Point], indices: range, for_position: bool = False
) -> Iterator[Target]:
    """For those that have noise, the least often repeated first. The samples go to the multipliers,
    and to the position if that is asked for or limits them."""
    for index in sorted(indices, key=lambda index: points[index].repeats):
        point = points[index]
        if point.spectrum.particles and may_be_repeated(point):
            by_position = for_position or point.clear or point.spectrum.root_share > MAX_ROOT_SHARE
            yield repeat(points, index, point.effort * (GROWTH if by_position else 0.0))._replace(
                spectrum_particles=GROWTH * point.spectrum.particles
            )


def may_be_repeated(point: Point) -> bool:
    return point.certified and not point.misses and point.repeats < MAX_REPEATS


def repeat(points: list[Point], index: int, effort: float) -> Target:
    point = points[index]
    at_end = min(point.place - LOW_END, HIGH_END - point.place) < 1e-9
    along = upward(len(point.position)) * np.sign(point.tangent[PARAMETER])
    direction, step = along if at_end else point.tangent, point.step_size
    target = Target(point.position, direction, Purpose.INSTEAD, index, step, point.extent, effort)
    return target._replace(leeway=step)


def merged(old: Point, new: Point) -> Point:
    """Two independent measurements of one point. If they disagree, the more precise one counts."""
    share = _share_of_new(old.error, new.error, new.position - old.position, old.bound, new.bound)
    better, straighter = new if share > 0.5 else old, min(old, new, key=lambda p: p.tangent_error)
    bound, systematic = (
        _mean_error(old.bound - old.systematic, new.bound - new.systematic, share),
        (1 - share) * old.systematic + share * new.systematic,
    )
    return old._replace(
        position=old.position + share * (new.position - old.position),
        error=_mean_error(old.error, new.error, share),
        bound=float(bound + systematic),
        systematic=systematic,
        spectrum=_merged_spectrum(old, new),
        tangent=straighter.tangent,
        tangent_error=straighter.tangent_error,
        run_noise=better.run_noise,
        cost=better.cost,
        sample_cost=better.sample_cost,
        effort=old.effort + new.effort,
        repeats=old.repeats + 1,
        audited=old.audited or new.audited,
        tested_rotation=old.tested_rotation or new.tested_rotation,
        rotates=old.rotates or new.rotates,
        lift_bias=max(old.lift_bias, new.lift_bias),
        tests=old.tests + new.tests,
        misfit=old.misfit + new.misfit,
    )


def _merged_spectrum(old: Point, new: Point) -> Multipliers:
    """The weights suit the multiplier that is most in doubt."""
    first, second = old.spectrum, new.spectrum
    moduli = np.abs([first.values, second.values])
    measured = np.all(moduli > 0, axis=0)
    index = np.argmin(np.abs(moduli[0] - 1) / (old.modulus_errors + 1e-300))
    sizes = old.modulus_errors[index], new.modulus_errors[index] or np.inf
    gaps = np.diff(moduli, axis=0)[0] * measured
    common = _share_of_new(old.modulus_errors, new.modulus_errors, gaps, *sizes)
    better, share = second if common > 0.5 else first, np.where(measured, common, common > 0.5)
    if np.any(np.sign(first.values.imag)[measured] != np.sign(second.values.imag)[measured]):
        share = np.round(share)
    mean = moduli[0] + share * (moduli[1] - moduli[0])
    order = np.argsort(-mean, kind="stable")
    return better._replace(
        values=(better.values * mean / np.maximum(np.abs(better.values), 1e-300))[order],
        errors=_mean_error(first.errors, second.errors, share)[order],
        modulus_errors=_mean_error(old.modulus_errors, new.modulus_errors, share)[order],
        bias=max(first.bias, second.bias),
        particles=first.particles + second.particles,
    )


def _share_of_new(
    old_errors: Array, new_errors: Array, gaps: Array, old_size: float, new_size: float
) -> float:
    """By the inverse variances, for errors of these sizes; or 0 or 1, if the gaps are too large."""
    share = old_size**2 / (old_size**2 + new_size**2 + 1e-300)
    errors = np.hypot(old_errors, new_errors)
    agree = np.abs(gaps).max() <= MAX_DISAGREEMENT * errors[np.abs(gaps).argmax()]
    return float(share if agree else share > 0.5)


def _mean_error(old: Array | float, new: Array | float, share: Array | float) -> Array:
    return np.asarray(np.hypot((1 - share) * old, share * new))
