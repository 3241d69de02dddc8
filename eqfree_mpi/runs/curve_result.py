"""From the tracer's points to a `BifurcationCurve`, in the model's own units."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.user.parameter import ParameterPair
from eqfree_mpi.results.curve import BifurcationCurve
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.curves.progress import (
    PLACES,
    SPECIAL_KINDS,
    STATE,
    TAKENS,
    CurvePoint,
    CurveProgress,
)
from eqfree_mpi.solvers.curves.special import coincide, preceding
from eqfree_mpi.solvers.verdicts import Status


def curve_of(
    progress: CurveProgress,
    kind: str,
    scale: Array,
    varied: ParameterPair,
    attributes: dict[str, Any],
) -> BifurcationCurve:
    def columns(points: Sequence[CurvePoint], prefix: str) -> dict[str, Any]:
        if not points:
            return {}
        values, errors = np.array([(p.reported, p.error) for p in points]).swapaxes(0, 1)
        places = np.clip(values[:, PLACES], LOW_END, HIGH_END)
        return {
            f"{prefix}parameter": varied.value_at(places),
            f"{prefix}parameter_error": errors[:, PLACES] * varied.slope_at(places),
            f"{prefix}state": values[:, STATE] * scale,
            f"{prefix}state_error": errors[:, STATE] * scale,
        }

    points = progress.points
    after = {i: preceding(points, *each) for i, each in enumerate(progress.special)}

    def rank(index: int) -> tuple[int, float]:
        before = points[after[index]]
        return after[index], float(progress.special[index].point.position @ before.tangent)

    order = sorted(after, key=rank)
    kinds = {index: SPECIAL_KINDS[progress.special[index].bracket.test] for index in order}
    for pair in pairwise(order):
        if set(pair) <= set(kinds) and coincide(*(progress.special[index] for index in pair)):
            sharper, other = sorted(pair, key=lambda index: progress.special[index].point.bound)
            kinds[sharper] = "double-zero"
            del kinds[other]
    order = list(kinds)
    special = [progress.special[index] for index in order]
    is_kept = np.ones(len(points), bool)
    if kind == "hopf":
        # The neutral saddles beyond a Bogdanov–Takens point only served to locate it.
        is_kept = np.array([point.signs[TAKENS] <= 0 for point in points], bool)
        for index, (bracket, _) in zip(order, special, strict=True):
            ends_here, cut = points[bracket.left].signs[TAKENS] < 0, after[index] + 1
            is_kept[slice(cut, bracket.right) if ends_here else slice(bracket.left, cut)] = False
    kept = [point for point, own in zip(points, is_kept, strict=True) if own]
    located = [each.point for each in special]
    status = progress.verdict and progress.verdict.status
    is_whole = progress.ends == 2 and status in (Status.CONVERGED, Status.BIASED_LIFT)
    bounds = [progress.seen_bias, *(point.bound for point in kept + located)]
    return BifurcationCurve(
        kind=kind,
        **columns(kept, ""),
        **columns(located, "bifurcation_"),
        bifurcation_kind=np.array(list(kinds.values()), "S"),
        bifurcation_after=np.cumsum(is_kept, dtype=np.int64)[[after[i] for i in order]] - 1,
        error_estimate=max(bounds) if is_whole and not progress.trouble else np.inf,
        attributes=attributes,
    )
