"""Simulators on which a solver that trusts its own differences is converged and wrong."""

import numpy as np
import pytest
from branches import Family, even
from hard_models import (
    Barenblatt,
    ContactProcess,
    Epidemic,
    ExponentialBratu,
    Kuramoto,
    Ode,
    RingRoad,
    off_centre_nucleus,
    travelling_front,
)
from scipy.integrate import odeint

import eqfree_mpi as ef


def assert_found(result, length, expected):
    """`length` is the interval's, and `expected` has each bifurcation's kind and parameter."""
    assert result.converged, result.attributes["verdict"]
    found = sorted((each.parameter, each.kind) for each in result.bifurcations)
    assert [kind for _, kind in found] == [kind for kind, _ in expected]
    misses = [abs(p - true) for (p, _), (_, true) in zip(found, expected, strict=True)]
    assert max(misses) <= result.error_estimate * length


@pytest.mark.parametrize(
    ("frequency", "settings"),
    [
        (3, {}),
        (6, {"method": "LSODA", "rtol": 1e-8, "atol": 1e-10}),
        pytest.param(
            2 * np.pi, {"method": "BDF", "rtol": 1e-6, "atol": 1e-9}, marks=pytest.mark.study
        ),
    ],
)
def test_an_adaptive_integrator_at_a_zero_state(frequency, settings):
    def van_der_pol(y, p):
        return [frequency * y[1], (p - y[0] ** 2) * y[1] - frequency * y[0]]

    model = Ode(van_der_pol, 0.1, [0.01, 0.0], **settings)
    point = ef.fixed_point(model, eigenvalues=2)
    assert (point.converged, point.stability) == (True, "unstable")
    assert abs(point.eigenvalues[0]) == pytest.approx(np.exp(0.05), abs=2e-3)
    model.p = -0.5
    (hopf,) = ef.continuation(model, "p", (-1, 1)).bifurcations
    assert (hopf.kind, hopf.parameter) == ("hopf", pytest.approx(0, abs=2e-3))


@pytest.mark.parametrize(
    ("make", "tol", "seed"),
    [
        (travelling_front, 5e-2, 2),
        *(pytest.param(travelling_front, 5e-2, seed, marks=pytest.mark.study) for seed in (3, 5)),
        pytest.param(off_centre_nucleus, 2e-2, 0, marks=pytest.mark.study),
    ],
)
def test_a_field_that_travels_is_not_steady(make, tol, seed):
    result = ef.fixed_point(make(), tol=tol, seed=seed, max_runs=80_000)
    assert (result.converged, result.error_estimate) == (False, np.inf)
    # The nucleus is unstable, so no chain of bursts can measure its pace.
    words = "the state drifts by" if make is travelling_front else "the state drifts slowly"
    assert words in result.attributes["verdict"]


@pytest.mark.parametrize(("burst", "high"), [(0.3, 0.5), (1, 0.25), (1, 1.0)])
def test_two_folds_and_two_hopf_points_close_together(burst, high):
    def tank(y, p):
        heat = p * (1 - y[0]) * np.exp(y[1])
        return np.array([heat - y[0], 7.06 * heat - 1.74 * y[1]])

    result = ef.continuation(
        Family(tank, 0.02, [0.02, 0.1], time=burst, steps=30), "p", (0.01, high)
    )
    # On the branch p = y exp(−gain · y)/(1 − y). The determinant and the trace vanish at these y.
    gain = 7.06 / 1.74
    roots = {"fold": np.roots([gain, -gain, 1]), "hopf": np.roots([7.06, -8.8, 2.74])}
    found = [(y * np.exp(-gain * y) / (1 - y), kind) for kind in roots for y in roots[kind]]
    expected = [(kind, p) for p, kind in sorted(found)]
    assert [round(p, 6) for _, p in expected] == [0.131201, 0.131551, 0.131803, 0.132502]
    assert_found(result, high - 0.01, expected)


def test_a_fold_is_not_two_branch_points():
    result = ef.continuation(ExponentialBratu(), "p", (2, 4), tol=1e-6)
    assert result.converged
    found = [(each.kind, each.parameter) for each in result.bifurcations]
    assert found == [("fold", pytest.approx(3.5138, abs=2e-3))]


