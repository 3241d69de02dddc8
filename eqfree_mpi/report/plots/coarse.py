"""The results of any model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eqfree_mpi.report.plots import BLUE, GREEN, GREY
from eqfree_mpi.results.coarse import FixedPoint, Linearised, Trajectory
from eqfree_mpi.results.stored import Stored


def fixed_point(result: FixedPoint) -> Figure:
    """The state, the convergence, and the eigenvalues if there are any."""
    figure, (state, *_) = panels(result, 1, result.attributes["model"].split()[0])
    component = np.arange(len(result.state))
    state.errorbar(component, result.state, 2 * result.state_error, fmt="o", color=BLUE)
    state.set(xlabel="component", ylabel="state, with ± 2 standard errors")
    return figure


def trajectory(result: Trajectory) -> Figure:
    figure = Figure((7, 4), layout="constrained")
    figure.suptitle(
        result.attributes["model"].split()[0] + ("" if result.converged else " (not converged)")
    )
    axes = figure.subplots()
    for index, (state, error) in enumerate(zip(result.state.T, result.state_error.T, strict=True)):
        axes.errorbar(result.time, state, 2 * error, fmt=".-", label=f"component {index}")
    axes.set(xlabel="time", ylabel="state, with ± 2 standard errors")
    if result.state.shape[1] <= 10:
        axes.legend(fontsize="small")
    return figure


def panels(result: Linearised, count: int, title: str) -> tuple[Figure, list[Any]]:
    """So many empty panels, followed by the convergence and any eigenvalues."""
    columns = count + 1 + bool(result.eigenvalues.size)
    figure = Figure((4.3 * columns, 4), layout="constrained")
    figure.suptitle(title + ("" if result.converged else " (not converged)"))
    axes = list(figure.subplots(1, columns))
    _convergence(axes[count], result)
    if result.eigenvalues.size:
        _eigenvalues(axes[-1], result)
    return figure, axes[:count]


def error_band(result: Stored) -> tuple[float, str]:
    """The factor on a result's errors, and the band's name. Sectional errors are bounds already."""
    is_sectional = result.attributes.get("scheme") == "sectional"
    return (1, "the estimated bound") if is_sectional else (2, "± 2 standard errors")


def _convergence(axes: Any, result: Linearised) -> None:
    is_direct = "unknowns" in result.attributes
    for kind, marker in (("warm-up", "x"), ("renormalize", "."), ("newton", "o")):
        if steps := [step for step in result.history if step.kind == kind]:
            points = [step.particles for step in steps], [step.residual for step in steps]
            axes.plot(*points, marker, color=BLUE, label=f"residual, {kind}")
    if steps := [step for step in result.history if np.isfinite(step.error_estimate)]:
        points = [step.particles for step in steps], [step.error_estimate for step in steps]
        across = 1 + np.arange(len(steps)) if is_direct else points[0]
        axes.plot(across, points[1], "s-", color=GREEN, label="error estimate")
    axes.axhline(result.attributes["tol"], color=GREY, linestyle=":", label="tolerance")
    axes.set(xscale="linear" if is_direct else "log", yscale="log")
    axes.set(
        xlabel="grid" if is_direct else "particles simulated",
        ylabel="largest change or error of the answer",
    )
    axes.legend(fontsize="small")


def _eigenvalues(axes: Any, result: Linearised) -> None:
    circle, bar = np.exp(2j * np.pi * np.linspace(0, 1, 200)), 2 * result.eigenvalue_error
    axes.plot(circle.real, circle.imag, color=GREY, linestyle=":")
    axes.errorbar(result.eigenvalue_real, result.eigenvalue_imag, bar, bar, "o", color=BLUE)
    axes.set(title=f"eigenvalues: {result.stability}", xlabel="real part", ylabel="imaginary part")
    axes.set_aspect("equal", adjustable="datalim")
