"""`fit`: rates from a run of measured scans."""

import itertools
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import KernelChoice
from eqfree_mpi.readers import layouts
from eqfree_mpi.readers.scans import Choices
from eqfree_mpi.readers.series import ScanSeries, chosen_scans, series_of
from eqfree_mpi.results.fit import Fit
from eqfree_mpi.runs.air import AirOptions
from eqfree_mpi.runs.engine.job import DirectJob
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run
from eqfree_mpi.runs.given_rates import RateChoice
from eqfree_mpi.runs.inputs import digest
from eqfree_mpi.runs.process_options import ProcessOptions
from eqfree_mpi.runs.quantities_of_interest import ReportOptions
from eqfree_mpi.runs.scan_model import PARAMETERS, ChamberModel
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.runs.times import Times
from eqfree_mpi.solvers.fitting.scans import Estimates, ScanFit
from eqfree_mpi.solvers.fitting.windows import OCCUPIED, Windows
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED

if TYPE_CHECKING:
    from typing_extensions import Unpack

log = logging.getLogger(__name__)

#: With fewer scans nothing is left to show the noise that a whole scan shares.
MIN_SCANS = 4
#: With fewer channels there is no room for two windows.
MIN_CHANNELS = 5
#: A scan with counts in so many channels would be empty by chance once in 20,000 times at most.
MIN_FILLED = 10
#: A misfit is systematic if it is so many times the scatter from scan to scan. Noise with the
#: correlation 0.75 between neighbouring scans just reaches that.
SYSTEMATIC = 2.0
#: Two estimates with a larger correlation stand in for each other.
MAX_CORRELATION = 0.9
#: These have a natural size of 1, so a larger error means that the scans do not show them.
PLAIN_NUMBERS = ("rate", "loss_exponent")

NARROW_MODE = (
    "the scans cannot tell the growth: their mode is narrower than a channel, so its place within "
    "one is unknown; use finer channels"
)


@verb
def fit(
    source: layouts.Source | ScanSeries,
    /,
    *,
    fit: Iterable[str] | str = "loss",
    kernel: KernelChoice = "fuchs",
    scans: str | tuple[int, int] | None = None,
    interval: float | str | None = None,
    rate: RateChoice | None = None,
    loss: RateChoice | None = None,
    growth: RateChoice | None = None,
    temperature: float | str | None = None,
    pressure: float | str | None = None,
    density: float | str | None = None,
    viscosity: float | str | None = None,
    fractal_dimension: float | None = None,
    primary_diameter: float | str | None = None,
    size_column: str | int | None = None,
    value_column: str | int | None = None,
    size_as: str | None = None,
    value_as: str | None = None,
    edges: ArrayLike | None = None,
    size_cells: str | None = None,
    edge_cells: str | None = None,
    value_cells: str | None = None,
    tol: float = 0.1,
    **keywords: "Unpack[Keywords]",
) -> Fit:
    """Find the rates under which the first scan evolves into the others, as docs/fit.md describes.

    Args:
        source: what `read_scans` reads, or returns.
        fit: any of "loss", "growth", "rate", which is a factor of the kernel, and for a loss that
            depends on the size "loss_exponent" and "settling".
        kernel: as in `evolve`.
        scans, interval: as in `read_scans`.
        rate, loss, growth: known rates, as in `evolve`. A fitted loss or growth adds to the known
            one, and a fitted rate multiplies it. Their times are on the clock of the file,
            whichever scans are chosen.
        temperature, pressure, density, viscosity: as in `evolve`.
        fractal_dimension, primary_diameter: as in `evolve`.
        size_column, value_column, size_as, value_as, edges: as in `read_distribution`.
        size_cells, edge_cells, value_cells: as in `read_distribution`.
        tol: the largest acceptable misfit, as a share of the particles, unless it is all noise.
    """
    options, free = Options(**keywords), _names(fit)
    air = AirOptions.read(
        temperature, pressure, density, viscosity, fractal_dimension, primary_diameter
    )
    density, cells = air.particle_density, (size_cells, edge_cells, value_cells)
    choices = Choices(None, size_column, value_column, size_as, value_as, edges, density, *cells)
    check_number("tol", tol, 1e-3, 1)

    def describe() -> DirectJob[Fit]:
        series = _series(source, choices, scans, interval)
        known = ProcessOptions(loss="0/s" if loss is None else loss, growth=growth)
        times = Times(series.time[-1:], have_units=True, start=series._start)
        scenario = Scenario(
            series[0], Choices(), kernel, times, rate, air, known, ReportOptions(), tol
        )
        if "rate" in free and scenario.law.is_zero:
            raise InputError("the kernel none has no rate to fit")
        settings = scenario.settings | {"command": "fit", "fit": ",".join(free)}
        settings["scans"] = digest(series.time, series.dN_dlogDp)

        def compute(pause: Callable[[], None]) -> Fit:
            return _fitted(scenario, series, free, tol, options.seed, pause)

        title = f"{len(series)} scans, {settings['kernel']} kernel, for {' and '.join(free)}"
        return DirectJob(Goal(tol, np.inf), title, settings, compute)

    return run(describe, options)