def test_a_short_burst_of_an_adaptive_integrator_makes_up_no_hopf_point():
    def selkov(y, p):
        flux = (0.124 + y[0] ** 2) * y[1]
        return [flux - y[0], p - flux]

    model = Ode(selkov, 1.0, [1.0, 1.0])
    model.burst_time = 0.2
    hopfs = np.sqrt((1 - 2 * 0.124 + np.array([-1, 1]) * np.sqrt(1 - 8 * 0.124)) / 2)
    assert_found(ef.continuation(model, "p", (0.1, 20)), 19.9, [("hopf", p) for p in hopfs])


@pytest.mark.parametrize(("rate", "start", "kind"), [(2, 0.5, "boundary"), (0.7, 0, "branch")])
def test_an_epidemics_threshold_from_either_side(rate, start, kind):
    result = ef.continuation(Epidemic(rate, start), "rate", (0.5, 3), tol=1e-2, max_runs=100_000)
    assert_found(result, 2.5, [(kind, 1.0)])
    assert result.parameter.max() == pytest.approx(3)
    assert result.bifurcations[0].state >= 0


@pytest.mark.study
@pytest.mark.parametrize(
    ("coupling", "start", "particles"), [(2, 0.7, None), (0.7, 0.02, None), (0.7, 0.02, 2000)]
)
def test_kuramotos_threshold_from_either_side(coupling, start, particles):
    options = {"tol": 1e-2, "particles": particles, "max_runs": 100_000}
    result = ef.continuation(Kuramoto(coupling, start), "coupling", (0.5, 3), **options)
    assert_found(result, 2.5, [("boundary", 1.0)])
    assert result.state.max() == pytest.approx(np.sqrt(2 / 3), abs=1.5e-2)


def reed_frost(imported, start, p):
    return Family(lambda y, p: -np.expm1(-p * y - imported) - y, p, [start], steps=4, bounds=(0, 1))


def test_a_branch_that_turns_away_from_the_edge_has_no_boundary():
    result = ef.continuation(reed_frost(1e-5, 0.8, 2.0), "p", (0.2, 3))
    assert (result.converged, result.bifurcations) == (True, [])
    assert result.state[0, 0] == pytest.approx(1e-5 / 0.8, rel=1e-3)


def test_a_share_that_saturates_has_no_boundary_there():
    model = reed_frost(0, 0.8, 2.0)
    model.spread = lambda y: np.sqrt(np.abs(y * (1 - y)))
    result = ef.continuation(model, "p", (1.5, 100), log=True, tol=1e-2)
    assert (result.converged, result.bifurcations) == (True, [])
    assert result.parameter.max() == pytest.approx(100)


def test_an_order_parameter_that_starts_flat():
    model = Family(lambda y, p: y * (p - 1 - np.sqrt(abs(y))), 1.5, [0.25], steps=4, bounds=(0, 9))
    assert_found(ef.continuation(model, "p", (0, 2)), 2, [("boundary", 1.0)])


@pytest.mark.parametrize("knee", [1e-2, 1e-4])
def test_a_fold_close_to_the_edge(knee):
    def level(y):
        return 1 + y + 0.3 * knee / (knee + y)

    model = Family(lambda y, p: y * (p - level(y)), 2.0, [1.0], steps=10, bounds=(0, 9))
    fold = level(np.sqrt(0.3 * knee) - knee)
    assert_found(ef.continuation(model, "p", (0.5, 3)), 2.5, [("fold", fold), ("boundary", 1.3)])


def test_a_pair_of_hopf_points_behind_a_slower_mode():
    def oscillators(y, p):
        z = y[:2] + 1j * y[2:]
        rate = z * (np.array([0.01 - 4 * (p - 0.37) ** 2 + 1j, -0.01 + 2j]) - abs(z) ** 2)
        return np.append(rate.real, rate.imag)

    result = ef.continuation(Family(oscillators, 0.0, np.zeros(4), steps=30), "p", (0, 2))
    assert_found(result, 2, [("hopf", 0.32), ("hopf", 0.42)])


