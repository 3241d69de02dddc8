"""Any distribution, evolved in time by bursts of the banded evolver.

A user's data may have humps, kinks and atoms, so the state is F on a fine grid, linear between
its nodes. The grid spans all sizes that the run will reach. What moves with the distribution is
the effort: each burst gives its samples to the bands that hold the mass at that time.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from eqfree_mpi.models.bands import LEAST_MARGIN, Bands
from eqfree_mpi.models.burgers_levy import BURST_TIME, DUST_SHARE, pinning_shift
from eqfree_mpi.models.spectra import ATOM_WIDTH, Piecewise
from eqfree_mpi.models.tabulated import Cells
from eqfree_mpi.protocol import Array, Integers, Keys

#: At tol = 1e-3: the spacing of the nodes in log s, and the most shocks in a resolved atom.
SPACING, LARGEST_SUM = 0.022, 48
#: A band spans an octave, or less where the nodes are closer.
BAND_WIDTH = float(np.log(2))
MOST_REFINEMENT, MOST_ATOMS = 8, 256
#: A feature of the data matters until it has moved this far in log s. By then it has faded.
FEATURE_REACH = 2.0
#: The variance of F in a burst is about this · mass per unit of log s · shocks per unit length,
#: over the particles. It only shares out the samples; the error bars are measured.
VARIANCE = 0.2


class Evolving:
    """The state is F at the nodes, followed by the length τ of the next burst."""

    longest_burst = BURST_TIME

    def __init__(self, data: Cells, duration: float, tol: float, nodes: Array | None = None):
        self._data, self._bias = data, DUST_SHARE * tol
        self._reach = min(duration, FEATURE_REACH)
        spacing = SPACING * np.sqrt(tol / 1e-3)
        largest_sum = int(LARGEST_SUM * np.sqrt(1e-3 / tol))
        self.atoms, self._smeared = _resolved_atoms(data, tol, largest_sum)
        self.nodes = self._place_nodes(duration, spacing) if nodes is None else nodes

        # Each band starts at the last node of the one before it.
        self.width = int(np.ceil(BAND_WIDTH / spacing)) + 1
        self._columns = _chunk(self.nodes, self.width)
        self.strata = len(self._columns)
        self._last: Burst | None = None
        self._margins = self._least_margins(max(largest_sum / 1.5, LEAST_MARGIN))

    def initial_state(self) -> Array:
        return self.admissible(np.append(self._data.cdf(self.nodes), 0.0))

    def admissible(self, state: Array) -> Array:
        cdf = np.sort(np.clip(state[:-1], 0, 1))
        return np.concatenate([[0], cdf[1:-1], [1], state[-1:]])

    def prepare(self, state: Array) -> "Burst":
        if self._last is None or not np.array_equal(self._last.state, state):
            spectrum = Piecewise(self.nodes, state[:-1], self.atoms)
            bands = Bands(spectrum, self.nodes[self._columns], state[-1], self._bias, self._margins)
            self._last = Burst(bands, self._columns, state)
        return self._last

    def observe(self, state: Array) -> Array:
        return state[:-1]

    def bias(self, state: Array) -> Array:
        """The dust's and the grid's allowance, unresolved atoms, and what ran off the grid."""
        cdf = self.observe(state)
        allowance = 4 * self._bias * np.sqrt(np.maximum(4 * cdf * (1 - cdf), 0))
        return allowance + self._smeared / 2 + abs(1 - cdf[-2])

    def with_burst(self, state: Array, burst_time: float) -> Array:
        return np.append(state[:-1], burst_time)

    def unit_variance(self, state: Array) -> Array:
        """For each band, a guess at the variance of its F, times its particles."""
        top = self.nodes[self._columns[:, -1]]
        span = 2 * BAND_WIDTH + 2 * state[-1]
        mass = np.diff(np.interp([top - span, top], self.nodes, state[:-1]), axis=0)[0]
        bands = self.prepare(state).bands
        return VARIANCE * mass / span * bands.rate * 2 * bands.time

    def combine(self, states: Sequence[Array], weights: Sequence[float]) -> Array:
        """An affine combination, made in the frame that moves with the distribution's scale.

        Atoms stay where they are, so with atoms the frame does too.
        """
        curves = [Piecewise(self.nodes, state[:-1], self.atoms) for state in states]
        shifts = np.array([0.0 if len(self.atoms) else pinning_shift(c) for c in curves])
        moved = [
            curve(self.nodes + (shift - shifts @ weights))[0]
            for curve, shift in zip(curves, shifts, strict=True)
        ]
        return self.admissible(np.append(np.asarray(weights) @ moved, 0.0))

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
            beyond = nodes > self.atoms[-1]
            nodes[beyond] = unit + np.log(np.floor(np.exp(nodes[beyond] - unit) + 1e-3) + 0.5)
        sides = np.concatenate([self.atoms - ATOM_WIDTH, self.atoms + ATOM_WIDTH])
        apart = np.abs(nodes[:, None] - self.atoms).min(axis=1) > 10 * ATOM_WIDTH
        return np.unique(np.concatenate([nodes[apart], sides]))

    def _least_margins(self, most: float) -> Array:
        """Grains of dust blur what is finer than they are, by a sixth of the third difference."""
        tops = self.nodes[self._columns[:, -1]]
        margins = np.full(len(tops), most)
        for margin in np.geomspace(most, LEAST_MARGIN, 6):
            step = 1 / (2 * margin)
            x = np.arange(self.nodes[0], self.nodes[-1] + step, step)
            rough = np.interp(self.nodes, x, self._roughness(x, step, 3))[self._columns].max(axis=1)
            margins[rough < 12 * self._bias] = margin
        if len(self.atoms):
            among = np.searchsorted(self.atoms, tops) > np.searchsorted(self.atoms, tops - 1)
            margins[among] = most
        return margins

    def _roughness(self, x: Array, step: float, order: int) -> Array:
        """The largest difference of this order in the data, at or somewhat below each x."""
        stencil = x[:, None] + step * (np.arange(order + 1) - order / 2)
        difference = np.abs(np.diff(self._data.cdf(stencil), order)[:, 0])
        behind, ahead = int(self._reach / step) + 1, int(0.2 / step) + 1
        origin = behind - (behind + ahead + 1) // 2
        return np.asarray(maximum_filter1d(difference, behind + ahead + 1, origin=origin))


class Burst:
    def __init__(self, bands: Bands, columns: Integers, state: Array) -> None:
        self.bands, self._columns, self.state = bands, columns, state

    def run(self, stratum: int, particles: int, keys: Keys) -> Array:
        return self.bands.run(stratum, particles, keys)

    def restrict(self, measures: Array) -> Array:
        """Each band gives the level at its top, and the shape of F from the level before.

        So the bands meet without a jump, and a range that holds no shock gets no mass.
        """
        cdf, _ = self.bands.evolved(measures)
        levels = np.sort(np.clip(np.append(0, cdf[:, -1]), 0, 1))
        rise = cdf - cdf[:, :1]
        even = (self._columns - self._columns[:, :1]) / np.ptp(self._columns, axis=1)[:, None]
        shape = np.where(rise[:, -1:] > 0, rise / np.maximum(rise[:, -1:], 1e-300), even)
        state = self.state.copy()
        state[self._columns] = levels[:-1, None] + np.diff(levels)[:, None] * shape
        return state


def _chunk(nodes: Array, width: int) -> Integers:
    """The nodes of each band. A short band repeats its last."""
    rows, first = [], 0
    while first < len(nodes) - 1:
        reach = int(np.searchsorted(nodes, nodes[first] + 1.05 * BAND_WIDTH)) - 1
        last = min(max(reach, first + 1), first + width - 1)
        rows.append(np.minimum(first + np.arange(width), last))
        first = last
    return np.array(rows, dtype=np.int64)


def _resolved_atoms(data: Cells, tol: float, largest_sum: int) -> tuple[Array, float]:
    """The log s of the data's atoms and of their sums, as far as these may hold tol/2 of the
    mass; and the mass of the largest atom of the data that is left out."""
    is_atom = data.lower == data.upper
    order = np.argsort(-data.mass[is_atom], kind="stable")
    log_size, mass = data.lower[is_atom][order], data.mass[is_atom][order]
    kept = min(np.count_nonzero(mass > tol / 2), MOST_ATOMS)
    smeared = float(mass[kept:].max(initial=0))
    if not kept:
        return np.zeros(0), smeared

    # A cluster is one shock picked by mass and the others by number. Those of k shocks never
    # hold more than about 1/k of the mass.
    middle = (data.lower + data.upper) / 2
    number = (
        mass[:kept] * np.exp(middle[0] - log_size[:kept]) / (data.mass @ np.exp(middle[0] - middle))
    )
    found = [sums := log_size[:kept]]
    weight = mass[:kept]
    for count in range(2, largest_sum + 1):
        sums = np.logaddexp.outer(sums, log_size[:kept]).ravel()
        _, first, group = np.unique(
            np.round(sums / ATOM_WIDTH), return_index=True, return_inverse=True
        )
        weight = np.bincount(group, np.outer(weight, number).ravel())
        heavy = weight / count > tol / 2
        sums, weight = sums[first][heavy], weight[heavy]
        if sum(map(len, found)) + len(sums) > MOST_ATOMS:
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
