"""The two ways to improve a part of a branch: a point between two others, or a more precise one."""

from collections.abc import Iterator

import numpy as np

from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation.points import Point, Role, upward
from eqfree_mpi.solvers.continuation.progress import Purpose, Target

#: A point is measured again with this many times the samples, which halves its errors.
EFFORT_GROWTH = 4.0
#: Beyond this effort, one point would cost several times the rest of the branch.
MAX_EFFORT = 256.0
#: Where a gap is split, in turn, if the corrector fails. Its middle may be a branch point.
SPLITS = (0.55, 0.7, 0.35)


def between(points: list[Point], slot: int, audited: bool = False) -> Target | None:
    """A point before this slot, on the arc that the tangents give. There is none if the two points
    differ by little more than their errors."""
    start, end = points[slot - 1 : slot + 1]
    metric, chord = end.metric, end.position - start.position
    length, blur = metric.length(chord), metric.uncertainty(start.error + end.error)
    if length < 2 * blur or start.misses >= len(SPLITS):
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
        anchor, chord, Purpose.BETWEEN, slot, step, end.extent, leeway=leeway, audited=audited
    )


def measured_again(points: list[Point], indices: range) -> Iterator[Target]:
    """For those that have noise, the least precise first."""
    for index in sorted(indices, key=lambda index: points[index].effort):
        point = points[index]
        effort, particles = EFFORT_GROWTH * point.effort, EFFORT_GROWTH * point.spectrum.particles
        if particles and effort <= MAX_EFFORT and not point.misses and point.certified:
            at_end = min(point.place - LOW_END, HIGH_END - point.place) < 1e-9
            along = upward(len(point.position)) * np.sign(point.tangent[PARAMETER])
            sizes = point.step_size, point.extent, effort, particles, point.step_size, point.audited
            direction = along if at_end else point.tangent
            yield Target(point.position, direction, Purpose.INSTEAD, index, *sizes)
