"""The detail of a box with growth, which moves across the grid.

The linear equation of the particles that have had no event is solved twice: on the pivots, where
it makes the same ripples as the whole equation, and along its characteristics, which keep fronts.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Breakup, Growth, Loss, Source
from eqfree_mpi.models.distributions.characteristics import Fields, trace
from eqfree_mpi.models.distributions.polyline import simplified, subdivided
from eqfree_mpi.models.distributions.tabulated import Cells, overlaid
from eqfree_mpi.sampler import Integers
from eqfree_mpi.sectional import steppers
from eqfree_mpi.sectional.detail import collision_effects, correction, removal
from eqfree_mpi.sectional.march import Path
from eqfree_mpi.sectional.operators import FLOOR, advection
from eqfree_mpi.sectional.pivots import OFFSETS, Pivots
from eqfree_mpi.sectional.terms import Terms

# All resolutions grow as the grid's step falls, so that two grids measure their errors too.
#: The nodes of the fields, and the steps of a marker, to a step of the grid, over the step's root.
NODES_PER_STEP = 20.0
#: Each interval between the rates' knots gets one over the root of the step in rows of the fields,
#: as long as a field has no more entries than this.
MAX_ENTRIES = 1e7
#: Cohorts are split while the share of one, times its extent in log s, is above this
#: times the square of the step. The error of a distribution is about a tenth of that product.
COHORT_ERROR = 2e-3
#: A source's cells are joined as long as its distribution changes by less than this times the
#: square of the step.
SOURCE_ERROR = 2e-3
#: A source gets at most this over the step in markers, which bounds the time and the memory.
MAX_MARKERS = 5000.0
#: Cohorts are split in at most so many rounds. One that is torn apart never gets short.
MAX_ROUNDS = 16


class MovingDetail(NamedTuple):
    #: At each time: the particles that have had no event, and their numbers at the pivots.
    cells: list[Cells]
    image: Array
    #: On (time, atom of the data): its log s.
    atoms: Array

    def below(self, pivots: Pivots, power: int, log_size: Array) -> Array:
        pairs = zip(self.cells, self.image, strict=True)
        return np.array([correction(pivots, *pair, power, log_size) for pair in pairs])


class MarkedCohorts(NamedTuple):
    """On (time, cohort): each has its particles evenly between two log s."""

    lower: Array
    upper: Array
    number: Array


def moving_detail(
    terms: Terms, path: Path, reached: Array, pause: Callable[[], None]
) -> MovingDetail:
    box, pivots = terms.box, terms.pivots
    fields = _fields(terms, path, reached)
    rows = fields.times.searchsorted(reached)
    of_data = _data_cohorts(box.data, fields, rows, pivots.step)
    fed = [_source_cohorts(source, fields, rows, pivots.step) for source in box.of(Source)]
    lower, upper, number = map(np.hstack, zip(of_data, *fed, strict=True))
    cells = [
        overlaid(*each).up_to(box.log_max_size) for each in zip(lower, upper, number, strict=True)
    ]
    atoms = box.data.lower[box.data.lower == box.data.upper]
    atoms = _traced(fields, atoms, 0 * atoms, rows, pivots.step)[0]
    return MovingDetail(cells, _image(terms, path, fields, reached, pause), atoms)


def _fields(terms: Terms, path: Path, reached: Array) -> Fields:
    """The nodes include the pivots."""
    box, pivots, snapshots = terms.box, terms.pivots, path.snapshot_times
    nodes = subdivided(pivots.x, int(np.ceil(NODES_PER_STEP * np.sqrt(pivots.step))))
    knots = box.knots(reached[-1], Growth, Breakup, Loss)
    parts = min(pivots.step**-0.5, MAX_ENTRIES / len(nodes) / len(knots))
    times = np.union1d(subdivided(knots, int(np.ceil(parts))), snapshots)
    size = np.exp(nodes)
    speed, decay = box.total(Growth, size, times) / size, removal(box, size, times)
    if not box.collisions.law.is_zero:
        # Linear in the time and in log s, which is exact enough for a correction.
        line = scipy.interpolate.make_interp_spline
        for field, effect in zip((decay, speed), collision_effects(box, pivots, path), strict=True):
            in_time = line(snapshots, np.maximum(effect, 0), k=1)(times)
            field += line(pivots.x, in_time, k=1, axis=1)(nodes)
    if (speed[:, 0] < 0).any():
        decay[:, 0] += box.vanishing(size[0], times)
    return Fields(times, nodes, speed, decay)


def _data_cohorts(data: Cells, fields: Fields, rows: Integers, step: float) -> MarkedCohorts:
    """A cell that the flow stretches, as evaporation does, is split."""
    lower, upper, number = data.by_number()
    done: list[Array] = []
    totals = None
    for rounds_left in reversed(range(MAX_ROUNDS)):
        edges, which = np.unique(np.append(lower, upper), return_inverse=True)
        place, exposure = (
            np.split(each[:, which], 2, axis=1)
            for each in _traced(fields, edges, 0 * edges, rows, step)
        )
        left = number * _surviving(*exposure)
        amounts = np.array([left, left * np.exp(place[0])])
        totals = (
            np.maximum(amounts.sum(axis=2, keepdims=True), 1e-300) if totals is None else totals
        )
        stretch = place[1] - place[0] - (upper - lower)
        # If one edge of a cohort has evaporated, the other shows how much of it may be left.
        most = number * np.exp(-np.minimum(*exposure))
        errors = (np.array([most, most * np.exp(place[0])]) / totals * stretch).max(
            axis=(0, 1), initial=0
        )
        is_split = (errors > COHORT_ERROR * step**2) & bool(rounds_left)
        done.append(np.array([*place, left])[..., ~is_split])
        if not is_split.any():
            break
        cuts = np.linspace(lower[is_split], upper[is_split], 5)
        lower, upper, number = cuts[:-1].ravel(), cuts[1:].ravel(), np.tile(number[is_split] / 4, 4)
    return MarkedCohorts(*np.concatenate(done, axis=2))


def _source_cohorts(source: Source, fields: Fields, rows: Integers, step: float) -> MarkedCohorts:
    """A cohort is a part of the source's sizes, born in an interval of time."""
    edges, cell = _joined_cells(source, step)
    reported, most = fields.times[rows], MAX_MARKERS / step / len(edges)
    breaks = source.rate.breaks
    births = np.union1d(np.append(0, reported), breaks[(breaks > 0) & (breaks < reported[-1])])
    for _ in range(MAX_ROUNDS):
        start, birth = (each.ravel() for each in np.meshgrid(edges, births))
        shape = len(rows), len(births), len(edges)
        place, exposure = (
            each.reshape(shape) for each in _traced(fields, start, birth, rows, step)
        )
        # A source of one size has one edge, which is both ends of its one part.
        low, high = (slice(None),) * 2 if len(edges) == 1 else (slice(-1), slice(1, None))
        corners = np.array(
            [place[:, at, side] for at in (slice(-1), slice(1, None)) for side in (low, high)]
        )
        middle = (exposure[..., low] + exposure[..., high]) / 2
        added = np.diff(source.supplied(births) / source.sizes, axis=0)
        born = np.add.reduceat(added, cell, axis=1) * (births[1:] <= reported[:, None])[..., None]
        number = born * _surviving(middle[:, 1:], middle[:, :-1])
        # What splitting a cohort in time would remove of its extent.
        extent = np.abs(corners[0] - corners[2]) + np.abs(corners[1] - corners[3])
        extent = extent / 2 + np.abs(np.diff(middle, axis=1)).clip(0, 1) * np.ptp(corners, axis=0)
        weights = np.exp([0 * number, corners.mean(axis=0)])
        totals = np.maximum((number * weights).sum(axis=(2, 3), keepdims=True), 1e-300)
        shares = born * np.exp(-np.minimum(middle[:, 1:], middle[:, :-1])) * weights / totals
        errors = (shares * extent).sum(axis=3).max(axis=(0, 1)) / (COHORT_ERROR * step**2)
        if errors.max() <= 1 or len(births) > most:
            break
        # The error goes as the square of the interval, but not yet for a long one.
        parts = np.ceil(np.sqrt(errors)).clip(1, 2 if 4 * len(births) > most else 4).astype(int)
        pieces = zip(pairwise(births), parts, strict=True)
        births = np.unique(np.concatenate([np.linspace(*ends, n + 1) for ends, n in pieces]))
    return MarkedCohorts(
        *(x.reshape(len(rows), -1) for x in (corners.min(0), corners.max(0), number))
    )