def _names(given: Iterable[str] | str) -> list[str]:
    words = (
        given.split(",")
        if isinstance(given, str)
        else given
        if isinstance(given, Iterable)
        else [given]
    )
    names = list(dict.fromkeys(str(word).strip().replace("-", "_") for word in words))
    if not names or not set(names) <= set(PARAMETERS):
        raise InputError(f"fit must name some of {', '.join(PARAMETERS)}, not {given!r:.90}")
    if "loss_exponent" in names and "loss" not in names:
        raise InputError("loss_exponent is that of the fitted loss, so fit the loss too")
    return names


def _series(
    source: layouts.Source | ScanSeries,
    choices: Choices,
    wanted: str | tuple[int, int] | None,
    interval: float | str | None,
) -> ScanSeries:
    if isinstance(source, ScanSeries):
        for option in (*choices.given(), *["interval"] * (interval is not None)):
            raise InputError(f"{option} applies only to a table that is yet to be read")
        part = chosen_scans(wanted, len(source))
        series = source[part.start : part.stop]
    else:
        series = series_of(source, choices, wanted, interval)
    series = _without_padding(_without_empty_scans(series))
    if len(series) < MIN_SCANS or len(series.diameter) < MIN_CHANNELS:
        raise InputError(
            f"a fit needs {MIN_SCANS} scans of {MIN_CHANNELS} channels, and there are "
            f"{len(series)} of {len(series.diameter)}"
        )
    if not series._units.size:
        raise InputError('a fit needs the unit of the sizes, as in --size-as "diameter (nm)"')
    return series


def _without_empty_scans(series: ScanSeries) -> ScanSeries:
    """An instrument writes zeros while it is off. Among scans with few counts, though, an empty one
    is a measurement, and to leave it out would bias the loss."""
    is_held = series.dN_dlogDp.any(axis=1)
    if is_held.all():
        return series
    first, *others = series.scan[~is_held]
    which = f"scan {first} has" if not others else f"scan {first} and {len(others)} more have"
    filled = np.count_nonzero(series.dN_dlogDp[is_held], axis=1)
    if is_held.mean() < 0.5 or filled.min() < min(MIN_FILLED, len(series.diameter)):
        raise InputError(f"{which} no particles; choose others with --scans")
    note = f"{which} no particles, and will be left out"
    log.warning("warning: %s", note)
    return replace(series._picked(np.flatnonzero(is_held)), notes=(*series.notes, note))


def _without_padding(series: ScanSeries) -> ScanSeries:
    """Outer channels that are 0 in every scan, beside a well filled one, were not measured."""
    values = series.dN_dlogDp
    is_filled = (values > OCCUPIED * values.max(axis=1, keepdims=True)).any(axis=0)
    first, last = np.flatnonzero(values.any(axis=0))[[0, -1]]
    kept = slice(first if is_filled[first] else 0, last + 1 if is_filled[last] else None)
    if not (count := values.shape[1] - len(is_filled[kept])) or len(is_filled[kept]) < MIN_CHANNELS:
        return series
    note = f"{count} of the outer channels are 0 in all scans, and are taken as not measured"
    return replace(
        series,
        diameter=series.diameter[kept],
        diameter_edges=series.diameter_edges[kept],
        dN_dlogDp=values[:, kept],
        notes=(*series.notes, note),
    )


