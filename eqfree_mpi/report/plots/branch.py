"""A bifurcation diagram: solid where stable, dashed where unstable, with an error band."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.report.plots import BLUE, GREEN, RED
from eqfree_mpi.results.branch import Branch

#: Each component has a panel, up to so many. A larger state is shown by its root mean square.
MOST_PANELS = 4
MARKS = {
    "fold": ("o", RED, "fold"),
    "hopf": ("s", GREEN, "Hopf point"),
    "flip": ("^", GREEN, "flip"),
    "branch": ("D", "black", "branch point"),
    "boundary": ("X", "black", "boundary"),
}


def diagram(result: Branch) -> Figure:
    if not result.parameter.size:
        raise InputError(f"the branch has no point to plot: {result.attributes['verdict']}")
    states, errors, marked = result.state, result.state_error, result.bifurcation_state
    marked = marked.reshape(-1, states.shape[1])
    names = [f"component {index}" for index in range(min(states.shape[1], MOST_PANELS))]
    if states.shape[1] > MOST_PANELS:
        names = ["root mean square of the state"]
        states, errors, marked = (
            np.sqrt(np.mean(each**2, axis=1, keepdims=True)) for each in (states, errors, marked)
        )
    figure = Figure((max(4.5 * len(names), 6.5), 4.2), layout="constrained")
    figure.suptitle(
        result.attributes["model"].split()[0] + ("" if result.converged else " (not converged)")
    )
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for index, (axes, name) in enumerate(zip(panels, names, strict=True)):
        _curve(axes, result, states[:, index], marked[:, index])
        _band(axes, result, states[:, index], errors[:, index])
        for each, value in zip(result.bifurcations, marked[:, index], strict=True):
            marker, colour, _ = MARKS[each.kind]
            axes.errorbar(
                each.parameter, value, None, 2 * each.parameter_error, marker, color=colour
            )
        axes.set(xlabel=result.attributes["parameter_name"], ylabel=name)
    panels[0].legend(handles=_legend(result), fontsize="small")
    return figure


def _curve(axes: Any, result: Branch, values: Array, marked: Array) -> None:
    """The style changes at the bifurcations themselves."""
    cuts = result.bifurcation_after.astype(int) + 1
    x = np.insert(result.parameter, cuts, result.bifurcation_parameter)
    y, unstable = np.insert(values, cuts, marked), np.insert(result.unstable, cuts, -1)
    for first, last in pairwise([0, *(cuts + np.arange(len(cuts))), len(x) - 1]):
        part = slice(first, last + 1)
        axes.plot(x[part], y[part], "--" if unstable[part].max() > 0 else "-", color=BLUE)


def _band(axes: Any, result: Branch, values: Array, errors: Array) -> None:
    """Two standard errors to each side. At a fold, that is in the parameter."""
    centres = np.column_stack([result.parameter, values])
    if len(centres) < 2:
        return
    sizes = 2 * np.column_stack([result.parameter_error, errors])
    # The point of each error ellipse that is furthest across the curve.
    across = np.gradient(centres, axis=0)[:, ::-1] * [1, -1] * sizes
    offsets = sizes * across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
    outline = np.vstack([centres + offsets, (centres - offsets)[::-1]])
    axes.add_collection(PolyCollection([outline], color=BLUE, alpha=0.25, linewidth=0))


def _legend(result: Branch) -> list[Line2D]:
    lines = [
        Line2D([], [], color=BLUE, label="stable"),
        Line2D([], [], color=BLUE, linestyle="--", label="unstable"),
        Line2D([], [], color=BLUE, alpha=0.25, linewidth=6, label="± 2 standard errors"),
    ]
    for kind in dict.fromkeys(each.kind for each in result.bifurcations):
        marker, colour, label = MARKS[kind]
        lines.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=label))
    return lines
