"""The parts that let a noisy branch share its samples, each against a plain answer."""

import numpy as np
import pytest

from eqfree_mpi.solvers.continuation import refinement, shared_fit
from eqfree_mpi.solvers.continuation.crossings import Crossing
from eqfree_mpi.solvers.continuation.points import Point, padded
from eqfree_mpi.solvers.continuation.process_fit import noise_of_first
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.newton.linearisation import Linearisation
from eqfree_mpi.solvers.newton.multipliers import Multipliers
from eqfree_mpi.solvers.newton.reused_stencils import MIXED_CURVATURE, _staleness
from eqfree_mpi.solvers.sampling import Z, most_significant

PLACES = np.roll(np.arange(-10.0, 11), -10)


def point_at(x, place, error=0.01, multiplier=0.5, multiplier_error=0.01):
    """On a branch that is flat in the parameter, so that its error is in the state."""
    spectrum = Multipliers(np.array([multiplier]), np.array([multiplier_error]), particles=1.0)
    along, zeros = np.array([0.0, 1.0]), np.zeros(2)
    position, errors = np.array([x, place]), np.array([error, 0.0])
    point = Point(position, errors, Z * error, along, 0.0, 1.0, zeros, padded(spectrum), zeros)
    return point._replace(step_size=0.1, effort=0.1)


@pytest.mark.parametrize(
    ("truth", "most_error"),
    [(lambda t: 3 * t, 0.45), (lambda t: 20 * np.sin(t / 5), 0.6), (lambda t: 30 * abs(t), 1.05)],
    ids=["line", "wave", "corner"],
)
def test_the_fit_gains_where_it_is_smooth_and_its_errors_hold_everywhere(truth, most_error):
    random, scores, errors = np.random.default_rng(1), [], []
    for _ in range(25):
        sizes = np.append(1, random.uniform(0.7, 1.4, 20))
        noise = sizes[:, None] * random.standard_normal((21, 16))
        found = noise_of_first(PLACES, sizes, truth(PLACES)[:, None] + noise)
        scores += list((noise[0] - found.noise) / found.error)
        errors += list(found.error)
    assert np.median(errors) < most_error
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1 + 3 / np.sqrt(2 * len(scores))


def test_one_rough_component_among_thousands_keeps_its_corner():
    values = np.random.default_rng(2).standard_normal((21, 3000))
    values[:, 1234] += 30 * abs(PLACES)
    found = noise_of_first(PLACES, np.ones(21), values)
    assert abs(values[0, 1234] - found.noise[1234]) < 3 * found.error[1234]


def test_fresh_samples_that_contradict_the_fit_widen_its_errors():
    random = np.random.default_rng(3)
    points = [point_at(0.01 * random.standard_normal(), 1 + i / 10) for i in range(11)]
    plain = shared_fit.on_fit(points, 5)
    assert plain.bound < 0.7 * points[5].bound
    for score in (2.0, 3.0):
        points[4] = points[4]._replace(tests=1, misfit=score**2)
        widened = min(plain.bound * score / 1.645, points[5].bound)
        assert shared_fit.on_fit(points, 5).bound == pytest.approx(widened, rel=0.01)


def test_a_fit_that_is_within_the_tolerance_is_still_tested_once():
    points, fit = [point_at(0.0, 1 + i / 10) for i in range(11)], shared_fit.SharedFit(0.025)
    target = fit.test(points)
    points[target.slot] = refinement.merged(
        points[target.slot], shared_fit.scored(target, points[target.slot])
    )
    assert fit.test(points) is None


@pytest.mark.parametrize(("around", "is_clear"), [(0.8, True), (None, False)])
def test_neighbours_decide_a_stability_only_if_they_agree(around, is_clear):
    moduli = [around or 0.8 + 0.1 * (i - 5) ** 2 for i in range(11)]
    points = [point_at(0.0, 1 + i / 10, 0.01, m, 0.08) for i, m in enumerate(moduli)]
    points[5] = point_at(0.0, 1.5, 0.01, 0.85, 0.08)
    points[4:7:2] = [point_at(0.0, place, 0.01, around or 1.05, 0.08) for place in (1.4, 1.6)]
    assert not points[5].clear
    assert shared_fit.with_shared_stability(points, 5)[5].clear is is_clear


