"""Any distribution, evolved in time by bursts of the banded evolver.

A user's data may have humps, kinks and atoms, so the state is F on a fine grid, linear between
its nodes. The grid spans all sizes that the run will reach. What moves with the distribution is
the effort: each burst gives its samples to the bands that hold the mass at that time.
"""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers import bands
from eqfree_mpi.models.burgers.bands import LEAST_GRAIN, LEAST_MARGIN, Bands
from eqfree_mpi.models.burgers.tuning import BURST_TIME, DUST_SHARE, RING_SIZES
from eqfree_mpi.models.distributions.spectra import ATOM_WIDTH, Piecewise
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sampler import Integers, Keys, SteppingSampler

#: At tol = 1e-3: the spacing of the nodes in log s, and the largest sum of atoms that is resolved,
#: in mean sizes.
SPACING, LARGEST_SUM = 0.022, 48
#: That spacing serves up to this many bursts.
BURSTS = 8
#: A band spans an octave, or less where the nodes are closer.
BAND_WIDTH = float(np.log(2))
MOST_REFINEMENT, MOST_ATOMS = 8, 256
#: The finest grain of dust that sharp data can ask for, as a share of a band's size.
FINEST_GRAIN = 1e-3
#: A feature of the data matters until it has moved this far in log s. By then it has faded.
FEATURE_REACH = 2.0
#: The variance of F in a burst is about this · mass per unit of log s · shocks per unit length,
#: over the particles. It only shares out the samples; the error bars are measured.
VARIANCE = 0.2


class LiftedState(NamedTuple):
    state: Array
    bands: Bands


class BandedEvolution(SteppingSampler[LiftedState]):
    """The state is F at the nodes, followed by the length τ of the next burst."""

    longest_burst, particle_range = BURST_TIME, RING_SIZES

    def __init__(
        self, data: Cells, duration: float, bursts: float, tol: float, nodes: Array | None = None
    ) -> None:
        self._data, self._bias = data, DUST_SHARE * tol
        self._reach = min(duration, FEATURE_REACH)
        # Each burst blurs F by the square of the spacing.
        spacing = SPACING * np.sqrt(tol / 1e-3 * min(BURSTS / bursts, 1))
        largest_sum = int(LARGEST_SUM * np.sqrt(1e-3 / tol))
        self._largest_sum = np.log(largest_sum) - data.log_number()
        self.atoms, self._smeared = _resolved_atoms(data, tol, self._largest_sum)
        self.nodes = self._place_nodes(duration, spacing) if nodes is None else nodes

        # Each band starts at the last node of the one before it.
        self.width = int(np.ceil(BAND_WIDTH / spacing)) + 1
        self._columns = _chunk(self.nodes, self.width)
        self.strata = len(self._columns)
        self._last: LiftedState | None = None
        self._dust = self._dust_limits(max(largest_sum / 1.5, LEAST_MARGIN))

    def initial_state(self) -> Array:
        return self.admissible(np.append(self._data.cdf(self.nodes), 0.0))

    def admissible(self, state: Array) -> Array:
        cdf = np.sort(state[:-1].clip(0, 1))
        return np.concatenate([[0], cdf[1:-1], [1], state[-1:]])

    def lift(self, state: Array) -> LiftedState:
        # The last one is kept, since planning the samples has just asked for it.
        if self._last is None or not np.array_equal(self._last.state, state):
            spectrum = Piecewise(self.nodes, state[:-1], self.atoms)
            log_sizes = self.nodes[self._columns]
            lifted = bands.lift(spectrum, log_sizes, state[-1], self._bias, *self._dust)
            self._last = LiftedState(state, lifted)
        return self._last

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
        """The dust's allowance, the grid's error, unresolved atoms, and what ran off the grid."""
        cdf, steps = self.observe(state), np.diff(self.nodes)
        allowance = 4 * self._bias * np.sqrt(np.maximum(4 * cdf * (1 - cdf), 0))
        shorter = np.minimum(steps[1:], steps[:-1])
        clear_of_atoms = scipy.ndimage.minimum_filter1d(shorter, 3) > 3 * ATOM_WIDTH
        bend = np.abs(np.diff(np.diff(cdf) / steps)) * shorter * clear_of_atoms
        return np.hypot(allowance, np.pad(bend, 1) / 4) + self._smeared / 2 + abs(1 - cdf[-2])

    def unit_variance(self, state: Array) -> Array:
        """For each band, a guess at the variance of its F, times its particles."""
        top = self.nodes[self._columns[:, -1]]
        span = 2 * BAND_WIDTH + 2 * state[-1]
        mass = state[self._columns[:, -1]] - np.interp(top - span, self.nodes, state[:-1])
        lifted = self.lift(state).bands
        # Mass reaches a band's sizes from just below them, or by many collisions of the dust.
        arriving = mass / span + 6 * lifted.activity**2
        return VARIANCE * arriving * lifted.rate * 2 * lifted.time

    def density(self, cdf: Array) -> Array:
        """n for unit mass, averaged over a tenth of an e-fold to each side."""
        low, high = (np.interp(self.nodes + side, self.nodes, cdf) for side in (-0.1, 0.1))
        return (high - low) / 0.2 * np.exp(-2 * self.nodes)

    def _place_nodes(self, duration: float, spacing: float) -> Array:
        data, mass = self._data, self._data.mass
        first = np.argmax(np.cumsum(mass) > self._bias / 4)
        # The mass above a size grows no faster than exp(2τ), and so does the mean size.
        last = np.flatnonzero(np.cumsum(mass[::-1])[::-1] > self._bias * np.exp(-2 * duration) / 10)
        top = data.upper[last[-1]]
        log_mean = top + np.log(mass[last] @ np.exp(data.upper[last] - top))
        high = max(log_mean + 2 * duration + np.log(30), top + duration + np.log(5))
        x = np.arange(data.lower[first] - 1.5 * spacing, high + spacing, spacing)

        # Linear interpolation errs by a twelfth of the second difference in each burst.
        refinement = np.sqrt(self._roughness(x, spacing, 2) / (12 * self._bias))
        count = np.append(0, np.cumsum(np.clip(refinement[1:], 1, MOST_REFINEMENT)))
        nodes = np.interp(np.arange(count[-1]), count, x)

        if not len(self.atoms):
            return nodes
        if (unit := _lattice(data)) is not None:
            # Where the lattice's atoms are too many to resolve, F is right between them.
            beyond = nodes > min(self.atoms[-1], self._largest_sum)
            nodes[beyond] = unit + np.log(np.floor(np.exp(nodes[beyond] - unit) + 1e-3) + 0.5)
        sides = np.concatenate([self.atoms - ATOM_WIDTH, self.atoms + ATOM_WIDTH])
        apart = np.abs(nodes[:, None] - self.atoms).min(axis=1) > 10 * ATOM_WIDTH
        return np.unique(np.concatenate([nodes[apart], sides]))

    def _dust_limits(self, most: float) -> tuple[Array, Array]:
        """Each band's least margin and grain. Grains err by a sixth of a third difference."""
        ladder = np.geomspace(FINEST_GRAIN, LEAST_GRAIN / LEAST_MARGIN, 12)
        grains = np.full(self.strata, FINEST_GRAIN)
        # From the coarsest down, as the fine ones are costly to try and seldom needed.
        for grain in ladder[:0:-1]:
            if not np.any(undecided := grains == FINEST_GRAIN):
                break
            x = np.arange(self.nodes[0], self.nodes[-1] + grain, grain)
            rough = np.interp(self.nodes, x, self._roughness(x, grain, 3))[self._columns]
            grains[undecided & (rough.max(axis=1) < 12 * self._bias)] = grain
        margins = np.minimum(LEAST_GRAIN / grains, most)
        shares = grains * margins
        if len(self.atoms):
            # Dust would shift the sums of atoms off their places, so there is none among them.
            bottoms = self.nodes[self._columns[:, 0]]
            among = bottoms < min(self.atoms[-1], self._largest_sum) + 2 * ATOM_WIDTH
            margins[among] = np.maximum(most, 1.1 * np.exp(bottoms[among] - self.atoms[0]))
        return margins, shares

    def _roughness(self, x: Array, step: float, order: int) -> Array:
        """The largest difference of this order in the data, at or somewhat below each x."""
        stencil = x[:, None] + step * (np.arange(order + 1) - order / 2)
        difference = np.abs(np.diff(self._data.cdf(stencil), order)[:, 0])
        behind, ahead = int(self._reach / step) + 1, int(0.2 / step) + 1
        origin = behind - (behind + ahead + 1) // 2
        return np.asarray(
            scipy.ndimage.maximum_filter1d(difference, behind + ahead + 1, origin=origin)
        )


