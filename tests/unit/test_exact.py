"""The exact profiles against four independent forms of them."""

import numpy as np
import pytest
from scipy import special, stats

from eqfree_mpi import exact

# By numerical Laplace inversion: (rho, size, mass_cdf).
REFERENCE = [
    (0.1, 1e-20, 0.01428332538),
    (0.1, 1e-06, 0.21780043572),
    (0.1, 0.1, 0.45151273323),
    (0.1, 10, 0.56142140789),
    (0.1, 10000, 0.71455450654),
    (0.1, 1e16, 0.97483957495),
    (0.3, 1e-12, 0.00143581770),
    (0.3, 0.001, 0.15365940174),
    (0.3, 1, 0.51674089045),
    (0.3, 100, 0.79961199549),
    (0.3, 1e08, 0.99602780184),
    (0.5, 1e-12, 0.00007465397),
    (0.5, 0.001, 0.07219813657),
    (0.5, 1, 0.52330304359),
    (0.5, 100, 0.91709180672),
    (0.5, 1e08, 0.99991537156),
    (0.7, 1e-06, 0.00224361012),
    (0.7, 0.1, 0.23815734857),
    (0.7, 10, 0.85777542026),
    (0.7, 10000, 0.99909660563),
    (0.9, 1e-12, 0.00000122961),
    (0.9, 0.001, 0.02249498312),
    (0.9, 1, 0.52326917406),
    (0.9, 100, 0.99657102818),
    (1, 1e-06, 0.00056418954),
    (1, 0.1, 0.17693672624),
    (1, 10, 0.97465268132),
]
EXPONENTS = [0.05, 0.3, 0.5, 0.77, 0.98]


@pytest.mark.parametrize(("rho", "size", "value"), REFERENCE)
def test_reference_values(rho, size, value):
    assert exact.mass_cdf(rho, size) == pytest.approx(value, abs=1e-11)


@pytest.mark.parametrize("rho", [*EXPONENTS, 1])
def test_the_papers_series(rho):
    size, k, beta = np.logspace(-30, -1, 30), np.arange(1, 400)[:, None], rho / (1 + rho)
    magnitude = k * beta * np.log(size) + special.gammaln(1 + k - k * beta) - special.gammaln(k + 1)
    terms = (-1.0) ** (k - 1) * np.exp(magnitude) * np.sin(np.pi * k * beta) / np.pi
    np.testing.assert_allclose(exact.density(rho, size), terms.sum(0) / size**2, rtol=1e-9)
    np.testing.assert_allclose(exact.mass_cdf(rho, size), (terms / (k * beta)).sum(0), atol=1e-12)


def test_the_integral_tends_to_the_closed_form():
    size = np.logspace(-6, 1.5, 30)
    np.testing.assert_allclose(exact.mass_cdf(1 - 1e-10, size), special.erf(size**0.5 / 2), 1e-7)
    closed = np.exp(-size / 4) / np.sqrt(4 * np.pi * size**3)
    np.testing.assert_allclose(exact.density(1 - 1e-10, size), closed, rtol=1e-6)


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.8])
def test_the_levy_stable_form(rho):
    size, alpha, beta = np.logspace(-2, 2, 9), 1 + rho, rho / (1 + rho)
    stable = stats.levy_stable(alpha, 1, scale=abs(np.cos(np.pi * alpha / 2)) ** (1 / alpha))
    expected = size ** (beta - 2) * stable.pdf(size**beta)
    np.testing.assert_allclose(exact.density(rho, size), expected, rtol=1e-5)


@pytest.mark.parametrize("rho", EXPONENTS)
def test_the_far_tail_keeps_its_digits(rho):
    size = 10 ** min(10 / rho, 120)
    expected = (1 + rho) / abs(special.gamma(-rho)) * size ** (-2 - rho)
    assert exact.density(rho, size) == pytest.approx(expected, rel=1e-4, abs=0)


def test_ends_and_bad_arguments():
    assert exact.mass_cdf(0.5, [0, 1e-300, 1e300, np.inf]) == pytest.approx([0, 0, 1, 1], abs=1e-12)
    for rho, size in ((0, 1), (1.1, 1), (np.nan, 1), (0.5, -1), (0.5, np.nan)):
        with pytest.raises(ValueError, match="must"):
            exact.mass_cdf(rho, size)


def test_a_wrong_scale_counts_unless_it_is_fitted():
    size = np.logspace(-8, 3, 400)
    pinned_by_m2 = exact.mass_cdf(1, 2 * size)
    assert exact.ks_distance(1, size, pinned_by_m2) == pytest.approx(0.166, abs=0.001)
    assert exact.fitted_ks_distance(1, size, pinned_by_m2) < 1e-5
