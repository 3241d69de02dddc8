"""Which point would tell more of a bifurcation."""

import numpy as np

from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.solvers.continuation.crossings import NEAR, WINDOW, BifurcationKind, Crossing
from eqfree_mpi.solvers.continuation.points import DECISIVE
from eqfree_mpi.solvers.continuation.progress import Purpose, Target
from eqfree_mpi.solvers.continuation.shared_fit import AIM
from eqfree_mpi.solvers.sampling import Z

# Distances are in steps.
#: Where branches cross, the corrector is singular. With noise, points keep this far off, and come
#: closer only while the gap between them limits the answer.
NOISY_DISTANCE = 0.4
#: Without noise they come this close, which shows two branches that only pass near each other.
EXACT_DISTANCE = 0.01
#: With noise, each side of a branch point needs a point within this arclength.
MAX_LEAP_GAP = 0.2
#: No point is added to so many. By then the effort has grown some thousand times.
MAX_POINTS = 22
#: Nor after so many failures of the corrector nearby.
MAX_MISSES = 3
#: A new point has at most this many times the effort of the near ones together, as the estimate of
#: what is lacking is rough.
MAX_GROWTH = 3.0


class Locator(Crossing):
    """A crossing that also chooses the points which locate and audit it."""

    def wanted(self, tol: float, may_interpolate: bool) -> Target | None:
        """The point that would locate it better, if one is needed and may be had. With
        `may_interpolate`, multipliers can be measured where no corrector has been."""
        misses = sum(point.misses for point in self._points)
        if len(self._points) >= MAX_POINTS * (1 + self._exact) or misses >= MAX_MISSES:
            return None
        excess, place = (Z * self.parameter[1] / tol) ** 2, self._place
        if self._spread > 2 * self._place_error and (excess > 1 or self._exact):
            # A point between the crossings of several multipliers parts them.
            return self._target(place, 0)
        if self._may_be_aliased and not self._exact:
            # The corrector is singular at the crossing itself, so an end is measured again.
            return self._target(self._bracket[misses % 2], 1)
        if self.kind is BifurcationKind.BRANCH:
            return self._beside_branch_point(excess, misses, may_interpolate)
        if self._exact:
            # Without noise, the state can be had as precisely for a few more runs.
            excess = max(excess, (2 * Z * self.position_error[SOLUTION].max() / tol) ** 2)
        done = excess <= 1 and self._distances.min() < NEAR and self.audited
        if not done:
            target = self._target(place + misses * self._place_error / 2, excess)
            if target.audited and (fit := self._fitted_fold):
                # The audit tests the fitted point, which has to be within the tolerance.
                lacking = max(
                    AIM - (tol / fit.bound) ** 2,
                    self._lacking_effort((Z * self._on_path[1] / tol) ** 2),
                )
                return target._replace(effort=min(lacking, 1))
            return target
        # A jump at the tip of a pitchfork looks like a fold, until each side has a near point.
        for side in (-1, 1) if self.kind is BifurcationKind.FOLD else ():
            if self._distances[side * (self._places - place) > 0].min(initial=WINDOW) > 3 * NEAR:
                return self._target(place + 1.5 * side * NEAR, 0)
        return None

    def _beside_branch_point(
        self, excess: float, misses: int, may_interpolate: bool
    ) -> Target | None:
        """The corrector is singular at a branch point, so its targets close in from both sides."""
        place, certified = self._place, np.array([point.certified for point in self._points])
        sides = certified & (self._places < place), certified & (self._places >= place)
        gaps = [self._distances[side].min(initial=WINDOW) for side in sides]
        if not self._exact and max(gaps) * self._step > MAX_LEAP_GAP and not misses:
            # After a long leap, the branch is unknown on one side.
            return self._target(place + (2 * np.argmax(gaps) - 1) * max(gaps) * NOISY_DISTANCE, 0)
        if may_interpolate and certified.all() and not misses:
            # Only the residual between the two sides shows that the branches do meet.
            return self._multipliers_at(place, excess)
        if excess <= 1 and self.audited and (not self._exact or max(gaps) < self._closest):
            return None
        side, distance = int(np.argmax(gaps)), 0.6 * max(gaps)
        if self._exact:
            # Each point is far closer than the last, but its stability is still to be decided.
            distance = min(max(max(gaps) / 8, 2 * DECISIVE * self._place_error), distance)
        elif may_interpolate and self._smooth_enough and not misses:
            return self._multipliers_at(place, excess)
        elif not self._limited_by_the_gap():
            # More samples are needed, and they are cheapest at a distance.
            side = len(self._points) % 2
            return self._target(place + (2 * side - 1) * min(gaps[side], NOISY_DISTANCE), excess)
        return self._target(place + (2 * side - 1) * distance * (1 + misses / 2), 0)

    @property
    def _closest(self) -> float:
        return max(EXACT_DISTANCE, 4 * DECISIVE * self._place_error)

    def _limited_by_the_gap(self) -> bool:
        """Whether points further in would tell more than further samples."""
        path, variance = self._path, self.parameter[1] ** 2
        own = path.error(self._place) ** 2
        unsampled = own * (1 - path.noise_share(self._place)) + (variance - own) * self._unsampled
        if unsampled > 0.4 * variance or not self._count:
            return unsampled > 0.4 * variance
        # The fit's noise may be that of inner points, while the outer ones are precise already.
        errors, before = self._test_function(self.crossing)[1], self._places < self._place
        best = max(errors[side].min(initial=np.inf) for side in (before, ~before))
        return bool(2 * best < self._place_error * self._slope)

    @property
    def _smooth_enough(self) -> bool:
        """Whether multipliers at an interpolated position would be limited by their own noise."""
        shares = [p.spectrum.root_share for p in self._points if not p.certified]
        return bool(self._count) and max(shares, default=0) < 0.5

    def _multipliers_at(self, place: float, excess: float) -> Target:
        """Beside a branch point a solution is dear, but the branch itself is smooth."""
        order = min(3, sum(point.certified for point in self._points) - 1)
        mix = self._mix(place, order)
        truncation = (mix - self._mix(place, order - 1)) @ [p.position for p in self._points]
        noise = np.sqrt(mix**2 @ np.square([point.error for point in self._points]))
        error, along = np.hypot(noise, truncation / 2), self.directions[0]
        if not self.is_touch:
            # At the anchor's own parameter, an error of that is one of the state.
            error = np.hypot(error, along * error[PARAMETER] / max(abs(along[PARAMETER]), 0.1))
        error = np.copysign(error, self._nearest.mode)
        error[PARAMETER] *= self.is_touch
        measured = sum(point.spectrum.particles for point in self._points if not point.certified)
        least = min(point.spectrum.particles for point in self._points)
        return self._target(place, excess)._replace(
            anchor=mix @ [point.position for point in self._points],
            purpose=Purpose.MULTIPLIERS,
            anchor_error=error,
            spectrum_particles=float(np.clip(excess - 0.8, 0.3, MAX_GROWTH)) * max(measured, least),
        )

    def _target(self, place: float, excess: float) -> Target:
        """`excess` is the variance over what is allowed."""
        reach = 1.5 * NOISY_DISTANCE if self.kind is BifurcationKind.BRANCH else NEAR
        near = [p for p, gap in zip(self._points, self._distances, strict=True) if gap < reach]
        growth = float(np.clip(excess - 0.8, 0.3, MAX_GROWTH))
        gap = np.abs(self._places - place).min() * self._step
        by_position, by_multipliers = self._sources_of_error()
        effort = by_position * min(
            growth * sum(p.effort for p in near), self._lacking_effort(excess)
        )
        return Target(
            anchor=self._interpolated(place),
            direction=self._direction,
            purpose=Purpose.BETWEEN,
            slot=self._offset
            + int(np.clip(np.sum(self._places < place), 1, len(self._places) - 1)),
            step_size=self._step,
            extent=self._metric.extent,
            effort=max(effort, float(not self.audited)),
            spectrum_particles=by_multipliers * growth * sum(p.spectrum.particles for p in near),
            leeway=0.3 * gap + 2 * self._metric.uncertainty(self._nearest.error),
            audited=not self.audited,
            tests_rotation=self._may_be_aliased,
        )

    def _lacking_effort(self, excess: float) -> float:
        """What one more point would need at a fold, for the variance to fall by this factor."""
        if self.kind is not BifurcationKind.FOLD:
            return np.inf
        near = self._nearest
        have = near.effort * (near.error[PARAMETER] / self._on_path[1]) ** 2
        return max(AIM * excess - 1, 0) * have

    def _sources_of_error(self) -> tuple[float, float]:
        """How much the points' positions and their multipliers need more samples, from 0 to 1."""
        by_position = self._on_path[1] ** 2 / max(self.parameter[1] ** 2, 1e-300)
        by_root = (1 - by_position) * self._nearest.spectrum.root_share
        by_samples = by_position * self._path.noise_share(self._place)
        shares = np.array([by_samples + by_root, 1 - by_position - by_root]).clip(0, 1)
        return tuple(np.minimum(2 * shares, 1).tolist())

    @property
    def audited(self) -> bool:
        return any(point.audited for point in self._points) and not self._may_be_aliased

    @property
    def _may_be_aliased(self) -> bool:
        tested = any(point.tested_rotation for point in self._points)
        return self._count == 2 and not tested and not self._rotates()
