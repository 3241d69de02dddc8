"""Healing, and the check of the lift, on a model with a fast variable that the state leaves out."""

import numpy as np
import pytest
from linear_models import Hidden

import eqfree_mpi as ef

TIMES = [4, 8]


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_steady_state_is_right_with_healing_and_has_a_warning_without(noise, caplog, tmp_path):
    healed = ef.fixed_point(Hidden(noise), healing_time=1.5, tol=3e-3, eigenvalues=1)
    assert healed.converged
    assert abs(healed.state[0] - 1) <= max(healed.error_estimate, Hidden.left_after(1.5))
    assert abs(healed.eigenvalues[0] - np.exp(Hidden.SLOW_RATE)) < max(
        3 * healed.eigenvalue_error[0], 1e-5
    )
    assert not healed.attributes["warning"]
    assert not caplog.text

    ef.fixed_point(Hidden(noise), tol=3e-3, output=tmp_path / "a.h5")
    raw = ef.load(tmp_path / "a.h5")
    assert "lift is biased" in raw.attributes["warning"]
    assert "lift is biased" in caplog.text
    assert raw.attributes["lift_bias"] == pytest.approx(abs(raw.state[0] - 1), rel=0.5)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_course_is_right_with_healing_and_has_a_warning_without(noise):
    exact = -np.expm1(Hidden.SLOW_RATE * np.array(TIMES))
    healed = ef.integrate(Hidden(noise), TIMES, healing_time=1.5, tol=1e-2)
    assert healed.converged
    assert np.abs(healed.state[:, 0] - exact).max() <= max(
        healed.error_estimate, Hidden.left_after(1.5)
    )
    assert not healed.attributes["warning"]
    assert "lift is biased" in ef.integrate(Hidden(noise), TIMES, tol=1e-2).attributes["warning"]


def test_too_short_a_healing_is_noticed():
    result = ef.fixed_point(Hidden(0), healing_time=0.1)
    assert "Lengthen healing_time" in result.attributes["warning"]
