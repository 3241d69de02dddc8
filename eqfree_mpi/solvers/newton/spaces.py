"""The directions along which the Jacobian is measured: all of them, or a Krylov space.

The solvers reach both through the interface `Space`, and get a `Linearisation` from either.
"""

import inspect
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.newton.linearisation import MAX_REST_OF_SLOWEST, Linearisation
from eqfree_mpi.solvers.newton.products import Products, capacity
from eqfree_mpi.solvers.newton.stencils import Differencer, Stencils, mixes_within

#: Up to so many unknowns, measuring every direction costs no more than finding the slow ones.
MAX_FULL_SIZE = 40
#: The same where each direction repeats only the runs of its own block.
MAX_BLOCKED_SIZE = 4 * MAX_FULL_SIZE
#: A Krylov space keeps the modes whose multipliers are above this. Scouts cover the faster ones.
SLOW_MULTIPLIER = 0.5
#: What a Krylov space leaves out may be this share of the root's error. It adds to the bound.
MAX_UNCOVERED = 0.15
#: What J⁻¹ may add to the noise that it leaves out counts in quadrature, so more does no harm.
MAX_UNCOVERED_NOISE = 0.35
#: The share of a stencil's samples that a scout gets. With less, its noise would hide slow modes.
SCOUT_SHARE = 0.25
#: A stencil's groups of runs hold at most so many numbers, if enough are left to show noise.
MAX_GROUP_NUMBERS, MIN_GROUPS = 5e4, 4
#: A Krylov space of stencils has at most so many numbers in its basis, which bounds the memory.
MAX_BASIS_NUMBERS = 2e6


class Needs(NamedTuple):
    """What stencils are measured for: a root within `tol`, or only a Newton step towards one."""

    tol: float
    certificate: bool


class Resized(NamedTuple):
    """The steps of the next stencils, and the factors by which they were allowed to grow."""

    lengths: Array
    axes: Array | None
    factors: Array


class Space(ABC):
    #: Whether it has every direction. Stencils then serve later samples too.
    complete: bool
    #: The most groups of runs in a sample, and at a stencil's point. Each costs a vector.
    sample_groups: int
    stencil_groups: int

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def shared(self, lengths: Array) -> Array:
        """A length for each component, from what each would like."""

    @abstractmethod
    def stencils(
        self, differencer: Differencer, steps: Array | None, sample: Array | None, needs: Needs
    ) -> Stencils:
        """They cover the residual and the noise of a sample, by default the centre's, as far as
        those matter to these needs. `steps` are rows to begin with."""

    @abstractmethod
    def solving(self, differencer: Differencer, known: Stencils | None, target: Array) -> Stencils:
        """Stencils with which J x = target can be solved. Those that are known may do."""

    @abstractmethod
    def resized(
        self, lengths: Array, axes: Array | None, factors: Array, longest: Array, noise: Array
    ) -> Resized:
        """`factors` has one for each stencil, and `noise` is the root's, in their steps."""

    @abstractmethod
    def leading_steps(
        self, differencer: Differencer, known: Linearisation, part: slice, count: int
    ) -> Array:
        """With noise: steps that span so many leading modes, in that part of the unknowns.
        `known` is the solver's Jacobian in all of them."""

    @abstractmethod
    def leading_basis(self, products: Products, count: int) -> Array:
        """Without noise: orthonormal rows that span so many leading modes."""

    @abstractmethod
    def find_slow_modes(self, products: Products, older: Linearisation) -> bool:
        """Without noise: add products until they include every slow mode. False if that fails."""


