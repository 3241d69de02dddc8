"""Differences of a simulator that has no noise: their step, the kept products, and eigenvalues.

The step is one-sided, and balances the measured rounding against the measured curvature.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.products import Products
from eqfree_mpi.solvers.fixed_point.adaptive.search import DENSE, ModelSearch
from eqfree_mpi.solvers.fixed_point.adaptive.survey import Survey, survey
from eqfree_mpi.solvers.fixed_point.eigenvalues import Eigenvalues, squared_distances

EPSILON = float(np.finfo(np.float64).eps)
#: A survey first spans this share of each component's size, and at most this share of `scale`.
SPAN, WIDEST = 1e-5, 0.03
#: It is made this many times longer if noise is over the first share of its span, or shorter if
#: curvature is over the second.
RESCALING, NOISY, CURVED = 30.0, 1e-3, 1e-2
#: A change is followed through so many components in a chain.
BALANCING = 3


class Differencing(ModelSearch):
    """What `Deterministic` knows of the Jacobian. Its rows are in units of `lengths`."""

    #: Components that the simulator only reads. The others' rounding blurs their effect.
    inputs = slice(0)

    def linearisation(self) -> Linearisation:
        scaled = self._products(self.progress.current).linearisation()
        rows = (
            rows * self.progress.lengths
            for rows in (scaled.moves, scaled.changes, scaled.responses)
        )
        return Linearisation(next(rows), next(rows), next(rows), self.progress.lengths)

    def eigenvalues(self, count: int) -> Eigenvalues:
        """ARPACK finds the subspace. Differences to both sides then give the values and errors."""
        basis = np.eye(self.size) if self.size <= max(DENSE, 3 * count) else self._leading(count)
        differences = np.array(self._differences([*basis, *-basis]))
        sides = [
            np.array([basis, rows[:, 1] if self.sampler.healing else basis, rows[:, 0]])
            for rows in (differences[: len(basis)], -differences[len(basis) :])
        ]
        blur, units = 10 * self._precision() * bool(self.sampler.healing), np.ones(self.size)
        centred, *others = (
            Linearisation(rows[0], rows[1], rows[2], units, blur)
            for rows in (np.mean(sides, axis=0), *sides)
        )
        values, mixes = (part[:count] for part in centred.multipliers())
        variance = sum(squared_distances(values, other.multipliers()[0]) for other in others)
        stray = mixes @ centred.responses - (1 - values[:, None]) * (mixes @ centred.changes)
        # The state is off by its error, over which the Jacobian changes as it does over a step.
        offset = 2 * np.max(self.progress.answer_error / self.progress.lengths) / self.progress.step
        variance = variance * (1 + offset**2) + np.linalg.norm(stray, axis=1) ** 2
        return Eigenvalues(values, np.sqrt(variance) + self._precision())

    def _leading(self, count: int) -> Array:
        """Orthonormal rows that span the leading modes."""
        products, shape = self._products(0), (self.size, self.size)

        def burst(direction: Array) -> Array:
            response, *healed = products(direction)
            return np.asarray((healed[0] if healed else direction) - response)

        start = np.random.default_rng(2).standard_normal(self.size)
        operator = scipy.sparse.linalg.LinearOperator(shape, burst, dtype=float)
        try:
            _, vectors = scipy.sparse.linalg.eigs(
                operator, count + 1, v0=start, tol=1e-7, maxiter=200
            )
        except scipy.sparse.linalg.ArpackNoConvergence as error:
            vectors = np.column_stack([error.eigenvectors, products.rows()[0][-count:].T])
        _, sizes, rows = np.linalg.svd(np.vstack([vectors.real.T, vectors.imag.T]), False)
        return np.asarray(rows[sizes > 1e-6 * sizes[0]])

    def _find_step(self) -> None:
        """Survey the map, over lengths that show neither too much noise nor too much curvature."""
        progress = self.progress
        lengths, widest = SPAN * self._sizes(), WIDEST * np.maximum(np.abs(progress.state), 1)
        if not self.dense:
            widest = np.full(self.size, widest.max())
        direction = np.random.default_rng(0).uniform(0.5, 1, self.size)
        growing = shrinking = True
        balancing = BALANCING
        while True:
            progress.lengths = lengths
            along, seen = self._survey(direction)
            noise = np.maximum(self._folded(seen.noise), self._least_rounding()) / lengths
            curvature = float(np.max(self._folded(seen.curvature) / lengths))
            # An output of few digits may not have moved at all.
            change = self.healed(along * lengths, seen.slope) - seen.slope[: self.size]
            still = np.abs(change / lengths).max() < 1e-9
            # A component near 0 is moved by the others far more than its own size suggests.
            driven = (np.abs(change) > RESCALING * lengths) & (lengths < widest)
            if balancing and self.dense and driven.any():
                lengths = np.where(driven, np.minimum(np.abs(change), widest), lengths)
                balancing -= 1
                continue
            blurred = (noise > NOISY) | still
            blurred[self.inputs] = blurred.any()
            blurred &= lengths < widest
            if (
                growing
                and blurred.any()
                and (still or curvature < 100 * noise.max() or curvature < CURVED)
            ):
                longer = np.minimum(RESCALING * lengths, widest)
                lengths = np.where(blurred, longer, lengths) if self.dense else longer
                shrinking = False
            elif shrinking and curvature > max(CURVED, 100 * noise.max()):
                lengths, growing = lengths / RESCALING, False
            else:
                break
        progress.rounding, progress.surveyed_at = noise * lengths, progress.state
        progress.step = float(np.clip(2 * np.sqrt(noise.max() / max(curvature, 1e-300)), 1e-3, 1))
        progress.moves = progress.changes = progress.responses = np.zeros((0, self.size))
        progress.current, progress.probed = 0, False

    def _products(self, count: int) -> Products:
        """With so many of the stored rows."""
        progress = self.progress
        products = Products(self._differences, self.size, self.sampler.healing, self._precision())
        changes = progress.changes if self.sampler.healing else progress.moves
        products.restore(progress.moves[:count], changes[:count], progress.responses[:count])
        return products

    def _keep(self, products: Products) -> None:
        """Store these products, and after them the older ones that they do not replace."""
        progress = self.progress
        old = (
            progress.moves,
            progress.changes if self.sampler.healing else progress.moves,
            progress.responses,
        )
        current = products.count
        products.adopt(*(rows[progress.current :] for rows in old))
        progress.moves, changes, progress.responses = products.rows()
        progress.changes = changes if self.sampler.healing else np.zeros(0)
        progress.current = current

    def _retire_products(self) -> None:
        progress = self.progress
        progress.current, progress.probed = 0, False
        # A component that has changed much in size needs another length.
        ratio = SPAN * self._sizes() / progress.lengths
        if ratio.max() > RESCALING or (ratio.min() < 1 / RESCALING and progress.step < 0.1):
            self._find_step()

    def _differences(self, directions: Sequence[Array]) -> list[Array]:
        """Products, in units of `lengths`: the residual's row, and with healing that of y."""
        progress, pairs = self.progress, []
        for direction in directions:
            move = progress.step / np.abs(direction).max() * direction * progress.lengths
            start, end = progress.state, self.admissible(progress.state + move)
            if np.abs((end - start - move) / progress.lengths).max() > 1e-3 * progress.step:
                # Both ends move inside the bounds.
                start = self.admissible(end - move)
            pairs.append((start, end, move))
        states = [state for pair in pairs for state in pair[:2] if state is not progress.state]
        samples, products = iter(self._runs(states)), []
        for direction, (start, end, move) in zip(directions, pairs, strict=True):
            first = progress.sample if start is progress.state else next(samples)
            change = next(samples) - first
            if self.sampler.healing:
                rows = np.array([change[: self.size], self.healed(end - start, change)])
            else:
                # What `admissible` takes away has no effect on y′.
                rows = (change + (move - (end - start)))[None]
            products.append(rows * np.abs(direction).max() / (progress.step * progress.lengths))
        return products

    def _survey(self, direction: Array) -> tuple[Array, Survey]:
        """The direction is turned where it would leave the bounds. Gives the one that was taken."""
        state, lengths = self.progress.state, self.progress.lengths
        end = state + direction * lengths
        direction = np.where(
            np.abs(self.admissible(end) - end) > 1e-3 * lengths, -direction, direction
        )
        move = self.admissible(state + direction * lengths) - state

        def at(places: Array) -> list[Array]:
            return self._runs([self.admissible(state + place * move) for place in places])

        first = self.progress.sample
        return (
            direction if np.allclose(move / lengths, direction, 0, 1e-9) else move / lengths
        ), survey(at, first, np.resize(lengths, len(first)))

    def _runs(self, states: Sequence[Array]) -> list[Array]:
        return [rows[0] for rows in self.samples(states, self.map.plan(np.zeros(1), 1))]

    def _sizes(self) -> Array:
        """Of the components. Those of a large state are taken to be alike, as a field's are."""
        state, residual = self.progress.state, self.progress.sample[: self.size]
        sizes = np.maximum(np.abs(state), np.abs(state - residual))
        largest = sizes.max() or 1.0
        return np.where(sizes > 0, sizes, largest) if self.dense else np.full(self.size, largest)

    def _residual(self, row: Array) -> Array:
        return row[: self.size] / self.progress.lengths

    def _folded(self, row: Array) -> Array:
        """For each component, the larger of its entries in a row."""
        return np.abs(row).reshape(-1, self.size).max(axis=0)

    def _least_rounding(self) -> Array:
        return EPSILON * np.abs(self.progress.state)

    def _precision(self) -> float:
        """The error of a product."""
        return float(
            2 * np.max(self.progress.rounding / self.progress.lengths) / self.progress.step
        )
