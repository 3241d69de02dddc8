"""From a guess to a point of the curve: stencil after stencil, until the bound is met."""

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.sampler import GROUPS, Plan
from eqfree_mpi.solvers.curves.conditions import Condition
from eqfree_mpi.solvers.curves.estimate import CurveEstimate, estimated
from eqfree_mpi.solvers.curves.progress import (
    PLACES,
    TAKENS,
    CurvePoint,
    CurveProgress,
    CurveSearch,
    Task,
)
from eqfree_mpi.solvers.curves.special import at_zero
from eqfree_mpi.solvers.curves.stencil import MIN_LENGTH, NoRoom, Surface, Surveyor
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.sampling import MARGIN, Z, student_factor
from eqfree_mpi.solvers.verdicts import Status, Verdict

#: A step along the curve that needs more stencils had a poor prediction, and a shorter step is
#: cheaper. Other searches have no such way out, and get three times as many.
MAX_STENCILS = 8
#: A Newton step is off by this share, through the three-node differences, and by more as it nears
#: the stencil's edge. Less would trust a poor prediction, and more would cost a stencil per point.
STEP_ERROR = 0.15
#: The standard errors of the tangent's angle, and of the Newton system's determinant as a share.
#: With more, the error bars would be unsure themselves; less costs samples beyond `tol`'s need.
MAX_TANGENT_ERROR, MAX_DETERMINANT_ERROR = 0.15, 0.25
#: No step is taken on a system whose errors are this many times those, as it would lead anywhere.
UNRELIABLE = 2.0
#: The sine of the angle between the stencil's modes and the true ones. Beyond it the condition's
#: gradient lacks too much; a smaller limit would fail steps on which the modes turn.
MAX_MISALIGNMENT = 0.3
#: The first stencils have to be so many times as well aligned. Their lengths are still guesses, and
#: the errors of the other axes enter in proportion to that angle.
FIRST_CAUTION = 4.0
#: With noise, a step goes at most so many stencils far. The stencils are then as long as the map
#: allows, so a longer step would leave the surface behind; a shorter one would take more stencils.
MAX_STRIDE = 2.0
#: Stencils shorten until noise blurs the system by half of what it may, or down to this share of
#: the usual truncation. The mixed derivatives, whose truncation is not measured, are then sharp.
MIN_SLACK = 0.1
#: Samples aim at this share of what they may leave, so that the next stencil seldom falls short.
AIM = 0.7
#: The samples grow by at most this factor from stencil to stencil, as a rough one misjudges them.
MAX_GROWTH = 8.0
#: With noise, truncation errors of a slope below this share of `tol` do not shorten a stencil.
#: Otherwise it would shrink without end if nearby runs share their noise.
SLOPE_SHARE = 0.01
#: Without noise, the rows of systematic errors may be chance values of the rounding, and count this
#: many times.
ROUNDING_MARGIN = 3.0
#: Without noise a search goes on to this share of `tol`, unless it stalls.
EXACT_AIM = 0.2


