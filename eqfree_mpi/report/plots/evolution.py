"""An evolution in the terms of its data, beside the exact or the sectional answer."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.spectra import ATOM_WIDTH
from eqfree_mpi.report import second_opinion
from eqfree_mpi.report.judge import data_of, exact_cdf
from eqfree_mpi.report.plots import BLUE, GREY
from eqfree_mpi.report.plots.coarse import error_band
from eqfree_mpi.results.distributions import Evolution


def overview(result: Evolution) -> Figure:
    """The spectra by number and by mass, the total number, and the error with its band."""
    figure, about, units = (
        Figure((11, 7.5), layout="constrained"),
        result.attributes,
        result._units(),
    )
    (by_number, by_mass), (total, error) = figure.subplots(2, 2)
    figure.suptitle(
        f"{about.get('kernel', 'additive')} kernel, by {about.get('scheme', 'particles')}"
        + ("" if result.converged else " (not converged)")
    )
    judge, truth = "exact", exact_cdf(result)
    if truth is None and (opinion := second_opinion.on_evolution(result)):
        judge, truth = "sectional", opinion.values["mass_cdf"]
    x, has_diameters = np.log(result.size), bool(result.diameter.size)
    bins, place = _bins(x), result.diameter if has_diameters else result.size
    centres = np.exp(np.interp((bins[1:] + bins[:-1]) / 2, x, np.log(place)))
    widths = np.diff(bins) / (3 * np.log(10) if has_diameters else 1)

    def spectrum(axes: Any, below: Array, **style: Any) -> None:
        if (known := np.isfinite(below)).any():
            axes.semilogx(
                centres, np.diff(np.interp(bins, x[known], below[known])) / widths, **style
            )

    if result.initial_mass.size:
        data = data_of(result)
        for axes, cells in ((by_number, data.by_number()), (by_mass, data)):
            spectrum(axes, cells.cdf(x), color=GREY, linestyle="--", label="data")
    is_timed = "time" in units or about.get("source") or about.get("loss")
    name = "τ" if np.array_equal(result.time, result.tau) and not is_timed else "t"
    factor, band_name = error_band(result)
    masses = result.mass if result.mass.size else np.full(len(result.time), result.total_mass)
    for row, time in enumerate(result.time):
        colour = colormaps["viridis"](0.85 * row / max(len(result.time) - 1, 1))
        label = f"{name} = {time:g} {units.get('time', '')}" if np.isfinite(time) else "steady"
        if result.number.size:
            spectrum(
                by_number, result.number[row] * result.number_cdf[row], color=colour, linewidth=2
            )
        spectrum(
            by_mass, masses[row] * result.mass_cdf[row], color=colour, linewidth=2, label=label
        )
        band = factor * result.mass_cdf_error[row]
        error.fill_between(place, -band, band, color=colour, alpha=0.15, linewidth=0)
        if truth is not None:
            label = judge * (row == len(result.time) - 1)
            spectrum(by_mass, masses[row] * truth[row], color="k", linewidth=0.7, label=label)
            error.plot(place, result.mass_cdf[row] - truth[row], color=colour, linewidth=1)

    def titled(text: str, dataset: str) -> str:
        return f"{text} ({units[dataset]})" if dataset in units else text

    size = titled("diameter $D_p$", "diameter") if has_diameters else titled("size $s$", "size")
    per = "/dlog$D_p$" if has_diameters else "/dln $s$"
    by_number.set(xlabel=size, ylabel=titled(f"d$N${per}", "number"))
    by_mass.set(xlabel=size, ylabel=titled(f"d$V${per}", "mass"))
    by_mass.legend(fontsize="small", ncols=1 + len(result.time) // 12)
    _totals(total, result)
    total.set(xlabel=titled(name, "time"), ylabel=titled("total number $N$", "number"))
    for sign in (-1, 1):
        error.axhline(sign * about["tol"], color=GREY, linestyle=":")
    gap = f"$F$ − {judge}, with" if truth is not None else "error of $F$:"
    error.set(xlim=place[[0, -1]], xscale="log", xlabel=size, ylabel=f"{gap} {band_name}")
    error.ticklabel_format(axis="y", scilimits=(-2, 2))
    return figure


def _totals(axes: Any, result: Evolution) -> None:
    if not result.number.size:
        return
    time, number = np.append(0, result.time), np.append(result.total_number, result.number)
    is_finite, error = np.isfinite(time), np.append(0, result.number_error)
    axes.errorbar(time[is_finite], number[is_finite], 2 * error[is_finite], fmt="o-", color=BLUE)
    for steady in number[~is_finite]:
        axes.axhline(steady, color=BLUE, linestyle=":")
    axes.set_yscale("log" if np.nanmax(number) > 30 * np.nanmin(number) > 0 else "linear")


def _bins(x: Array) -> Array:
    """Edges in log s. Among atoms they lie midway between two, or the spectrum would zigzag."""
    edges: Array = np.arange(x[0], x[-1], max(0.2, np.ptp(x) / 200))
    atoms = x[1:][np.diff(x) < 3 * ATOM_WIDTH]
    if len(atoms) < 2:
        return edges
    between = np.logaddexp(atoms[1:], atoms[:-1]) - np.log(2)
    allowed = np.concatenate([[2 * atoms[0] - between[0]], between, x[x > atoms[-1]]])
    return allowed[np.union1d(0, np.abs(allowed - edges[:, None]).argmin(axis=1))]
