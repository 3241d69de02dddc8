"""What aerosol and cloud physics report of an evolution, beside its distributions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Box, Growth
from eqfree_mpi.models.distributions.polyline import interpolation_error
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.runs.engine.stepping_job import MOST_TIMES
from eqfree_mpi.runs.evolved_cells import cells_at
from eqfree_mpi.runs.fronts import Fronts
from eqfree_mpi.runs.passing import BRIEF_CROSSING, near_miss, passing
from eqfree_mpi.runs.scales import Scales
from eqfree_mpi.runs.times import Times

#: The kernel of a sink is tabulated this far above its size, and this finely, in log s. That is ten
#: decades of diameter, and errs by 1e-5.
SINK_REACH, SINK_SPACING = 69.0, 0.01


class ReportOptions(NamedTuple):
    """As the user gave them."""

    sink_size: float | str | None = None
    above: float | str | None = None
    level: float | None = None

    def times(self, given: Times) -> Times:
        """The time at which a level is passed needs as many times as there may be."""
        if self.level is None:
            return given
        if self.above is None or np.isinf(given.values[-1]):
            raise InputError("--level needs a size for --above, and a last time that is finite")
        check_number("level", self.level, 1e-6, 1 - 1e-6)
        even = np.linspace(0, given.values[-1], MOST_TIMES + 1 - len(given.values))
        is_apart = np.abs(even[:, None] - given.values).min(axis=1) > 1e-6 * even[-1]
        return given._replace(values=np.union1d(given.values, even[is_apart]))


class Sink(NamedTuple):
    """A table of K(size, ·), so that it can be sent to other ranks; and the kernel's rate."""

    log_size: Array
    kernel: Array
    rates: Array


class Reports(NamedTuple):
    sink: Sink | None = None
    above: float | None = None
    level: float | None = None
    fronts: Fronts | None = None

    @classmethod
    def of(cls, options: ReportOptions, box: Box, scales: Scales, times: Array) -> "Reports":
        sink, collisions = None, box.collisions
        if options.sink_size is not None:
            size = scales.size(options.sink_size, "sink_size")
            x = np.log(size) + np.arange(0, SINK_REACH, SINK_SPACING)
            rates = collisions.rate.table(np.ones(1), times)[:, 0]
            sink = Sink(x, collisions.kernel(np.array([size]), np.exp(x)), rates)
        above = None if options.above is None else scales.size(options.above, "above")
        fronts = (
            Fronts.of(box, above, times) if above and options.level and box.of(Growth) else None
        )
        return cls(sink, above, options.level, fronts)

    def doubt_of_passing(self, result: Evolution) -> str:
        """Empty, unless a front may take the share across the level before the passing time."""
        if not (self.fronts and self.level and np.isfinite(result.mass_above).all()):
            return ""
        # The error at a reported time is large while a front passes, and tells nothing of others.
        noise = float(np.median(result.mass_above_error))
        time = near_miss(*self.fronts.shares(result), self.level, result.time, noise)
        earliest = (result.passing_time or 0) - (result.passing_time_error or 0)
        return "" if time is None or time >= earliest else BRIEF_CROSSING.format(time)

    @property
    def attributes(self) -> dict[str, str | float]:
        sink_size = self.sink and float(np.exp(self.sink.log_size[0]))
        given = {"sink_size": sink_size, "above": self.above, "level": self.level}
        return {name: value for name, value in given.items() if value}

    def added_to(self, result: Evolution) -> Evolution:
        if self.sink:
            rates, errors = self.sink.rates * np.transpose(
                [_sink(self.sink, result, row) for row in range(len(result.time))]
            )
            result = replace(result, coagulation_sink=rates, coagulation_sink_error=errors)
        if self.above is not None:
            share, error = _mass_above(result, self.above)
            result = replace(result, mass_above=share, mass_above_error=error)
        if self.level is not None:
            time, doubt = passing(
                result.time, result.mass_above, result.mass_above_error, self.level
            )
            result = replace(result, passing_time=time, passing_time_error=doubt)
        return result


def _sink(sink: Sink, result: Evolution, row: int) -> tuple[float, float]:
    """Σ K N over the particles that are no smaller, and its error."""
    if not result.number[row] > 0:
        return result.number[row], result.number[row]
    cells, start = cells_at(result, row).by_number(), sink.log_size[0]
    lower = np.maximum(cells.lower, start)
    width = cells.upper - cells.lower
    part = np.where(
        width > 0,
        (cells.upper - lower) / np.where(width > 0, width, 1),
        cells.upper >= start - 1e-9,
    )
    kernel = np.interp((lower + cells.upper) / 2, sink.log_size, sink.kernel)
    value = float(kernel @ (cells.mass * part.clip(0)))
    # By parts, the error is that of the number above each size, against the kernel's rise. Far out,
    # the mass bounds that number better than its own distribution does.
    x = np.append(start, np.log(result.size)[np.log(result.size) > start])
    by_number = result.number[row] * result.number_cdf_error[row]
    by_mass = 2 * result.mass[row] * result.mass_cdf_error[row] / result.size
    above = np.interp(x, np.log(result.size), np.minimum(by_number, by_mass))
    cut = interpolation_error(np.log(result.size), result.number_cdf[row], start)
    above[0] += 2 * result.number[row] * cut
    rises = np.abs(np.diff(np.interp(x, sink.log_size, sink.kernel), prepend=0))
    totals = max(
        result.number_error[row] / result.number[row], result.mass_error[row] / result.mass[row]
    )
    return value, float(rises @ above + totals * value)


def _mass_above(result: Evolution, size: float) -> tuple[Array, Array]:
    """The share at each time, and its error, with that of the interpolation between two sizes."""
    x, at = np.log(result.size), np.log(size)
    # An atom of just that size is not above it.
    at += 1e-5 * (np.abs(x - at).min() < 2e-5)
    known = np.nan_to_num(result.mass_cdf)
    share = scipy.interpolate.PchipInterpolator(x, known, axis=1)(np.clip(at, x[0], x[-1]))
    share[np.isnan(result.mass_cdf).any(axis=1)] = np.nan
    error = np.array([np.interp(at, x, row) for row in result.mass_cdf_error])
    error += [interpolation_error(x, row, at) for row in result.mass_cdf]
    return np.where(result.mass == 0, 0, 1 - share), error
