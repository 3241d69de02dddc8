"""Projective steps pay where there is a gap of time scales, and cost little where there is none."""

import numpy as np
import pytest
from hard_models import Ode
from scipy.integrate import solve_ivp
from simulators import Flow, oxidation

import eqfree_mpi as ef


def stiff(y):
    """Its time scales are 1 and 1,000."""
    return np.array([1e-3 * (y[1] - 1.5 * y[0] + 0.2), y[0] ** 2 / 2 + 0.3 - y[1]])


def neuron(y):
    return np.array([y[0] - y[0] ** 3 / 3 - y[1] + 0.5, 0.08 * (y[0] + 0.7 - 0.8 * y[1])])


def followed(model, times, **options):
    """The result, which must be within its claim; and the time that was simulated."""
    evolve, simulated = model.evolve, []
    model.evolve = lambda *given: simulated.append(given[1]) or evolve(*given)
    result = ef.integrate(model, times, **options)
    truth = solve_ivp(
        lambda _, y: model.rate(y),
        (0, times[-1]),
        model.start,
        "LSODA",
        times,
        rtol=1e-9,
        atol=1e-11,
    )
    assert result.converged
    # The models' own Runge–Kutta steps err by up to 1e-5.
    assert np.abs(result.state - truth.y.T).max() <= result.error_estimate + 1e-5
    return result, sum(simulated)


def test_a_gap_of_a_thousand_saves_four_fifths():
    model, times = Flow(stiff, [1.0, 0.0], steps=4), [1000, 2000, 3000]
    result, simulated = followed(model, times, projective="rk2")
    assert simulated <= times[-1] / 5
    assert result.attributes["longest_step"] > 50


def test_so_it_does_with_noise():
    model = Flow(stiff, [1.0, 0.0], lambda y: np.array([0.01, 0.3]), steps=4)
    _, simulated = followed(model, [1000, 2000, 3000], projective="rk2", tol=1e-2, particles=10**5)
    # Plain bursts take at least ten replicas of four runs, and two for the check of the lift.
    assert simulated <= 12 * 4 * 3000 / 5


def test_eulers_steps_pay_at_a_loose_tolerance():
    model = Flow(stiff, [1.0, 0.0], steps=4)
    assert followed(model, [0, 5000], projective="euler", tol=3e-2)[1] <= 5000 / 3


def test_a_stricter_pilot_follows_one_whose_errors_add_up():
    model = Flow(lambda y: np.array([y[2] / 1e3, -y[0] / 1e3, y[1] - y[2]]), [1.0, 0, 0], steps=4)
    result, simulated = followed(model, [3000, 6283], projective="rk2", tol=1e-2)
    assert "shorter steps" in [step.kind for step in result.history]
    assert simulated < 6283 / 2


@pytest.mark.parametrize("method", ["euler", "rk2"])
@pytest.mark.parametrize(
    ("make", "times", "tol"),
    [
        (lambda: oxidation(20.7, [0.3, 0.03, 0.6], None, steps=10), [100, 300], 1e-3),
        (lambda: oxidation(4.0, [0.5, 0.1], steps=10), [20, 60], 1e-2),
        (lambda: Flow(neuron, [1.0, 0.0], time=0.2, steps=4), [50, 100], 1e-3),
    ],
    ids=["CO", "CO with noise", "FitzHugh-Nagumo"],
)
def test_without_a_gap_they_cost_at_most_half_more(make, times, tol, method):
    plain = followed(make(), times, tol=tol)[1]
    assert followed(make(), times, tol=tol, projective=method)[1] <= 1.5 * plain


def test_a_model_is_not_blamed_for_a_projection():
    def rate(y):
        if y[0] < 0:
            raise ValueError("a negative amount")
        return -0.01 * y / (y + 0.01)

    followed(Flow(rate, [3.0], steps=4), [330], projective="rk2", tol=1e-2)


def test_a_biased_lift_is_warned_of():
    model = Flow(stiff, [1.0, 0.0], steps=4)
    model.lift = lambda state, particles, random: (state + np.array([2e-4, 0]), particles)
    assert "lift is biased" in ef.integrate(model, [3000], projective="rk2").attributes["warning"]


@pytest.mark.parametrize("method", ["euler", "rk2"])
def test_growth_from_a_tiny_state_is_not_stepped_over(method):
    model = Flow(lambda y: 0.01 * y * (1 - y), [1e-12], steps=1)
    result = ef.integrate(model, [2800], projective=method)
    assert abs(result.state.item() - 1 / (1 + 1e12 * np.exp(-28))) <= result.error_estimate + 1e-8


def test_the_bound_holds_where_the_order_of_the_steps_falls():
    """Robertson's kinetics, whose rate changes over every decade of time."""

    def law(y, p):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    model, times = Ode(law, 0, [1.0, 0, 0], method="LSODA", rtol=1e-10, atol=1e-14), [10, 100, 1000]
    result = ef.integrate(model, times, projective="rk2")
    exact = [model.evolve(model.start, time, None) for time in times]
    assert result.converged
    assert np.abs(result.state - exact).max() <= result.error_estimate