@pytest.mark.parametrize("start", [0, 0.01])
def test_an_integrator_that_damps_small_perturbations_over_a_long_burst(start):
    class Focus(Ode):
        burst_time = 30

        def evolve(self, y, time, random):
            return odeint(lambda y, t: self.law(y, self.p), y, [0, time], mxstep=50_000)[-1]

    model = Focus(lambda y, p: (p - y @ y) * y + np.array([-y[1], y[0]]), 0.005, [start, 0.0])
    result = ef.fixed_point(model, eigenvalues=1)
    assert (result.converged, result.stability) == (True, "unstable")
    assert abs(result.eigenvalues[0]) == pytest.approx(np.exp(0.15), abs=2e-3)


def subcritical(reach, p, start, **options):
    """A transcritical point at 0, and a fold at −reach²/4."""
    return Family(lambda y, p: y * (p + reach * y - y**2), p, [start], steps=6, **options)


def test_a_fold_beside_a_branch_point():
    expected = [("fold", -(0.1**2) / 4), ("branch", 0)]
    assert_found(ef.continuation(subcritical(0.1, 0.3, 0.6), "p", (-0.5, 0.5)), 1, expected)
    model = subcritical(0.2, -0.3, 0.0)
    (point,) = ef.continuation(model, "p", (-0.5, 0.5)).bifurcations
    other = ef.continuation(model, "p", (-0.5, 0.5), through=point)
    assert [each.kind for each in other.bifurcations] in (["fold", "branch"], ["branch", "fold"])
    assert other.bifurcation_parameter.min() == pytest.approx(-0.01, abs=other.error_estimate)


def test_a_fold_just_before_a_boundary_is_a_fold():
    result = ef.continuation(subcritical(0.1, 0.5, 0.8, bounds=(0, 9)), "p", (-1, 1), tol=1e-2)
    assert_found(result, 2, [("fold", -(0.1**2) / 4), ("boundary", 0)])


@pytest.mark.parametrize(("imperfection", "tol"), [(1e-3, 3e-3), (3e-3, 1e-2)])
def test_a_leap_over_an_imperfect_pitchfork_is_undone(imperfection, tol):
    model = Family(lambda y, p: p * y - y**3 + imperfection, -0.9, [0.0], even(0.03), steps=4)
    result = ef.continuation(model, "p", (-1, 1), tol=tol, particles=1000)
    assert (result.converged, result.bifurcations) == (True, [])
    assert result.state[-1, 0] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(("offset", "unit"), [(3e3, 1), (101325, 1), (0, 1e-9)])
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_stability_of_a_state_that_does_not_suit_its_scale(offset, unit, adaptive):
    def switch(y, p):
        return unit * np.tanh(2 * (y - offset) / unit) - (y - offset)

    start, settings = [offset + 0.01 * unit], {"rtol": 1e-9, "atol": 1e-9 * unit}
    model = Ode(switch, 0, start, **settings) if adaptive else Family(switch, 0, start)
    result = ef.fixed_point(model, eigenvalues=1)
    assert (result.converged, result.stability) == (True, "unstable")
    assert result.eigenvalues[0] == pytest.approx(np.e, abs=1e-2)


@pytest.mark.parametrize("seed", [1, 2])
def test_two_multipliers_that_change_places_between_their_crossings(seed):
    def law(y, p):
        return 3 * np.array([p - 0.4, 0.5 - p]) * y - y**3

    model = Family(law, 0.0, [0.0, 0.0], even(0.3), steps=10)
    result = ef.continuation(model, "p", (0, 1), tol=1e-2, seed=seed)
    # The corner in the larger multiplier may leave a doubt, but must not move a branch point.
    assert [each.kind for each in result.bifurcations] == ["branch", "branch"]
    for each, true in zip(result.bifurcations, (0.4, 0.5), strict=True):
        assert abs(each.parameter - true) < 3 * each.parameter_error < 1e-2


def test_a_small_inoculum_does_not_die_of_too_few_particles():
    result = ef.integrate(Epidemic(1.5, 1e-4), [40], tol=1e-2)
    assert result.converged
    assert abs(result.state[0, 0] - 1 / 3) < result.error_estimate + 1e-4


class Colony(Epidemic):
    """Births and deaths in one step, with room for only this share of the sites."""

    def __init__(self, capacity, scale=1):
        super().__init__(2.0, 0.0)
        self.capacity, self.scale = capacity, scale

    def evolve(self, realization, time, random):
        count, sites = realization
        for _ in range(round(time)):
            count = random.poisson(self.rate * count / (1 + count / sites / self.capacity))
        return count, sites


