"""Any distribution, evolved in time by bursts of the banded evolver.

The grid is fixed. What moves with the distribution is the effort: each burst gives its samples to
the bands that hold the mass at that time.
"""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers import bands
from eqfree_mpi.models.burgers.bands import LEAST_GRAIN, LEAST_MARGIN, Bands
from eqfree_mpi.models.burgers.tuning import BURST_TIME, DUST_SHARE, RING_SIZES
from eqfree_mpi.models.distributions.fine_grid import FineGrid
from eqfree_mpi.models.distributions.spectra import ATOM_WIDTH, Piecewise
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sampler import Control, Integers, Keys, SteppingSampler

#: A band spans an octave, or less where the nodes are closer.
BAND_WIDTH = float(np.log(2))
#: The finest grain of dust that sharp data can ask for, as a share of a band's size.
FINEST_GRAIN = 1e-3
#: The variance of F in a burst is about this · mass per unit of log s · shocks per unit length,
#: over the particles. It only shares out the samples; the error bars are measured.
VARIANCE = 0.2


class LiftedState(NamedTuple):
    state: Array
    burst: float
    bands: Bands


class BandedEvolution(SteppingSampler[LiftedState]):
    """The state is F at the nodes, and a burst's length is in τ."""

    longest_burst, particle_range = BURST_TIME, RING_SIZES

    def __init__(
        self, data: Cells, duration: float, bursts: float, tol: float, nodes: Array | None = None
    ) -> None:
        self.grid = grid = FineGrid(data, tol, duration, bursts, nodes)
        self.nodes, self.atoms, self._bias = grid.nodes, grid.atoms, DUST_SHARE * tol
        #: For the error of F that the dust makes in a whole run.
        self.allowance = 4 * self._bias

        # Each band starts at the last node of the one before it.
        self.width = int(np.ceil(BAND_WIDTH / grid.spacing)) + 1
        self._columns = _chunk(self.nodes, self.width)
        self.strata = len(self._columns)
        self._last: LiftedState | None = None
        self._dust = self._dust_limits(max(grid.most_summed / 1.5, LEAST_MARGIN))

    def initial_state(self) -> Array:
        return self.grid.initial_cdf()

    def admissible(self, state: Array) -> Array:
        return self.grid.admissible(state)

    def lift(self, state: Array, control: Control) -> LiftedState:
        # The last one is kept, since planning the samples has just asked for it.
        last, burst = self._last, control.burst
        if last is None or last.burst != burst or not np.array_equal(last.state, state):
            spectrum = Piecewise(self.nodes, state, self.atoms)
            log_sizes = self.nodes[self._columns]
            lifted = bands.lift(spectrum, log_sizes, burst, self._bias, *self._dust)
            last = self._last = LiftedState(state, burst, lifted)
        return last

    def evolve(self, lifted: LiftedState, stratum: int, particles: int, keys: Keys) -> Array:
        return bands.evolve(lifted.bands, stratum, particles, keys)

    def restrict(self, lifted: LiftedState, measures: Array) -> Array:
        """Each band gives the level at its top, and the shape of F from the level before.

        So the bands meet without a jump, and a range that holds no shock gets no mass.
        """
        cdf, _ = bands.restrict(lifted.bands, measures)
        rise = cdf - cdf[:, :1]
        filled = rise[:, -1] > 0
        # A run of empty bands has one level, which the last of them gives.
        giver = np.flatnonzero(np.append(filled, True))
        levels = np.append(0, cdf[:, -1])[giver[np.searchsorted(giver, np.arange(len(cdf) + 1))]]
        levels = np.sort(np.clip(levels, 0, 1))
        shape = rise / np.where(filled, rise[:, -1], 1)[:, None]
        state = lifted.state.copy()
        state[self._columns] = levels[:-1, None] + np.diff(levels)[:, None] * shape
        return state

    def bias(self, state: Array) -> Array:
        return self.grid.bias(state, self.allowance)

    def unit_variance(self, state: Array, burst: float) -> Array:
        """For each band, a guess at the variance of its F, times its particles."""
        top = self.nodes[self._columns[:, -1]]
        span = 2 * BAND_WIDTH + 2 * burst
        mass = state[self._columns[:, -1]] - np.interp(top - span, self.nodes, state)
        lifted = self.lift(state, Control(burst)).bands
        # Mass reaches a band's sizes from just below them, or by many collisions of the dust.
        arriving = mass / span + 6 * lifted.activity**2
        return VARIANCE * arriving * lifted.rate * 2 * lifted.time

    def _dust_limits(self, most: float) -> tuple[Array, Array]:
        """Each band's least margin and grain. Grains err by a sixth of a third difference."""
        ladder = np.geomspace(FINEST_GRAIN, LEAST_GRAIN / LEAST_MARGIN, 12)
        grains = np.full(self.strata, FINEST_GRAIN)
        # From the coarsest down, as the fine ones are costly to try and seldom needed.
        for grain in ladder[:0:-1]:
            if not np.any(undecided := grains == FINEST_GRAIN):
                break
            x = np.arange(self.nodes[0], self.nodes[-1] + grain, grain)
            rough = np.interp(self.nodes, x, self.grid.roughness(x, grain, 3))[self._columns]
            grains[undecided & (rough.max(axis=1) < 12 * self._bias)] = grain
        margins = np.minimum(LEAST_GRAIN / grains, most)
        shares = grains * margins
        if len(self.atoms):
            # Dust would shift the sums of atoms off their places, so there is none among them.
            bottoms = self.nodes[self._columns[:, 0]]
            among = bottoms < min(self.atoms[-1], self.grid.largest_sum) + 2 * ATOM_WIDTH
            margins[among] = np.maximum(most, 1.1 * np.exp(bottoms[among] - self.atoms[0]))
        return margins, shares


def _chunk(nodes: Array, width: int) -> Integers:
    """The nodes of each band. A short band repeats its last."""
    rows, first = [], 0
    while first < len(nodes) - 1:
        reach = int(np.searchsorted(nodes, nodes[first] + 1.05 * BAND_WIDTH)) - 1
        last = min(max(reach, first + 1), first + width - 1)
        rows.append(np.minimum(first + np.arange(width), last))
        first = last
    return np.array(rows, dtype=np.int64)
