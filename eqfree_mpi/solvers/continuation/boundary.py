"""Where a branch meets the edge of the admissible states, as an epidemic's does at its threshold.

The corrector is singular on such an edge, and a lift of whole particles fails close to it. So the
branch only comes near, and the parameter is extrapolated as a function of the distance that is left.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role
from eqfree_mpi.solvers.continuation.progress import Plane, Purpose, Target
from eqfree_mpi.solvers.continuation.refinement import between, measured_again
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.sampling import Z

#: An edge is looked for this many steps ahead, so that no step ends just short of it.
LOOKAHEAD = 1.5
#: A step towards the edge leaves this share of the distance. A longer one could overshoot it.
REMAINDER = 0.4
#: Points up to so many steps from the edge count in the extrapolation.
WINDOW = 3.0


def edge_ahead(
    last: Point, target: Target, admissible: Callable[[Array], Array], least_depth: float
) -> Plane | None:
    """The edge that the step to this target would come near, if the last point is clearly inside."""
    reach = 1.0 if target.purpose is Purpose.LAST else LOOKAHEAD
    way = reach * (target.anchor - last.position)

    def correction(share: float) -> Array:
        moved = admissible(probe := last.position + share * way) - probe
        moved[PARAMETER] = 0
        return moved

    if (furthest := np.linalg.norm(correction(1))) <= 1e-12:
        return None
    # A correction in proportion to the way is that of an edge which the branch already runs along.
    inside, outside = 0.0, 1.0
    for _ in range(16):
        share = (inside + outside) / 2
        beyond = np.linalg.norm(correction(share)) > share * furthest / 10
        inside, outside = (inside, share) if beyond else (share, outside)
    inward = correction(share := min(LOOKAHEAD * outside, 1))
    normal = inward / max(float(np.linalg.norm(inward)), 1e-300)
    edge = Plane(normal, float(normal @ (last.position + share * way + inward)))
    depth, error = _depth(last, edge)
    return edge if inside and depth > max(DECISIVE * error, least_depth) else None


class Boundary:
    """The end of these points, which come near the edge."""

    def __init__(self, points: list[Point], edge: Plane) -> None:
        self._all, self._last = points, points[-1]
        metric = self._last.metric
        self._step = max(point.step_size for point in points[-8:])
        #: The depth that a unit of arclength loses.
        self._descent = max(-float(edge.normal @ metric.unit(self._last.tangent)), 1e-300)
        self._points, rows = [self._last], [_depth(self._last, edge)]
        for point in reversed(points[:-1]):
            depth, error = _depth(point, edge)
            if (
                point.role is Role.GIVEN
                or not rows[-1][0] < depth < WINDOW * self._step * self._descent
            ):
                break
            self._points.append(point)
            rows.append((depth, error))
        #: In steps, from the nearest point on.
        self._depths, depth_errors = np.array(rows).T / (self._step * self._descent)
        places, errors, rises = np.array(
            [(p.place, p.error[PARAMETER], metric.unit(p.tangent)[PARAMETER]) for p in self._points]
        ).T
        errors = errors + np.abs(rises) * self._step * depth_errors
        self._curve = SmoothCurve(self._depths / 2, places, errors, self._step)

    @cached_property
    def parameter(self) -> tuple[float, float]:
        """Its place in the interval, and the standard error."""
        return float(self._curve(0.0)), self._curve.error(0.0)

    @property
    def bias(self) -> float:
        return max(point.lift_bias for point in self._points)

    @property
    def position(self) -> Array:
        position = self._contact(0)
        position[PARAMETER] = self.parameter[0]
        return position

    @property
    def directions(self) -> Array:
        return np.array([self._last.metric.unit(self._last.tangent), self._last.mode])

    def located(self, tol: float) -> bool:
        place, error = self.parameter
        audited = any(point.audited for point in self._points)
        return Z * error <= tol and LOW_END < place < HIGH_END and audited and self._really_meets()

    def wanted(self, tol: float, failures: int) -> Target | None:
        """A more precise point, if noise limits the answer. Otherwise one in the widest gap, which may
        be that to the edge. After failures there, the step is shorter."""
        count, audited = len(self._all), any(point.audited for point in self._points)
        if Z * self.parameter[1] > tol and self._curve.noise_share(0.0) > 0.6:
            return next(measured_again(self._all, range(count - len(self._points), count)), None)
        gaps = np.diff(self._depths, prepend=0)
        # A point near the edge is dear with noise, and tells most without.
        widest = int(gaps.argmax()) if self._last.spectrum.particles else 0
        if widest and (target := between(self._all, count - widest, not audited)):
            return target
        last, share = self._last, (1 - REMAINDER) / (1 + failures)
        distance = float(share * self._depths[0] * self._step)
        anchor = last.position + distance * last.metric.unit(last.tangent)
        return Target(
            anchor,
            last.tangent,
            Purpose.APPROACH,
            count,
            distance,
            last.extent,
            audited=not audited,
        )

    def _really_meets(self) -> bool:
        """A branch may also come ever closer to an edge, as e⁻ᵖ does. Its tangents then meet the edge
        ever further on, and no multiplier tends to 1 as it does at an absorbing state."""
        if not len(far := np.flatnonzero(self._depths > 2 * self._depths[0])):
            return False
        near, other = self._last, self._points[far[0]]
        receding = abs(self._contact(0) - self._contact(far[0]))[PARAMETER]
        gaps = [np.abs(point.multipliers - 1).min() for point in (near, other)]
        absorbing = gaps[0] < gaps[1] * np.sqrt(self._depths[0] / self._depths[far[0]])
        return bool(absorbing or receding < abs(near.place - other.place) / 4)

    def _contact(self, index: int) -> Array:
        """Where the tangent of one of the points meets the edge."""
        point, last = self._points[index], self._last
        return point.position + self._depths[index] * self._step * last.metric.unit(point.tangent)


def _depth(point: Point, edge: Plane) -> tuple[float, float]:
    """Its distance from the edge, and the standard error."""
    return float(edge.normal @ point.position - edge.level), float(
        np.abs(edge.normal) @ point.error
    )
