"""The test of a cycle's lift: two segments in one run have to end where two runs do.

Each node is lifted anew, from the mean of realizations whose phases have spread. That mean lies
inside the cycle. So this also shows the bias from the diffusion of the phase.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Premise
from eqfree_mpi.solvers.newton.finder import RootFinder

#: A fault that lasts for longer than a segment shows only in part.
MARGIN = 2.0

_BIASED = (
    "the lift is biased: runs over two segments move the cycle by {gap:.1e}. Give a healing_time, "
    "or lengthen it. If the lift is exact, the phases of the realizations drift apart: give more "
    "particles or more segments"
)


def relifting(finder: RootFinder[Any], nodes: slice) -> Premise:
    """`nodes` is that part of the finder's unknowns."""
    single, point, linear = (
        finder.residuals.problem,
        finder.unknowns_at_root(),
        finder.linearisation(),
    )
    double = single.under(burst=2)
    requests = single.requests(point)

    def defect(images: Sequence[Array]) -> Array:
        short = single.residual(point, images[: len(requests)])
        gaps = np.zeros_like(short)
        gaps[:, nodes] = short[:, nodes]
        # What is left of the residual r is carried over the second segment, as (I − J) r.
        mixes = linear.coefficients(gaps)
        carried = mixes @ (linear.shifts - linear.responses)
        long = double.residual(point, images[len(requests) :])
        gaps[:, nodes] = (long - short - carried)[:, nodes]
        return gaps

    return Premise(requests + double.requests(point), defect, _BIASED, MARGIN)
