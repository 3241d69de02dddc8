"""The one table of the kinds of run.

Its entries are names, which `find` imports on first use. So a command loads only what it needs,
and the command line can limit BLAS's threads before NumPy starts them.
"""

import importlib
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """Where the parts of one kind of run are, each as "module:name" within the package."""

    #: The public function, and the class that it returns.
    verb: str
    result: str
    #: From a result to the figure of `eqfree plot`.
    figure: str
    #: From a result to the rows that its command prints; empty if it has no command.
    summary: str = ""


#: By the attribute "command" of the files, which is also the name of the command, if any. A shock
#: field's command is `solve`.
KINDS = {
    "solve": Kind(
        "runs.self_similar:self_similar",
        "results.distributions:Result",
        "report.plots.profiles:overview",
        "report.summaries:profile",
    ),
    "shock_field": Kind(
        "runs.self_similar:self_similar",
        "results.shock_field:SelfSimilarField",
        "report.plots.shock_field:overview",
        "report.summaries:shock_field",
    ),
    "evolve": Kind(
        "runs.evolve:evolve",
        "results.distributions:Evolution",
        "report.plots.evolution:overview",
        "report.summaries:evolution",
    ),
    "fit": Kind(
        "runs.fit:fit",
        "results.fit:Fit",
        "report.plots.fit:overview",
        "report.fitted_rates:summary",
    ),
    "kinetics": Kind(
        "runs.kinetics:kinetics",
        "results.kinetics:Kinetics",
        "report.plots.kinetics:overview",
        "report.summaries:generator",
    ),
    "fixed_point": Kind(
        "runs.fixed_point:fixed_point",
        "results.coarse:FixedPoint",
        "report.plots.coarse:fixed_point",
    ),
    "continuation": Kind(
        "runs.continuation:continuation",
        "results.branch:Branch",
        "report.plots.branch:diagram",
    ),
    "curve": Kind(
        "runs.continuation:continuation",
        "results.curve:BifurcationCurve",
        "report.plots.curve:diagram",
    ),
    "periodic_orbit": Kind(
        "runs.periodic_orbit:periodic_orbit",
        "results.cycle:PeriodicOrbit",
        "report.plots.cycle:orbit",
    ),
    "integrate": Kind(
        "runs.integrate:integrate",
        "results.coarse:Trajectory",
        "report.plots.coarse:trajectory",
    ),
}


def find(place: str) -> Any:
    module, name = place.split(":")
    return getattr(importlib.import_module(f"eqfree_mpi.{module}"), name)