class CurveCorrector:
    """Works on `progress.search`."""

    def __init__(
        self, residuals: Residuals, condition: type[Condition], progress: CurveProgress, tol: float
    ) -> None:
        self._residuals, self._condition = residuals, condition
        self._progress, self._tol = progress, tol

    @property
    def is_noisy(self) -> bool:
        return self._progress.drew_random or not self._residuals.map.sampler.repeatable

    def step(self, search: CurveSearch) -> CurvePoint | Verdict | None:
        """One stencil. It gives None while the search goes on."""
        is_step = search.task in (Task.NEXT, Task.EDGE, Task.CLOSE)
        if search.stencils >= MAX_STENCILS * (1 if is_step else 3):
            return Status.SLOW_CORRECTOR.verdict()
        search.stencils += 1
        surveyor = Surveyor(self._residuals)
        try:
            return self._measured(search, surveyor)
        except NoRoom:
            return Status.NO_ROOM.verdict()
        except np.linalg.LinAlgError:
            return Status.DEGENERATE.verdict()
        except RunError as failure:
            # A long stencil may reach states that the simulator cannot run.
            frame = search.frame
            search.frame = frame._replace(reaches=frame.reaches / 3, steps=frame.steps / 3)
            may_retry = search.stencils < 3 and search.frame.steps.min() > MIN_LENGTH
            return None if may_retry else Status.SIMULATOR_FAILED.verdict(error=failure)

    def lift_effect(self, search: CurveSearch) -> tuple[float, float]:
        """How far a second burst in the same run moves the point, and the error of that. It is for
        the number that moves most significantly."""
        residuals, plan, frame = self._residuals, self._plan(search), search.frame
        stream, heals = residuals.fresh_stream(), residuals.problem.implicit
        single, double = (
            Surveyor(residuals.under(burst=bursts), stream).surface(
                search.centre, frame._replace(reaches=frame.reaches / bursts**0.5), plan, self._tol
            )
            for bursts in (1, 2)
        )
        both = [estimated(single, self._condition, search, heals, each) for each in (None, double)]
        if search.bracket:
            both = [at_zero(each, self._progress.points, search.bracket)[0] for each in both]
        gaps = (both[1].reported - both[0].reported)[:, PLACES if search.bracket else slice(None)]
        noise = student_factor(GROUPS - 1) * both[0].standard_error(gaps)
        errors = np.hypot(noise, ROUNDING_MARGIN * both[0].systematic_error(gaps) / Z)
        worst = np.argmax(np.abs(gaps[0]) - SEEN * errors)
        return abs(float(gaps[0, worst])), float(errors[worst])

    def _plan(self, search: CurveSearch) -> Plan:
        return self._residuals.map.plan(
            np.full(1, search.particles), GROUPS if self.is_noisy else 1
        )

    def _measured(self, search: CurveSearch, surveyor: Surveyor) -> CurvePoint | Verdict | None:
        residuals, is_noisy = self._residuals, self.is_noisy
        plan, centre = self._plan(search), surveyor.admissible(search.centre)
        surface = surveyor.surface(centre, search.frame, plan, SLOPE_SHARE * self._tol)
        if self.is_noisy != is_noisy:
            return None
        found = estimated(surface, self._condition, search, residuals.problem.implicit)
        if not np.isfinite(found.position).all():
            return Status.DEGENERATE.verdict()
        search.particles = float(plan.cost)
        search.frame = surface.advised if is_noisy else search.frame
        blur = max(
            _tangent_error(found) / MAX_TANGENT_ERROR,
            float(found.standard_error(found.determinant)) / MAX_DETERMINANT_ERROR,
        )
        slack = np.clip(search.frame.slack * np.sqrt(2 * blur / AIM), MIN_SLACK, 1)
        search.frame = search.frame._replace(slack=float(slack))
        if blur < UNRELIABLE or search.task is Task.FIRST:
            search.frame = search.frame._replace(critical=found.critical)
        # The first guess is good, so it is not left before the stencil suits the map.
        is_first = search.task is Task.FIRST and search.last_step is None
        misalignment = found.misalignment * (FIRST_CAUTION if is_first else 1)
        if blur >= UNRELIABLE or misalignment > MAX_MISALIGNMENT:
            self._progress.record("stencil", np.nan)
            search.particles *= is_noisy * np.clip((blur / AIM) ** 2, 1, MAX_GROWTH)
            return None
        return self._stepped(search, surveyor, surface, found, blur)

    def _stepped(
        self,
        search: CurveSearch,
        surveyor: Surveyor,
        surface: Surface,
        found: CurveEstimate,
        blur: float,
    ) -> CurvePoint | Verdict | None:
        move, stride = np.abs(found.position[0] - surface.centre), np.abs(found.stride[0]).max()
        remainder = np.full(len(move), move.max() * min(STEP_ERROR + stride / 2, 1))
        if search.bracket:
            found, added = at_zero(found, self._progress.points, search.bracket)
            remainder = remainder + added
        bounded = PLACES if search.bracket else slice(None)
        margin = 1.0 if self.is_noisy else ROUNDING_MARGIN
        noise = found.standard_error(found.reported)
        systematic = margin * found.systematic_error(found.reported)
        scatter = MARGIN * Z * student_factor(GROUPS - 1) * noise
        bound = float((scatter + systematic + remainder)[bounded].max())
        self._progress.record("stencil", float(move.max()), bound)

        # The noise has to leave the point within the stencil, where the surface holds.
        blur = max(blur, Z * found.standard_error(found.stride).max())
        # Far from the curve, the noise of a step says little of the noise on it.
        shortfall = max(blur, scatter[bounded].max() / self._tol) / max(stride, 1)
        particles = search.particles * min((shortfall / AIM) ** 2, MAX_GROWTH)
        has_stalled, search.bound = bound > search.bound / 2, bound
        if self.is_noisy:
            is_done = bound <= self._tol and blur <= 1 and stride <= 1
        else:
            is_done = bound <= self._tol * (1 if has_stalled else EXACT_AIM)
        if is_done:
            return CurvePoint(
                found.position[0],
                found.reported[0],
                np.hypot(noise, (systematic + remainder) / Z),
                bound,
                found.tangent[0],
                _tangent_error(found),
                search.normal,
                found.orientation,
                found.tests[0],
                self._test_errors(found, margin),
                found.multipliers,
                search.frame,
                max(particles, search.particles / 2),
            )

        is_settled = move.max() <= systematic.max()
        if self.is_noisy:
            is_truncated = systematic[bounded].max() > (1 - AIM) * self._tol
            if is_truncated:
                search.frame = search.frame._replace(reaches=AIM * search.frame.reaches)
            # A step that is mostly noise leaves a remainder which only more samples shrink.
            is_jitter = move.max() < 2 * scatter.max() and not is_truncated
            search.particles = max(particles, search.particles * (1.5 if is_jitter else 1))
        elif systematic[bounded].max() > EXACT_AIM * self._tol / 2 and not search.surveyed:
            search.frame, search.surveyed = surveyor.sharpest(surface.centre, search.frame), True
            search.bound = np.inf
        elif is_settled and has_stalled and search.stencils >= MAX_STENCILS:
            return Status.ROUNDING.verdict(bound=bound)
        share = min(MAX_STRIDE / stride, 1) if self.is_noisy else 1.0
        step = share * (found.position[0] - surface.centre)
        return _moved(search, surface.centre, step, float(scatter.max()))

    def _test_errors(self, found: CurveEstimate, margin: float) -> Array:
        noise = student_factor(GROUPS - 1) * found.standard_error(found.tests)
        errors = noise + margin * found.systematic_error(found.tests) / Z
        errors[TAKENS] += np.finfo(float).tiny
        return np.asarray(errors)


def _tangent_error(found: CurveEstimate) -> float:
    return float(np.linalg.norm(found.standard_error(found.tangent)))


def _moved(search: CurveSearch, centre: Array, step: Array, scatter: float) -> Verdict | None:
    """Centres the next stencil on the estimate, within a trust region. A step that undoes the last
    has the root between them, and is cut to the secant's."""
    if (last := search.last_step) is not None and (undone := -float(step @ last)) > 0:
        step = step / (1 + undone / float(last @ last))
    search.last_step = step * min(search.radius / max(float(np.linalg.norm(step)), 1e-300), 1)
    search.centre = centre + search.last_step
    if np.linalg.norm(search.centre - search.anchor) > 1.5 * search.radius + scatter:
        return Status.STRAYED.verdict()
    return None