@pytest.mark.parametrize(("capacity", "scale"), [(2e-3, 1), (1, 1e-3)])
def test_an_empty_state_is_unstable_if_a_few_particles_multiply(capacity, scale):
    result = ef.fixed_point(Colony(capacity, scale), eigenvalues=1, tol=1e-2)
    assert (result.converged, result.stability) == (True, "unstable")
    assert abs(result.eigenvalues[0] - 2) < 4 * result.eigenvalue_error[0]


def test_a_jams_branch_ends_where_its_amplitude_vanishes():
    result = ef.continuation(RingRoad(), "sensitivity", (1.3, 2), healing_time=30, max_runs=600)
    assert_found(result, 0.7, [("boundary", RingRoad.THRESHOLD)])


@pytest.mark.parametrize("method", ["newton", "renormalize"])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_map_with_corners_is_not_called_singular(method, tol):
    result = ef.fixed_point(Barenblatt(), method=method, tol=tol)
    assert result.converged, result.attributes["verdict"]
    # That is what plain iteration gives on this grid.
    assert abs(result.state[-1] - 0.69865) < result.error_estimate + 5e-6


def test_a_bias_that_is_seen_counts_in_the_error():
    result = ef.fixed_point(ContactProcess(), healing_time=0.4, tol=1.5e-3, particles=4096)
    assert not result.converged
    assert "Lengthen healing_time" in result.attributes["verdict"]
    assert 1.5e-3 < abs(result.state[0] - ContactProcess.density()) < result.error_estimate


def test_the_other_branch_of_a_transcritical_point():
    model = Family(lambda y, p: y * (p - y), -0.5, [0.0], steps=8)
    (point,) = ef.continuation(model, "p", (-1, 1)).bifurcations
    other = ef.continuation(model, "p", (-1, 1), through=point)
    assert other.converged
    np.testing.assert_allclose(other.state[:, 0], other.parameter, atol=1e-6)
    np.testing.assert_allclose(sorted(other.parameter[[0, -1]]), [-1, 1])


class Delayed(ef.Model):
    """Hutchinson's x′ = r x (1 − x(t − 1)), lifted to a constant history. It is unstable beyond
    r = π/2, though a burst that is shorter than the delay shrinks a deviation."""

    def __init__(self, burst_time, rate):
        self.burst_time, self.rate = burst_time, rate

    def initial_state(self):
        return [0.9]

    def lift(self, state, particles, random):
        return [state[0]] * 21

    def evolve(self, past, time, random):
        for _ in range(round(20 * time)):
            past.append(past[-1] * np.exp(self.rate * (2 - past[-21] - past[-20]) / 40))
        return past

    def restrict(self, past):
        return past[-1:]


@pytest.mark.parametrize("burst_time", [0.1, 0.2])
def test_a_memory_that_the_state_lacks_does_not_pass_for_stability(burst_time):
    assert ef.fixed_point(Delayed(burst_time, 2), eigenvalues=1).stability != "stable"
    assert not ef.continuation(Delayed(burst_time, 1), "rate", (0.5, 2)).converged


class Treated(ef.Model):
    """An epidemic whose treatment saturates at one case in a thousand. Rarer ones die out."""

    def initial_state(self):
        return [0.0]

    def admissible(self, state):
        return np.maximum(state, 0)

    def lift(self, state, particles, random):
        return int(state[0] * particles + random.random()), particles

    def evolve(self, realization, time, random):
        ill, people = realization
        for _ in range(10):
            recovery = 0.5 + 0.5 / (1 + 1000 * ill / people)
            ill += random.poisson(0.08 * time * ill) - random.binomial(ill, recovery * time / 10)
        return ill, people

    def restrict(self, realization):
        return [realization[0] / realization[1]]


@pytest.mark.parametrize("seed", range(5))
def test_an_absorbing_state_that_only_a_few_cases_return_to_is_not_unstable(seed):
    assert ef.fixed_point(Treated(), tol=1e-2, eigenvalues=1, seed=seed).stability != "unstable"
