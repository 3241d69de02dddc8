"""Exact solutions. They judge the solvers and never feed them."""

from .evolution import evolved_mass_cdf
from .profiles import density, fitted_ks_distance, ks_distance, mass_cdf

__all__ = ["density", "evolved_mass_cdf", "fitted_ks_distance", "ks_distance", "mass_cdf"]
