"""The error bars of users' own models, on linear systems."""

import numpy as np
from linear_models import SPIRAL, Linear

import eqfree_mpi as ef


def test_the_errors_of_a_fixed_point_and_its_eigenvalues_hold():
    exact, states, values, within = np.exp([0.4 + 1j, 0.4 - 1j, -0.7]), [], [], 0
    for seed in range(20):
        result = ef.fixed_point(Linear(SPIRAL), eigenvalues=3, tol=3e-3, seed=seed)
        assert (result.converged, result.stability) == (True, "unstable")
        within += np.abs(result.state - 1).max() <= result.error_estimate
        states.append((result.state - 1) / result.state_error)
        values.append(np.abs(result.eigenvalues - exact) / result.eigenvalue_error)
    assert within >= 18
    # The root mean square of some 50 standard normals is 1 ± 0.1.
    for scores in (states, values):
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_arnoldi_finds_the_leading_eigenvalues_of_a_large_state():
    random = np.random.default_rng(0)
    rates = np.append([0.3, -0.3], random.uniform(-6, -1.5, 78))
    modes = np.eye(80) + 0.05 * random.normal(size=(80, 80))
    model = Linear(modes * rates @ np.linalg.inv(modes), noise=0.02)
    result = ef.fixed_point(model, eigenvalues=2, tol=1e-2)
    assert result.stability == "unstable"
    assert np.all(np.abs(result.eigenvalues - np.exp(rates[:2])) < 3 * result.eigenvalue_error)
    assert result.eigenvalue_error.max() < 0.05


def test_iteration_does_not_claim_an_unstable_point():
    result = ef.fixed_point(
        Linear([[0.02]]), method="renormalize", eigenvalues=1, max_particles=1e8
    )
    assert not result.converged
    assert (result.eigenvalues.size, result.stability) == (0, "undecided")


def test_the_light_tailed_profile_of_burgers_is_stable():
    result = ef.self_similar(ef.BurgersLevy(1), tol=3e-3, eigenvalues=2)
    assert (result.converged, result.stability) == (True, "stable")
