"""The result of `self_similar` for a `Coagulation`, whichever scheme found the profile."""

from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.regimes import Regime
from eqfree_mpi.results.distributions import DISTRIBUTIONS, Result


def profile_result(
    regime: Regime,
    log_size: Array,
    curves: dict[int, tuple[Array, Array]],
    beta: tuple[float, float],
    *,
    density: Array,
    error_estimate: float,
    geometric_std: float | None = None,
    geometric_std_error: float | None = None,
) -> Result:
    """`curves` maps a power of s to that moment's distribution. Each pair is a value and its error.

    The regime decides whether β also gives a growth exponent or a gel exponent.
    """
    fields: dict[str, Any] = {}
    for power, (cdf, error) in curves.items():
        fields |= {DISTRIBUTIONS[power]: cdf, f"{DISTRIBUTIONS[power]}_error": error}
    value, value_error = beta
    if regime.gels:
        fields["gel_exponent"] = 1 + regime.homogeneity - value
        fields["gel_exponent_error"] = value_error
    elif not regime.is_linear:
        fields["growth_exponent"] = 1 / value
        fields["growth_exponent_error"] = value_error / value**2
    return Result(
        size=np.exp(log_size),
        density=density,
        rho=regime.rho,
        beta=value,
        beta_error=value_error,
        geometric_std=geometric_std,
        geometric_std_error=geometric_std_error,
        error_estimate=error_estimate,
        attributes={"homogeneity": regime.homogeneity, "rho_uncertainty": 0.0},
        **fields,
    )
