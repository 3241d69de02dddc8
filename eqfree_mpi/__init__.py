"""Equation-free computation of shock statistics and coagulation.

    import eqfree_mpi as ef

    result = ef.self_similar(ef.BurgersLevy(rho=0.5), method="newton", tol=1e-3)
    print(result.beta, result.error_estimate)
    result.save("profile.h5")

The names in `__all__` are public and stable. All else may change. Importing does not start MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

from eqfree_mpi import kinds
from eqfree_mpi.errors import InputError, Interrupted, RunError
from eqfree_mpi.version import __version__

if TYPE_CHECKING:
    from eqfree_mpi import exact
    from eqfree_mpi.model import Model
    from eqfree_mpi.models.markov.data import MarkovChain, MarkovField, RandomField
    from eqfree_mpi.models.user.program import run_program
    from eqfree_mpi.readers.series import ScanSeries, read_scans
    from eqfree_mpi.readers.tables import SizeDistribution, lognormal, read_distribution
    from eqfree_mpi.results.branch import Bifurcation, Branch
    from eqfree_mpi.results.coarse import FixedPoint, Trajectory
    from eqfree_mpi.results.curve import BifurcationCurve
    from eqfree_mpi.results.cycle import PeriodicOrbit
    from eqfree_mpi.results.distributions import Evolution, Result
    from eqfree_mpi.results.fit import Fit
    from eqfree_mpi.results.kinetics import Kinetics
    from eqfree_mpi.results.shock_field import SelfSimilarField
    from eqfree_mpi.runs.collision_rate import collision_rate
    from eqfree_mpi.runs.continuation import continuation
    from eqfree_mpi.runs.evolve import evolve
    from eqfree_mpi.runs.fit import fit
    from eqfree_mpi.runs.fixed_point import fixed_point
    from eqfree_mpi.runs.integrate import integrate
    from eqfree_mpi.runs.kinetics import kinetics
    from eqfree_mpi.runs.load import load
    from eqfree_mpi.runs.periodic_orbit import periodic_orbit
    from eqfree_mpi.runs.self_similar import self_similar
    from eqfree_mpi.runs.self_similar_inputs import BurgersLevy, Coagulation
    from eqfree_mpi.runs.shock_field import ShockField

__all__ = [
    "Bifurcation",
    "BifurcationCurve",
    "Branch",
    "BurgersLevy",
    "Coagulation",
    "Evolution",
    "Fit",
    "FixedPoint",
    "InputError",
    "Interrupted",
    "Kinetics",
    "MarkovChain",
    "MarkovField",
    "Model",
    "PeriodicOrbit",
    "RandomField",
    "Result",
    "RunError",
    "ScanSeries",
    "SelfSimilarField",
    "ShockField",
    "SizeDistribution",
    "Trajectory",
    "__version__",
    "collision_rate",
    "continuation",
    "evolve",
    "exact",
    "fit",
    "fixed_point",
    "integrate",
    "kinetics",
    "load",
    "lognormal",
    "periodic_orbit",
    "read_distribution",
    "read_scans",
    "run_program",
    "self_similar",
]

# Each is loaded on first use.
_PLACES = {
    place.split(":")[1]: place
    for place in (
        *(place for kind in kinds.KINDS.values() for place in (kind.verb, kind.result)),
        "model:Model",
        "models.markov.data:MarkovChain",
        "models.markov.data:MarkovField",
        "models.markov.data:RandomField",
        "models.user.program:run_program",
        "readers.series:ScanSeries",
        "readers.series:read_scans",
        "readers.tables:SizeDistribution",
        "readers.tables:lognormal",
        "readers.tables:read_distribution",
        "results.branch:Bifurcation",
        "runs.collision_rate:collision_rate",
        "runs.load:load",
        "runs.self_similar_inputs:BurgersLevy",
        "runs.self_similar_inputs:Coagulation",
        "runs.shock_field:ShockField",
    )
}


def __getattr__(name: str) -> Any:
    if name == "exact":
        return importlib.import_module("eqfree_mpi.exact")
    if name in _PLACES:
        return kinds.find(_PLACES[name])
    raise AttributeError(f"module 'eqfree_mpi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