def _joined_cells(source: Source, step: float) -> tuple[Array, Integers]:
    """The edges of a few parts of the source's sizes, and the first cell of each part."""
    cells = source.cells
    if len(cells.mass) == 1:
        return np.unique([cells.lower, cells.upper]), np.zeros(1, int)
    edges = np.append(cells.lower, cells.upper[-1] + 1e-12)
    below = np.array([np.append(0, c.mass.cumsum()) for c in (cells, cells.by_number())]).T
    kept = simplified(edges, below / below[-1], SOURCE_ERROR * step**2)
    return edges[kept], kept[:-1]


def _traced(
    fields: Fields, start: Array, birth: Array, rows: Integers, step: float
) -> tuple[Array, Array]:
    """What starts below the grid is put on it, as it is on the pivots."""
    start = start.clip(fields.nodes[0] + FLOOR * step, fields.nodes[-1])
    return trace(fields, start, birth, rows, fields.nodes[1] - fields.nodes[0])[:2]


def _surviving(first: Array, last: Array) -> Array:
    """The mean of exp(−exposure), for an exposure that is linear between these two."""
    return np.asarray(np.exp(-np.minimum(first, last)) * scipy.special.exprel(-abs(last - first)))


def _image(
    terms: Terms, path: Path, fields: Fields, reached: Array, pause: Callable[[], None]
) -> Array:
    """On (time, pivot). NaN if the time steps fail."""
    pivots, times, count = terms.pivots, fields.times, len(terms.pivots.x)
    moves = scipy.sparse.hstack([advection(pivots, sign) for sign in (1, -1)]).tocsr()
    per_step = (len(fields.nodes) - 1) // (count - 1)
    speed, decay = (each[:, ::per_step] for each in (fields.speed, fields.decay))
    table = np.hstack([speed.clip(0), (-speed).clip(0), decay])
    slopes = np.diff(table, axis=0) / np.diff(times)[:, None]
    feeds = [terms.feed(source) for source in terms.box.of(Source)]

    def change(time: float, number: Array) -> Array:
        row = min(int(times.searchsorted(time, "right")), len(slopes)) - 1
        events = (table[row] + (time - times[row]) * slopes[row]).reshape(3, -1) * number
        rates = moves @ events[:2].ravel() - events[2]
        for feed in feeds:
            rates += feed(time)[:count]
        rates[pivots.open_entries :] = 0
        return np.asarray(rates)

    start = path.snapshots[0, :count]
    found = {0.0: start}
    schedule = path.schedule.up_to(reached[-1], count)
    for steps in steppers.lsoda(change, int(OFFSETS[-1]), 0.0, start, schedule):
        found |= {t: x for t, x in zip(steps.times, steps.states, strict=True) if t in reached}
        pause()
    return np.array([found.get(time, np.nan * start) for time in reached])