def _chunk(nodes: Array, width: int) -> Integers:
    """The nodes of each band. A short band repeats its last."""
    rows, first = [], 0
    while first < len(nodes) - 1:
        reach = int(np.searchsorted(nodes, nodes[first] + 1.05 * BAND_WIDTH)) - 1
        last = min(max(reach, first + 1), first + width - 1)
        rows.append(np.minimum(first + np.arange(width), last))
        first = last
    return np.array(rows, dtype=np.int64)


def _resolved_atoms(data: Cells, tol: float, largest_sum: float) -> tuple[Array, float]:
    """The log s of the atoms that get nodes, and the mass of the data's largest that does not.

    They are the data's own, and their sums below `largest_sum`, if they may hold tol/2 of the mass.
    """
    is_atom = data.lower == data.upper
    order = np.argsort(-data.mass[is_atom], kind="stable")
    log_size, mass = data.lower[is_atom][order], data.mass[is_atom][order]
    kept = min(np.count_nonzero(mass > tol / 2), MOST_ATOMS)
    smeared = float(mass[kept:].max(initial=0))
    if not kept:
        return np.zeros(0), smeared

    # A cluster is one shock picked by mass and the others by number. Those of k shocks never
    # hold more than about 1/k of the mass.
    number = mass[:kept] * np.exp(-log_size[:kept] - data.log_number())
    found = [sums := log_size[:kept]]
    weight = mass[:kept]
    for count in range(2, MOST_ATOMS):
        sums = np.logaddexp.outer(sums, log_size[:kept]).ravel()
        _, first, group = np.unique(
            np.round(sums / ATOM_WIDTH), return_index=True, return_inverse=True
        )
        weight = np.bincount(group, np.outer(weight, number).ravel())
        heavy = (weight / count > tol / 2) & (sums[first] < largest_sum + ATOM_WIDTH)
        sums, weight = sums[first][heavy], weight[heavy]
        if not len(sums) or sum(map(len, found)) + len(sums) > MOST_ATOMS:
            break
        found.append(sums)
    atoms = np.sort(np.concatenate(found))
    return atoms[np.diff(atoms, prepend=-np.inf) > 3 * ATOM_WIDTH], smeared


def _lattice(data: Cells) -> float | None:
    """The logarithm of a unit of which all sizes are small multiples, if there is one."""
    if np.any(data.lower != data.upper):
        return None
    for parts in range(1, 13):
        multiples = parts * np.exp(data.lower - data.lower[0])
        if np.abs(multiples - np.round(multiples)).max() < 1e-5:
            return float(data.lower[0] - np.log(parts))
    return None