class FullSpace(Space):
    """Every direction. The stencils' steps are the axes of an ellipsoid."""

    complete, sample_groups, stencil_groups = True, 64, 64

    def shared(self, lengths: Array) -> Array:
        return lengths

    def stencils(
        self, differencer: Differencer, steps: Array | None, sample: Array | None, needs: Needs
    ) -> Stencils:
        return differencer(np.diag(differencer.units) if steps is None else steps)

    def solving(self, differencer: Differencer, known: Stencils | None, target: Array) -> Stencils:
        return known or differencer(np.diag(differencer.units))

    def resized(
        self, lengths: Array, axes: Array | None, factors: Array, longest: Array, noise: Array
    ) -> Resized:
        """The ellipsoid is stretched, and its axes are then turned to those of the root's noise:
        along these the error is largest, and slow modes part from fast ones."""
        old = np.diag(lengths) if axes is None else axes
        factors = np.minimum(factors, 1 / np.abs(old / longest).max(axis=1))
        new: Array = np.dot(self._turn(noise / factors), old * factors[:, None])
        new = new / np.maximum(np.abs(new / longest).max(axis=1, keepdims=True), 1)
        return Resized(np.linalg.norm(new, axis=0), new, factors)

    def _turn(self, noise: Array) -> Array:
        return np.asarray(np.linalg.eigh(noise.T @ noise)[1].T[::-1])

    def leading_steps(
        self, differencer: Differencer, known: Linearisation, part: slice, count: int
    ) -> Array:
        """The cut through the ellipsoid at which the other unknowns are fixed."""
        return np.asarray(mixes_within(known.moves, part) @ known.moves[:, part])

    def leading_basis(self, products: Products, count: int) -> Array:
        return np.eye(products.size)

    def find_slow_modes(self, products: Products, older: Linearisation) -> bool:
        products.complete()
        return True


class BlockSpace(FullSpace):
    """Every direction, with each step inside one of the problem's `blocks`."""

    def __init__(self, size: int, blocks: list[slice]) -> None:
        super().__init__(size)
        self._blocks = blocks

    def _turn(self, noise: Array) -> Array:
        turn = np.zeros((self.size, self.size))
        for block in self._blocks:
            turn[block, block] = super()._turn(noise[:, block])
        return turn


