"""An evolution on one grid: from the data to the pivots, and from the pivots to distributions."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.fragments import Halves
from eqfree_mpi.models.coagulation.processes import Box, Breakup, Growth, Source
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sectional import atoms
from eqfree_mpi.sectional.detail import Detail, Fading
from eqfree_mpi.sectional.jumps import averaged_over_jumps
from eqfree_mpi.sectional.march import Fidelity, Path, march
from eqfree_mpi.sectional.pivots import Pivots
from eqfree_mpi.sectional.placement import Span, placed
from eqfree_mpi.sectional.terms import Terms
from eqfree_mpi.sectional.transport import MovingDetail, moving_detail

#: The grid reaches so many pivots beyond the sizes that matter.
MARGIN = 5.0
#: Atoms for each pivot that an e-fold of size has.
ATOMS = 20
#: The fragments of so many atoms, the heaviest, keep the step at their parent's size.
SHARP_PARENTS = 12
#: The tenth difference of an unresolved spike, over this, bounds the error that the spike makes.
SPIKE = 200.0
_TENTH_DIFFERENCE = np.poly(np.ones(10))
#: The mass that may run off the grid, over the tolerance.
LOST = 1e-2
#: Explicit steps that are shorter by this factor have under half the error, so the difference of
#: two runs bounds the error of the finer.
MIN_STEP_RATIO = 1.15


class Level:
    def __init__(
        self,
        box: Box,
        times: Array,
        span: Span,
        step: float,
        accuracy: Fidelity,
        tol: float,
        pause: Callable[[], None],
    ) -> None:
        self.box, self.span, self.times, self._tol, self._pause = box, span, times, tol, pause
        self.pivots = pivots = self._grid(step)
        on_grid = averaged_over_jumps(box, pivots.x[0], pivots.x[-1], step, times[-1])
        self._terms, self._data = Terms(on_grid, pivots, span), placed(pivots, span, box.data)
        self._sources = [placed(pivots, span, source.cells) for source in box.of(Source)]
        #: The data and all that the sources add, as one state.
        self.supplied = self._data.state + sum(
            placed(pivots, span, cells).state
            for cells in box.inputs(times[-1])[bool(box.data.mass.any()) :]
        )
        self.path = self._marched(accuracy)
        self._reached = times[: len(self.path.states)]
        #: On (number or mass, entry).
        self.weights = np.array(
            [np.append(np.ones(len(pivots.size)), 0), np.append(pivots.size, 1)]
        )
        #: On (number or mass, time). Like all answers, NaN at the times that were not reached.
        self.totals = self._padded(self.weights @ self.path.states.T)
        #: On (entry of the budget, time).
        self.budget = self._padded(self.path.budget.T)

    def cdfs(self, log_size: Array) -> Array:
        """On (number or mass, time, size), from 0 to 1. They are 0 for an empty box."""
        pivots = self.pivots
        below = np.zeros((2, len(self._reached), len(log_size)))
        passed = np.searchsorted(np.log(pivots.atoms.size), log_size)
        for power, weights in enumerate(self.weights):
            for row, amounts in enumerate(weights * self.path.states):
                below[power, row] = pivots.below(amounts[pivots.place], log_size)
                if len(pivots.atom_place):
                    below[power, row] += np.append(0, amounts[pivots.atom_place].cumsum())[passed]
            for detail in self._details:
                below[power] += detail.below(pivots, power, log_size)
        return self._padded(below) / np.where(self.totals == 0, np.inf, self.totals)[..., None]

    def outline(self, log_size: float) -> tuple[Array, Array]:
        """The times of the path's snapshots, and roughly the share of the mass above this log s."""
        pivots, mass = self.pivots, self.weights[1] * self.path.snapshots
        below = np.array([pivots.below(row[pivots.place], np.array([log_size]))[0] for row in mass])
        below += mass[:, pivots.atom_place] @ (np.log(pivots.atoms.size) <= log_size + 1e-5)
        is_held = (total := mass.sum(axis=1)) > 0
        return self.path.snapshot_times, is_held * (1 - below / np.where(is_held, total, 1))

    def time_error(self, looser: Fidelity) -> float:
        """The difference from a run with less accurate time steps.

        If stability limits explicit steps, both runs have the same, and their local errors count.
        LSODA's two runs can also agree by chance, so each e-fold by which the mass has been lost
        or has grown counts at least with the tolerance of one step.
        """
        ours, theirs = self.path, self._marched(looser)
        if len(theirs.states) < len(ours.states):
            return 1.0
        states = np.array([ours.states, theirs.states[: len(ours.states)]])
        below = (self.weights[:, None, None] * states).cumsum(axis=-1)
        totals = np.where(below[..., -1:] == 0, np.inf, below[..., -1:])
        gaps = np.abs(np.diff(below / totals, axis=1)).max(initial=0)
        shifts = np.abs(np.diff(below[..., -1:], axis=1) / totals[:, :1]).max(initial=0)
        gel_gap = abs(1 - theirs.end / ours.end) * (ours.ending == "gel")
        are_alike = ours.steps < MIN_STEP_RATIO * theirs.steps
        accumulated = ours.schedule.tolerance.share * self._mass_e_folds()
        return float(max(gaps, shifts, gel_gap, ours.local_error * are_alike, accumulated))

    @property
    def resolves_inputs(self) -> bool:
        """Whether the data and the sources are smooth on this grid, and no growth sharpens them."""
        is_rough = any(self._is_rough(each.state, 1) for each in (self._data, *self._sources))
        return not (len(self.pivots.atom_place) or is_rough or self.box.of(Growth))

    def unresolved(self) -> Array:
        """On (number or mass, time): what spikes and the ends of the grid may add to the error."""
        place, states = self.pivots.place, self.path.states
        numbers = states[:, place] - sum(detail.image for detail in self._details)
        spikes = self._spikes(np.asarray(self.weights[:, None, place] * numbers))
        spikes[1] += np.abs(states[:, -1])
        return self._padded(spikes) / np.where(self.totals == 0, np.inf, np.abs(self.totals))

    @cached_property
    def moving(self) -> MovingDetail | None:
        """The detail of a box with growth."""
        if not (self.box.of(Growth) and self._reached.any()):
            return None
        return moving_detail(self._terms, self.path, self._reached, self._pause)

    def _grid(self, step: float) -> Pivots:
        span, collisions = self.span, self.box.collisions
        outlet = span.high if span.high >= self.box.log_max_size else np.inf
        # Two particles below an outlet make one of up to twice its size.
        top = span.high + np.log(2) * np.isfinite(outlet)
        first = span.edge + step * (np.floor((span.low - span.edge) / step) - MARGIN - 0.5)
        grid = first, step, int((top - first) / step + MARGIN) + 2, self._atoms(step, top)
        return Pivots(collisions.kernel, *grid, collisions.law.is_smooth, outlet)

    def _atoms(self, step: float, top: float) -> atoms.Atoms:
        """Growth would move them off their sizes."""
        log_sizes, shares = [], []
        for cells in () if self.box.of(Growth) else self.box.inputs(self.times[-1]):
            if (is_atom := (cells.lower == cells.upper) & (cells.lower > self.span.low)).any():
                share = np.maximum(*(c.mass / c.mass.sum() for c in (cells, cells.by_number())))
                log_sizes += cells.lower[is_atom].tolist()
                shares += share[is_atom].tolist()
        x, share = np.array(log_sizes), np.array(shares)
        if any(isinstance(each.fragments, Halves) for each in self.box.of(Breakup)):
            halvings = np.arange((top - self.span.low) // np.log(2))[:, None]
            x, share = (x - halvings * np.log(2)).ravel(), (share / (1 + halvings)).ravel()
            x, share = x[x > self.span.low], share[x > self.span.low]
        return atoms.likeliest(x, share, int(ATOMS / step), np.exp(top))

    def _marched(self, accuracy: Fidelity) -> Path:
        gel_gap = min(2 * self._tol, 1e-2) * self.span.gels
        limits = LOST * self._tol * accuracy.mass, gel_gap
        start, supplied = self._data.state, self.supplied
        return march(self._terms, start, supplied, self.times, accuracy, *limits, self._pause)

    def _mass_e_folds(self) -> float:
        if not len(self.budget):
            return 0.0
        ratios = self.totals[1] / np.maximum(self.box.supplied(self.times)[1], 1e-300)
        return float(np.abs(np.log(ratios[ratios > 0])).max(initial=0))

    def _padded(self, values: Array) -> Array:
        lacking = len(values), len(self.times) - values.shape[1], *values.shape[2:]
        return np.concatenate([values, np.full(lacking, np.nan)], axis=1)

    def _spikes(self, amounts: Array) -> Array:
        """A bound on the error that unresolved spikes make in each row's cumulative sums."""
        rows = map(self.pivots.mirrored, amounts.reshape(-1, amounts.shape[-1]))
        largest = [np.abs(np.convolve(row, _TENTH_DIFFERENCE, "valid")).max() for row in rows]
        return np.reshape(largest, amounts.shape[:-1]) / SPIKE

    def _is_rough(self, state: Array, share: float = 1 / 3) -> bool:
        """Whether its spikes are above this share of the tolerance."""
        spikes = self._spikes((self.weights * state)[:, self.pivots.place])
        return bool(np.any(spikes > share * self._tol * np.abs(self.weights @ state)))

    @cached_property
    def _details(self) -> list[Detail]:
        if self.moving or not self._reached.any():
            return [self.moving] if self.moving else []
        place, feeds = self.pivots.place, list(self._rough_feeds())
        has_rough_data = self._is_rough(self._data.state)
        if not (feeds or has_rough_data):
            return []
        fading = Fading(self.box, self.pivots, self.path, self._reached)
        details: list[Detail] = [fading.of_feed(cells, x[place], rate) for x, cells, rate in feeds]
        if has_rough_data:
            details.append(fading.of_data(self._data.cells, self._data.state[place]))
        return details

    def _rough_feeds(self) -> Iterator[tuple[Array, Cells, Array]]:
        """What keeps bringing steps: its state, its cells, and its rate on (snapshot, pivot)."""
        pivots, times = self.pivots, self.path.snapshot_times
        for source, (state, cells) in zip(self.box.of(Source), self._sources, strict=True):
            if self._is_rough(state):
                yield state, cells, source.rate.table(pivots.size[pivots.place], times)
        mass = (self.path.highest[:-1] * pivots.size)[pivots.atom_place]
        heaviest = np.argsort(-mass, kind="stable")[:SHARP_PARENTS]
        for breakup in self.box.of(Breakup):
            if isinstance(fragments := breakup.fragments, Halves):
                continue
            for entry in pivots.atom_place[heaviest]:
                parent = pivots.size[entry : entry + 1]
                cells = fragments.cells(parent[0], self.span.low, pivots.step / 8)
                events = breakup.rate.table(parent, times) * self.path.snapshots[:, entry, None]
                yield *placed(pivots, self.span, cells), events.clip(0) + 0 * pivots.x