def test_two_measurements_are_averaged_by_their_variances_unless_they_disagree():
    old, new = point_at(1.0, 1.5, 0.02, 0.9, 0.02), point_at(1.01, 1.5, 0.01, 0.92, 0.01)
    both = refinement.merged(old, new)
    np.testing.assert_allclose([both.position[0], both.multipliers[0]], [1.008, 0.916])
    np.testing.assert_allclose([both.error[0], both.modulus_errors[0]], 0.02 / np.sqrt(5))
    far = refinement.merged(old, point_at(1.5, 1.5, 0.01, 1.2, 0.01))
    np.testing.assert_allclose(
        [far.position[0], far.multipliers[0], far.error[0]], [1.5, 1.2, 0.01]
    )


@pytest.mark.parametrize(("coupling", "least", "most"), [(0, 1.2, 1.6), (5, 5, np.inf)])
def test_scouts_show_whether_fast_noise_feeds_the_slow_mode(coupling, least, most):
    """The burst keeps 0.98 of the first component, and a fifth of the others."""
    random, size = np.random.default_rng(4), 60
    burst = np.diag(np.append(0.98, np.full(size - 1, 0.2)))
    burst[1:, 0] = coupling / np.sqrt(size)
    moves = np.vstack([np.eye(1, size), random.standard_normal((8, size)) * (np.arange(size) > 0)])
    linear = Linearisation(moves, moves, moves - moves @ burst, np.ones(size))
    assert linear.amplification > 49
    assert least < linear.leftover_gain(8) < most
    assert linear.leftover_gain(2) == linear.amplification


@pytest.mark.parametrize(("nearest", "is_a_tip"), [(1.0, True), (0.96, False)])
def test_a_turn_is_a_pitchforks_tip_only_if_a_multiplier_reaches_one(nearest, is_a_tip):
    def on_parabola(x):
        point = point_at(x, 1.5 - x**2, 1e-4, nearest - 2 * x**2, 1e-3)
        errors, tangent = np.full(2, 1e-4), np.array([1, -2 * x])
        return point._replace(error=errors, tangent=tangent, rise=-np.sign(x))

    crossing = Crossing([on_parabola(x) for x in (-0.1, -0.05, 0.05, 0.1)], 1, 2)
    assert crossing.is_touch
    assert crossing.stays_regular != is_a_tip


def test_a_fixed_component_does_not_hide_a_doubtful_gap():
    deviations = np.outer(np.resize([1, -1], 64) / 8, [0.01, 0])
    gap, error = most_significant(np.array([0.025, 0]), deviations)
    assert gap == 0.025
    assert error == pytest.approx(0.011, rel=0.1)


def test_a_long_stencils_curvature_counts_in_proportion_for_short_ones():
    """For the residual z²/2, the change of any slope is at most its step times the offset."""
    lengths, away = np.array([0.01, 0.1, 0.3]), np.array([0.5, 0.0, 0.0])
    changes = _staleness(lengths, away)[:, -1] * lengths[-1] ** 2 / 2
    np.testing.assert_allclose(changes, MIXED_CURVATURE * lengths * (away @ lengths))


def test_a_curve_owns_up_to_a_spike_that_it_takes_for_noise():
    places = np.linspace(-1, 1, 21)
    curve = SmoothCurve(places, places + 0.2 * (places == 0), np.full(21, 0.01), 1.0)
    assert curve.error(0) < 0.03 < 0.1 < curve.misfit(-0.05, 0.05)
    assert SmoothCurve(places, places, np.full(21, 0.01), 1.0).misfit(-1, 1) == 0


def test_two_real_multipliers_that_may_be_a_complex_pair_decide_nothing():
    near, far = (Multipliers(np.array([1.068, x]), np.full(2, 0.013)) for x in (0.908, 0.3))
    assert not point_at(0, 1)._replace(spectrum=padded(near)).clear
    assert point_at(0, 1)._replace(spectrum=padded(far)).clear