class KrylovSpace(Space):
    """A block Krylov space, as in the recursive projection method of Shroff and Keller (1993).

    The components are taken to be alike, as a field's are, and so share one length.
    """

    complete, sample_groups = False, 12

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.stencil_groups = int(np.clip(MAX_GROUP_NUMBERS / size, MIN_GROUPS, self.sample_groups))

    def shared(self, lengths: Array) -> Array:
        return np.full(len(lengths), lengths.max())

    def stencils(
        self, differencer: Differencer, steps: Array | None, sample: Array | None, needs: Needs
    ) -> Stencils:
        """The root and its error are J⁻¹ times the residual and its noise, so the space has to
        cover both. It also covers a random probe, which brings out any slow mode that they miss.
        One probe in twelve has too little of a given mode, so each is new, and the slow modes that
        earlier ones found are to be passed in `steps`."""
        residual, *noise = differencer.residuals.residual(
            differencer.centre if sample is None else sample
        )
        probe = np.random.default_rng(differencer.stream).standard_normal(self.size)
        targets = np.vstack([residual, *noise, probe])
        first = (residual if residual.any() else probe)[None] if steps is None else steps
        growing = _GrowingSpace(differencer, differencer(_as_steps(_basis(first), differencer)))
        _cover(growing, targets, needs)
        growing.measure_slowest()
        _cover(growing, targets, needs)
        return growing.stencils

    def solving(self, differencer: Differencer, known: Stencils | None, target: Array) -> Stencils:
        known = known or differencer(_as_steps(target[None], differencer))
        growing = _GrowingSpace(differencer, known)
        while True:
            solution = growing.linear.solve(target)
            left = growing.linear.amplification * np.abs(solution.leftover).max()
            covered = left < MAX_UNCOVERED / 2 * np.abs(solution.shift).max()
            if covered or not growing.extend(solution.leftover[None]):
                return growing.stencils

    def resized(
        self, lengths: Array, axes: Array | None, factors: Array, longest: Array, noise: Array
    ) -> Resized:
        factor = np.minimum(factors.min(), longest.max() / lengths.max())
        return Resized(factor * lengths, None, factor)

    def leading_steps(
        self, differencer: Differencer, known: Linearisation, part: slice, count: int
    ) -> Array:
        """Subspace iteration, from the known modes. Spare dimensions make it converge faster."""
        wanted = min(2 * count + 4, len(differencer.point))
        vectors = known.multipliers()[1][:wanted] @ known.moves[:, part]
        filler = np.random.default_rng(2).standard_normal((wanted - len(vectors), vectors.shape[1]))
        # Of a pair, one gives the real part and the other, with it, the imaginary part.
        steps = np.vstack([vectors.real + vectors.imag, filler])
        for _ in range(2):
            steps = _as_steps(np.linalg.qr(steps.T)[0].T, differencer)
            linear = differencer.linearise(differencer(steps, points=2))
            steps = linear.shifts - linear.responses + 1e-9 * steps
        # Only the leading modes need the stencils that follow, which are the dearer.
        if len(mixes := linear.multipliers()[1]) == len(steps):
            leading = mixes[: count + 2 - count % 2] @ steps
            steps = leading.real + leading.imag
        return _as_steps(np.linalg.qr(steps.T)[0].T, differencer)

    def leading_basis(self, products: Products, count: int) -> Array:
        """By ARPACK, unless so many modes are wanted that all directions cost as little.

        Where many modes are about equally slow, ARPACK is slow too, and may settle on others than
        the leading ones. So once it has taken half of all directions, the rest are measured.
        """
        size = products.size
        if size <= 3 * count:
            return np.eye(size)

        def burst(direction: Array) -> Array:
            response, shift = products(direction)
            return shift - response

        operator = scipy.sparse.linalg.LinearOperator((size, size), burst, dtype=float)
        start = np.random.default_rng(2).standard_normal(size)
        # From SciPy 1.17 on, ARPACK restarts from fresh entropy unless it is given a seed.
        seed = {"rng": 2} if "rng" in inspect.signature(scipy.sparse.linalg.eigs).parameters else {}
        tol = max(products.precision, 1e-7)
        try:
            _, vectors = scipy.sparse.linalg.eigs(
                operator, count + 1, v0=start, tol=tol, maxiter=200, **seed
            )
        except scipy.sparse.linalg.ArpackNoConvergence as error:
            vectors = np.column_stack([error.eigenvectors, products.known().moves[-count:].T])
        if size / 2 < products.count and capacity(size) == size:
            products.complete()
            linear = products.linearisation()
            vectors = (linear.multipliers()[1][: count + 1] @ linear.moves).T
        _, sizes, rows = np.linalg.svd(np.vstack([vectors.real.T, vectors.imag.T]), False)
        return np.asarray(rows[sizes > 1e-6 * sizes[0]])

    def find_slow_modes(self, products: Products, older: Linearisation) -> bool:
        """By solving a system with a random right-hand side. A mode has a share of about 1/√n in
        it, and one mode in forty has less than 3% of that."""
        target = products.reachable(np.random.default_rng(1).standard_normal(self.size))
        return products.span(target, 0.03 * np.linalg.norm(target) / np.sqrt(self.size), older)


def space_for(size: int, max_full_size: int = MAX_FULL_SIZE) -> Space:
    return FullSpace(size) if size <= max_full_size else KrylovSpace(size)


def noisy_space_for(size: int, blocks: list[slice]) -> Space:
    return BlockSpace(size, blocks) if blocks and size <= MAX_BLOCKED_SIZE else space_for(size)


