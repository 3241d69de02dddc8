"""A bifurcation diagram: solid where stable, dashed where unstable, with an error band.

Cycles show as their least and greatest values: filled circles where stable, open ones where not,
and half-filled ones where that is in doubt.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.report.plots import BLUE, GREEN, ORANGE, RED, literal
from eqfree_mpi.report.plots.coarse import model_name
from eqfree_mpi.results.branch import Branch

#: Each component has a panel, up to so many. Of a larger state, one component is chosen.
MOST_PANELS = 4
#: The dashes lie on top, in a colour of their own, so a stable part cannot hide them.
STABLE: dict[str, Any] = {"linestyle": "-", "color": BLUE, "zorder": 2}
UNSTABLE: dict[str, Any] = {"linestyle": "--", "color": ORANGE, "zorder": 3}
STABLE_CYCLE: dict[str, Any] = {"marker": "o", "markersize": 4.5, "color": GREEN, "zorder": 3}
UNSTABLE_CYCLE = STABLE_CYCLE | {"markerfacecolor": "white"}
DOUBTFUL_CYCLE = STABLE_CYCLE | {"fillstyle": "left", "markerfacecoloralt": "white"}
CYCLE_STYLES = {
    "stable cycle": STABLE_CYCLE,
    "unstable cycle": UNSTABLE_CYCLE,
    "cycle in doubt": DOUBTFUL_CYCLE,
}
MARKS = {
    "fold": ("o", RED, "fold"),
    "hopf": ("s", GREEN, "Hopf point"),
    "flip": ("^", GREEN, "flip"),
    "branch": ("D", "black", "branch point"),
    "boundary": ("X", "black", "boundary"),
    "torus": ("*", RED, "torus point"),
    "infinite-period": ("P", "black", "infinite period"),
}


def diagram(
    result: Branch, components: Sequence[str] = (), others: Sequence[Branch] = ()
) -> Figure:
    """The first branch gives the names, and any choice of a component."""
    if not result.parameter.size:
        raise InputError(f"the branch has no point to plot: {result.attributes['verdict']}")
    size = result.state.shape[1]
    shown = result._indices(components, size)
    shown = shown or (list(range(size)) if size <= MOST_PANELS else [_most_telling(result)])
    branches = [result, *others]
    waves = [branch for branch in branches if branch.speed.size]
    panels = len(shown) + bool(waves)
    rows, columns = -(-panels // MOST_PANELS), min(panels, MOST_PANELS)
    figure = Figure((max(4.5 * columns, 6.5), 4.2 * rows), layout="constrained")
    converged = all(branch.converged for branch in branches)
    figure.suptitle(model_name(result) + ("" if converged else " (not converged)"))
    for place, index in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        for branch in branches:
            (_draw_cycles if branch.period.size else _draw)(axes, branch, index)
        axes.set_ylabel(literal(result._label(index)))
    if waves:
        _draw_speeds(figure.add_subplot(rows, columns, panels), waves)
    for axes in figure.axes:
        axes.set_xscale("log" if all(b.attributes.get("log") for b in branches) else "linear")
        axes.set_xlabel(literal(result.attributes["parameter_name"]))
    figure.axes[0].legend(handles=_legend(branches), fontsize="small")
    return figure


def _most_telling(result: Branch) -> int:
    """The component that differs most between the parts of the branch that share a parameter. If
    no parts do, the component that varies most. Of cycles, the one that swings most."""
    if result.period.size:
        return int(np.argmax((result.state_max - result.state_min).max(axis=0)))
    x, states = result.parameter, result.state
    gaps = np.zeros(states.shape[1])
    for point, step in np.argwhere((x[:, None] - x[:-1]) * (x[:, None] - x[1:]) <= 0):
        if point not in (step, step + 1) and x[step] != x[step + 1]:
            share = (x[point] - x[step]) / (x[step + 1] - x[step])
            gaps += np.abs((1 - share) * states[step] + share * states[step + 1] - states[point])
    return int(np.argmax(gaps if gaps.any() else np.ptp(states, axis=0)))


def _draw(axes: Any, result: Branch, index: int) -> None:
    values, marked = result.state[:, index], [each.state[index] for each in result.bifurcations]
    _curve(axes, result, values, np.array(marked))
    _band(axes, result, values, result.state_error[:, index])
    _mark(axes, result, marked)


def _draw_speeds(axes: Any, waves: Sequence[Branch]) -> None:
    for branch in waves:
        _curve(axes, branch, branch.speed, branch.bifurcation_speed)
        _band(axes, branch, branch.speed, branch.speed_error)
        _mark(axes, branch, branch.bifurcation_speed.tolist())
    axes.set_ylabel("speed")


def _draw_cycles(axes: Any, result: Branch, index: int) -> None:
    cuts, labels = result.bifurcation_after.astype(int) + 1, _cycle_labels(result)
    joined = np.insert(result.parameter, cuts, result.bifurcation_parameter)
    for name in ("state_min", "state_max"):
        values = getattr(result, name)[:, index]
        marked = [getattr(each, name)[index] for each in result.bifurcations]
        axes.plot(joined, np.insert(values, cuts, marked), color=GREEN, linewidth=0.6, zorder=2)
        for label, style in CYCLE_STYLES.items():
            chosen = labels == label
            axes.plot(result.parameter[chosen], values[chosen], linestyle="", **style)
        _band(axes, result, values, getattr(result, f"{name}_error")[:, index])
        _mark(axes, result, marked)


def _cycle_labels(result: Branch) -> Array:
    choice = np.where(result.in_doubt, 2, result.unstable > 0)
    return np.asarray(np.array(list(CYCLE_STYLES))[choice])


def _mark(axes: Any, result: Branch, marked: Sequence[float]) -> None:
    for each, value in zip(result.bifurcations, marked, strict=True):
        marker, colour, _ = MARKS[each.kind]
        bar = 2 * each.parameter_error
        axes.errorbar(each.parameter, value, None, bar, marker, color=colour, zorder=4)


def _curve(axes: Any, result: Branch, values: Array, marked: Array) -> None:
    """The style changes at the bifurcations themselves. A step is solid only if one of its ends is
    a stable point, and neither is an unstable one."""
    cuts = result.bifurcation_after.astype(int) + 1
    x = np.insert(result.parameter, cuts, result.bifurcation_parameter)
    y, unstable = np.insert(values, cuts, marked), np.insert(result.unstable, cuts, -1)
    if len(x) == 1:
        axes.plot(x, y, marker=".", **(UNSTABLE if unstable[0] else STABLE))
        return
    stable = np.maximum(unstable[:-1], unstable[1:]) == 0
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]):
        part = slice(first, last + 1)
        axes.plot(x[part], y[part], **(STABLE if stable[first] else UNSTABLE))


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


def _legend(branches: Sequence[Branch]) -> list[Line2D]:
    lines = []
    if not all(branch.period.size for branch in branches):
        lines.append(Line2D([], [], label="stable", **STABLE))
        lines.append(Line2D([], [], label="unstable", **UNSTABLE))
    shown = {label for each in branches if each.period.size for label in _cycle_labels(each)}
    for label, style in CYCLE_STYLES.items():
        lines += [Line2D([], [], label=label, linestyle="", **style)] * (label in shown)
    lines.append(Line2D([], [], color=BLUE, alpha=0.25, linewidth=6, label="± 2 standard errors"))
    for kind in dict.fromkeys(each.kind for branch in branches for each in branch.bifurcations):
        marker, colour, label = MARKS[kind]
        lines.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=label))
    return lines