def _fitted(
    scenario: Scenario,
    series: ScanSeries,
    free: list[str],
    tol: float,
    seed: int,
    pause: Callable[[], None],
) -> Fit:
    # The others are held at 0, or the kernel's factor at 1, and only tested.
    tested = ["loss", "growth", *["loss_exponent"] * ("loss" in free)]
    tested += ["rate"] * (not scenario.law.is_zero)
    model = ChamberModel(scenario, series, list(dict.fromkeys([*free, *tested])), pause)
    model.guess_from_moments(free)
    edges, numbers = series._log_edges, series._numbers
    problem = ScanFit(model, edges, numbers, Windows.over(edges, numbers), pause)
    found = problem.estimates(np.isin(model.names, free), np.random.default_rng(seed))
    fitted = model.channels(found.parameters, found.start, problem.step / 2)
    own, error = slice(len(free)), np.sqrt(found.covariance.diagonal())
    value, correlation = found.parameters[own], found.covariance / np.outer(error, error)
    shown = list(itertools.compress(model.names, found.is_lacking))
    advice = f"the scans also show {' and '.join(shown)}; add that to --fit" * bool(shown)
    trouble = _misfit(found, tol, advice) or _ambiguity(free, value, error, correlation)
    if "growth" in free and _has_narrow_mode(series.dN_dlogDp):
        trouble = trouble or NARROW_MODE
    attributes = scenario.header.attributes | {
        "verdict": trouble or str(CONVERGED),
        "notes": "\n".join(
            dict.fromkeys([*series.notes, *str(scenario.header.attributes["notes"]).splitlines()])
        ),
        "warning": advice,
        "scatter": found.scatter,
        "loss_diameter": 1e9 * model.diameter,
    }
    return Fit(
        value=value * model.scales[own],
        error=error * model.scales[own],
        correlation=correlation,
        time=series.time,
        scan=series.scan.astype(np.float64),
        diameter=series.diameter,
        measured=series.dN_dlogDp,
        fitted=fitted / np.diff(np.log10(series.diameter_edges))[:, 0],
        measured_number=numbers.sum(axis=1),
        fitted_number=fitted.sum(axis=1),
        error_estimate=found.misfit,
        attributes=attributes,
    )


def _has_narrow_mode(values: Array) -> bool:
    """Whether the highest mode's standard deviation is below a channel's width, in most scans. Its
    logarithm then falls by 1/2 to the next channels; and by 1 to the ones after, unlike noise."""
    logs = np.log(np.maximum(values, 1e-300))
    rows, peak = np.arange(len(logs)), logs.argmax(axis=1).clip(2, logs.shape[1] - 3)
    falls = [logs[rows, peak] - (logs[rows, peak - k] + logs[rows, peak + k]) / 2 for k in (1, 2)]
    return bool(np.median(np.minimum(falls[0], falls[1] / 2)) > 0.5)


def _misfit(found: Estimates, tol: float, advice: str) -> str:
    if found.misfit > max(tol, SYSTEMATIC * found.scatter):
        return (
            f"the model does not fit: {found.misfit:.0%} of the particles are misplaced, and the "
            f"scans scatter by only {found.scatter:.1%}; "
        ) + (advice or "fit other rates, or choose other --scans")
    return "the search for the rates did not settle" * (not found.has_settled)


def _ambiguity(names: list[str], value: Array, error: Array, correlation: Array) -> str:
    """Two rates that are both clearly not zero have been told apart, however they correlate."""
    is_vague = 2 * error > np.abs(value)
    for a, b in itertools.combinations(range(len(names)), 2):
        if abs(correlation[a, b]) > MAX_CORRELATION and (is_vague[a] or is_vague[b]):
            return (
                f"the scans cannot tell {names[a]} from {names[b]}: their errors have the "
                f"correlation {correlation[a, b]:.2f}; fit only one of them"
            )
    for name, own in zip(names, error, strict=True):
        if name in PLAIN_NUMBERS and own > 1:
            return (
                f"the scans cannot tell the {name}, whose error is {own:.2g}; leave it out of --fit"
            )
    return ""