class _GrowingSpace:
    """Stencils, to which scouts are added along new directions.

    A scout's direction is nearly always a fast mode, which J⁻¹ does not amplify. So it has two
    points and a share of the samples. A bound often bends it, so it is not asked about corners.
    """

    def __init__(self, differencer: Differencer, stencils: Stencils) -> None:
        self._differencer, self.stencils = differencer, stencils
        self.linear = differencer.linearise(stencils)
        self._basis, size = _basis(self.linear.moves), len(differencer.point)
        self._most = min(size, int(np.clip(MAX_BASIS_NUMBERS / size, 60, 1000)))
        plan = differencer.plan
        runs = max(round(SCOUT_SHARE * plan.runs), MIN_GROUPS)
        plan = replace(plan, realizations=np.minimum(plan.realizations, runs))
        self._scouting = Differencer(
            differencer.residuals, differencer.point, differencer.units, plan
        )

    def extend(self, directions: Array) -> bool:
        """Add what is new of them; or if nothing is, the next Krylov vector. False if none was."""
        old = len(self._basis)
        if len(directions) and old < self._most:
            self._basis = _basis(directions[: self._most - old], self._basis)
            if len(self._basis) == old:
                self._basis = _basis(self.linear.responses[-1:], self._basis)
        if len(self._basis) == old:
            return False
        new = self._scouting(_as_steps(self._basis[old:], self._scouting), points=2)
        self.stencils = self.stencils.plus(new.as_scouts(self.stencils))
        self.linear = self._differencer.linearise(self.stencils)
        return True

    def measure_slowest(self) -> None:
        """Noise and curvature matter most along the slowest direction, so a whole stencil along it
        replaces one of the others."""
        stencils, slowest = self.stencils, self.linear.slowest()
        count, replaced = len(stencils.moves), np.abs(self.linear.coefficients(slowest)).argmax()
        others = stencils.mixed(np.delete(np.eye(count), replaced, axis=0))
        scouts = stencils.scouts - int(replaced >= count - stencils.scouts)
        step = _as_steps(self.linear.move_for(slowest)[None], self._differencer)
        self.stencils = self._differencer(step).plus(others._replace(scouts=scouts))
        self.linear = self._differencer.linearise(self.stencils)


def _cover(growing: _GrowingSpace, targets: Array, needs: Needs) -> None:
    """The targets are the residual, the rows of its noise, and a probe."""
    while True:
        linear, solution = growing.linear, growing.linear.solve(targets)
        shifts, left = (np.abs(rows).max(axis=1) for rows in (solution.shift, solution.leftover))
        error = float(np.linalg.norm(solution.shift[1:-1], axis=0).max())
        # What is left of the residual may be the rest of a neutral mode.
        if linear.amplification * left[0] > MAX_UNCOVERED * max(shifts[0], error, needs.tol):
            lacking = solution.leftover[:1]
        elif not needs.certificate:
            return
        elif np.linalg.norm(solution.leftover[-1]) > 0.1:
            # Each mode has a share of about 1 in the probe.
            lacking = solution.leftover[-1:]
        elif np.linalg.norm(rest := linear.rest_of_slowest()) > MAX_REST_OF_SLOWEST:
            lacking = rest[None]
        else:
            matters = max(shifts[1:-1].max(), needs.tol / np.sqrt(len(targets) - 2))
            unknown = (linear.leftover_gain(growing.stencils.scouts) - 1) * left[1:-1]
            lacking = solution.leftover[1:-1][unknown > MAX_UNCOVERED_NOISE * matters]
        if not growing.extend(lacking):
            return


def _basis(directions: Array, known: Array | None = None) -> Array:
    """Orthonormal rows: the known ones, and then what is new of each direction."""
    basis = directions[:0] if known is None else known
    for direction in directions:
        rest = direction - (basis @ direction) @ basis
        rest -= (basis @ rest) @ basis
        if (length := np.linalg.norm(rest)) > 1e-3 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / length])
    return basis


def _as_steps(directions: Array, differencer: Differencer) -> Array:
    return directions / np.abs(directions).max(axis=1, keepdims=True) * differencer.units
