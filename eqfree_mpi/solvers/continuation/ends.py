"""What happens at the front of the branch: another step, the end of the interval, a boundary, or
the threshold of a noise floor."""

import logging
from collections.abc import Callable

from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation import noise_floor, predictor
from eqfree_mpi.solvers.continuation.boundary import Boundary, edge_ahead, floor_edge
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.progress import BranchProgress, End, Ending, Plane, Target
from eqfree_mpi.solvers.newton.state import NoisyState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.verdicts import Status, Verdict

log = logging.getLogger(__name__)

#: For each end, and for the review. A branch may run off to infinity, or wind for ever.
MAX_TARGETS = 400


class Front:
    """`describe` puts a place of the parameter into words."""

    def __init__(
        self,
        progress: BranchProgress,
        corrector: Corrector,
        tol: float,
        describe: Callable[[float], str],
    ) -> None:
        self._progress, self._corrector = progress, corrector
        self._tol, self._describe = tol, describe

    def next_target(self) -> Target | None:
        """None if the front has ended instead, or the other end is to be traced first."""
        progress, front = self._progress, self._progress.front
        front.targets += 1
        if front.targets > MAX_TARGETS:
            self.stop(Status.ENDLESS.verdict(steps=MAX_TARGETS))
        else:
            self._meet_floor()
        if front.kind is not Ending.OPEN:
            return None
        if front.edge:
            return self._approach(front.edge)
        if (target := predictor.onward(progress, self._tol)) is None:
            front.kind = Ending.INTERVAL
            return None
        admissible = self._corrector.finder(target).residuals.admissible
        least_depth = self._tol * progress.largest / 10
        if edge := edge_ahead(progress.points[-1], target, admissible, least_depth):
            self._is_modulus(int(edge.normal.argmax()))
            return self._approach(edge)
        return target

    def stop(self, why: Verdict) -> None:
        front, place = self._progress.front, self._describe(self._progress.points[-1].place)
        front.kind, front.reason = Ending.STUCK, Status.STOPPED.verdict(place=place, reason=why)

    def leave_floor(self, component: int) -> Target:
        """Set the points so far aside, and give the first target on the ordered branch."""
        progress = self._progress
        if progress.front.kind is not Ending.THRESHOLD:
            progress.turn_around()
        anchor = noise_floor.ordered_guess(progress.points[-1], component)
        progress.floor_points, progress.points = progress.points, []
        progress.front, progress.back, progress.reversed = End(), End(), False
        progress.search = NoisyState(guess=anchor)
        return predictor.first_target(anchor, -floor_edge(len(anchor), component).normal)

    def _approach(self, edge: Plane) -> Target | None:
        progress, front = self._progress, self._progress.front
        if progress.back.kind is Ending.OPEN and not progress.back.targets:
            # The easy direction comes first. Its points also steady the extrapolation.
            progress.turn_around()
            return None
        boundary = Boundary(progress.points, edge, progress.modulus)
        place, error = boundary.parameter
        if boundary.located(self._tol):
            front.kind, front.edge = Ending.BOUNDARY, edge
        elif front.edge and not LOW_END - Z * error < place < HIGH_END + Z * error:
            # A noise floor has been reached, but the threshold itself lies outside the interval.
            front.kind, front.edge = Ending.INTERVAL, None
        elif nearer := boundary.wanted(self._tol, front.failures + front.overshoots):
            return nearer
        else:
            front.edge = edge
            details = {"kind": "boundary", "place": self._describe(place), "bound": Z * error}
            self.stop(Status.IMPRECISE.verdict(**details))
        return None

    def _meet_floor(self) -> None:
        """Drop a last point that has descended onto a noise floor, or end a run along one at its
        threshold."""
        progress, front, points = self._progress, self._progress.front, self._progress.points
        last, component = points[-1], noise_floor.critical_component(points[-1])
        floored = [noise_floor.on_floor(point, component) for point in points]
        if floored[-1] and len(points) > 1 and not floored[-2]:
            if self._is_modulus(component):
                progress.points, front.overshoots = points[:-1], front.overshoots + 1
                front.edge = floor_edge(len(last.position), component)
        elif floored[0] and all(floored[:-1]) and not progress.floor_points:
            left = not floored[-1] or not last.clear or last.unstable != points[0].unstable
            if (front.failures or (left and len(points) > 1)) and self._is_modulus(component):
                progress.points = points[:-1] if left and len(points) > 1 else points
                front.kind = Ending.THRESHOLD

    def _is_modulus(self, component: int) -> bool:
        """This runs the test, unless its answer is known."""
        progress, last = self._progress, self._progress.points[-1]
        tests = progress.tested_components.count(component)
        untested = progress.modulus is None and tests < noise_floor.MAX_TESTS
        if untested and last.run_noise[component] and (target := progress.target):
            # The test is sharpest where the floor is least stable, as beyond a step that failed.
            site = target.anchor if progress.front.failures else last.position
            answer = noise_floor.is_modulus(self._corrector.finder(target), site, component)
            spent = 1 if answer is None else noise_floor.MAX_TESTS
            progress.tested_components = progress.tested_components + [component] * spent
            if answer:
                log.info("component %d is a modulus, with a noise floor", component)
                progress.modulus = component
        return progress.modulus == component
