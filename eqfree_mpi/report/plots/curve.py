"""Curves of folds and of Hopf points in the plane of two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eqfree_mpi.errors import InputError
from eqfree_mpi.report.plots import BLUE, GREEN, RED, literal
from eqfree_mpi.report.plots.coarse import model_name
from eqfree_mpi.results.curve import BifurcationCurve

LINES: dict[str, dict[str, Any]] = {
    "fold": {"color": BLUE, "linestyle": "-", "label": "folds"},
    "hopf": {"color": GREEN, "linestyle": "--", "label": "Hopf points"},
}
SPECIAL_MARKS: dict[str, dict[str, Any]] = {
    "cusp": {"color": RED, "marker": "^", "label": "cusp"},
    "bogdanov-takens": {"color": "black", "marker": "o", "label": "Bogdanov–Takens point"},
    "double-zero": {"color": "black", "marker": "D", "label": "double zero"},
}


def diagram(
    result: BifurcationCurve,
    components: Sequence[str] = (),
    others: Sequence[BifurcationCurve] = (),
) -> Figure:
    """The bars are two standard errors to each side."""
    if components:
        raise InputError("a curve is drawn in its two parameters, so it takes no --component")
    if not result.parameter.size:
        raise InputError(f"the curve has no point to plot: {result.attributes['verdict']}")
    curves, figure = [result, *others], Figure((6.5, 5), layout="constrained")
    axes = figure.add_subplot()
    for curve in curves:
        cuts, style = curve.bifurcation_after.astype(int) + 1, LINES[curve.kind]
        marked = curve.bifurcation_parameter.reshape(-1, 2)
        axes.plot(*np.insert(curve.parameter, cuts, marked, axis=0).T, **style)
        (x, y), (x_bar, y_bar) = curve.parameter.T, 2 * curve.parameter_error.T
        axes.errorbar(x, y, y_bar, x_bar, "none", ecolor=style["color"], alpha=0.4)
        errors = curve.bifurcation_parameter_error
        for kind, pair, error in zip(curve.bifurcation_kind, marked, errors, strict=True):
            mark = SPECIAL_MARKS[kind.decode()]
            axes.errorbar(*pair, *2 * error[::-1], linestyle="", zorder=4, **mark)
    for prefix, axis in (("", "x"), ("second_", "y")):
        logs, lows, highs = (
            [each.attributes[prefix + name] for each in curves] for name in ("log", "low", "high")
        )
        settings = {
            "scale": "log" if all(logs) else "linear",
            "lim": (min(lows), max(highs)),
            "label": literal(result.attributes[f"{prefix}name"]),
        }
        axes.set(**{axis + name: value for name, value in settings.items()})
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    axes.legend(unique.values(), unique.keys(), fontsize="small")
    unsure = "" if all(curve.converged for curve in curves) else " (not converged)"
    figure.suptitle(model_name(result) + unsure)
    return figure
