"""Exact solutions for the additive kernel. They judge the solvers and never feed them."""

from eqfree_mpi.equations.evolution import evolved_mass_cdf
from eqfree_mpi.equations.profiles import density, fitted_ks_distance, ks_distance, mass_cdf

__all__ = ["density", "evolved_mass_cdf", "fitted_ks_distance", "ks_distance", "mass_cdf"]
