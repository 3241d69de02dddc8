"""An evolution beside the exact solution for its data, if there is one."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.spectra import ATOM_WIDTH
from eqfree_mpi.report.judge import exact_cdf
from eqfree_mpi.results.distributions import Evolution


def overview(result: Evolution) -> Figure:
    """The mass over log s, the mass distribution, and its error with its band."""
    figure = Figure((13, 4), layout="constrained")
    spectrum, cdf, error = figure.subplots(1, 3, sharex=True)
    figure.suptitle(
        f"{result.attributes.get('kernel', 'additive')} kernel, "
        f"total number {result.total_number:.4g}, total mass {result.total_mass:.4g}"
        + ("" if result.converged else " (not converged)")
    )
    size, x = result.size, np.log(result.size)
    bins = _bins(x)
    centres = np.exp((bins[1:] + bins[:-1]) / 2)
    name = "t" if result.attributes["rate"] else "τ"
    exact = exact_cdf(result)
    for index, ours in enumerate(result.mass_cdf):
        truth, band = ours if exact is None else exact[index], 2 * result.mass_cdf_error[index]
        colour = colormaps["viridis"](0.85 * index / max(len(result.time) - 1, 1))
        known, is_last = np.isfinite(truth), index == len(result.time) - 1
        for values, style in (
            (ours, {"color": colour, "linewidth": 3, "label": f"{name} = {result.time[index]:g}"}),
            (truth, {"color": "k", "linewidth": 0.8, "label": "exact" if is_last else None}),
        )[: 1 if exact is None else 2]:
            rise = np.diff(np.interp(bins, x[known], values[known])) / np.diff(bins)
            spectrum.semilogx(centres, result.total_mass * rise, **style)
            cdf.semilogx(size[known], values[known], **style)
        error.fill_between(size, -band, band, color=colour, alpha=0.15, linewidth=0)
        if exact is not None:
            error.semilogx(size[known], (ours - truth)[known], color=colour, linewidth=1)
    for sign in (-1, 1):
        error.axhline(sign * result.attributes["tol"], color="#777777", linestyle=":")
    spectrum.set(xlabel="size $s$", ylabel=r"mass per unit of $\ln s$")
    cdf.set(xlabel="size $s$", ylabel="mass distribution $F$")
    error.set(
        xlabel="size $s$",
        ylabel="computed − exact, with " * (exact is not None) + "± 2 standard errors",
    )
    error.ticklabel_format(axis="y", scilimits=(-2, 2))
    cdf.legend(fontsize="small", ncols=1 + len(result.time) // 12)
    return figure


def _bins(x: Array) -> Array:
    """Edges in log s. Among atoms they lie midway between two, or the spectrum would zigzag."""
    edges: Array = np.arange(x[0], x[-1], max(0.2, np.ptp(x) / 200))
    atoms = x[1:][np.diff(x) < 3 * ATOM_WIDTH]
    if len(atoms) < 2:
        return edges
    between = np.logaddexp(atoms[1:], atoms[:-1]) - np.log(2)
    allowed = np.concatenate([[2 * atoms[0] - between[0]], between, x[x > atoms[-1]]])
    return allowed[np.union1d(0, np.abs(allowed - edges[:, None]).argmin(axis=1))]
