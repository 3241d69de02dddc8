"""The leading eigenvalues of the coarse map's Jacobian at a fixed point, matrix-free.

Arnoldi's process finds a subspace that holds the leading modes. The Jacobian is then projected on
it again and again, on independent samples, and the scatter gives the eigenvalues' uncertainty.
"""

import logging

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import OverLimit, SearchMap
from eqfree_mpi.solvers.eigenvalues import Eigenvalues, squared_distances
from eqfree_mpi.solvers.solver import Goal, Solver
from eqfree_mpi.solvers.tuned import probing
from eqfree_mpi.solvers.tuned.progress import SearchProgress
from eqfree_mpi.solvers.verdicts import CONVERGED

log = logging.getLogger(__name__)

#: Independent projections of the Jacobian. Their scatter gives the eigenvalues' errors, which fewer
#: would leave uncertain; each costs four evolver calls for every row of the basis.
PROJECTIONS = 12
#: The subspace has twice as many dimensions as the eigenvalues wanted, and this many more. A state
#: up to three times that size is taken whole, as a subspace can mislead if the Jacobian is far from
#: normal.
SPARE_DIMENSIONS = 16


class Stability:
    """Runs a solver's steps, and once it has converged, those that measure the Jacobian."""

    def __init__(
        self,
        coarse_map: SearchMap,
        progress: SearchProgress,
        goal: Goal,
        count: int,
        solver: Solver,
    ) -> None:
        self._map, self._progress, self._goal, self._solver = coarse_map, progress, goal, solver
        self._tuning = coarse_map.sampler.tuning
        self._step = self._tuning.eigenvalue_step
        size, needed = len(progress.state), 2 * count + SPARE_DIMENSIONS
        self._dimension = needed if size > 3 * needed else size

    def step(self) -> None:
        progress = self._progress
        if not progress.basis.size:
            self._solver.step()
            if progress.verdict == CONVERGED:
                progress.verdict, progress.basis = None, self._first_basis()
            return
        if len(progress.basis) == self._dimension and not progress.projections.size:
            log.info("measuring the Jacobian on %d directions", self._dimension)
        try:
            if len(progress.basis) < self._dimension:
                self._extend_basis()
            else:
                self._project()
        except OverLimit:
            progress.verdict = self._goal.exceeded().prefixed("with the eigenvalues, ")

    def _first_basis(self) -> Array:
        size = len(self._progress.state)
        # A small state needs no subspace. The rotation spreads each probe over all components.
        rows = size if size == self._dimension else 1
        return np.linalg.qr(np.random.default_rng(0).standard_normal((size, rows)))[0].T

    def _extend_basis(self) -> None:
        progress = self._progress
        # With as many samples as all projections, its noise does no more harm than theirs.
        plan, stream = self._plan(PROJECTIONS), progress.evolver_calls
        image = self._products([(progress.basis[-1], self._step)], plan, stream)
        # Householder's QR gives a new direction even if the space is already invariant.
        direction = np.linalg.qr(np.vstack([progress.basis, image]).T)[0][:, -1]
        progress.basis = np.vstack([progress.basis, direction])

    def _project(self) -> None:
        progress = self._progress
        plan, stream = self._plan(1), progress.evolver_calls
        wanted = [(each, step) for step in (self._step, 2 * self._step) for each in progress.basis]
        short, long = np.split(self._products(wanted, plan, stream), 2)
        for row, direction in enumerate(progress.basis):
            if self._inward(_stretched(direction, self._step)).any():
                # Off centre the error is linear in the step, but is extrapolated as quadratic.
                long[row] += 2 * (long[row] - short[row])
        progress.projections = np.array([*progress.projections, [short, long]])
        if len(progress.projections) == PROJECTIONS:
            progress.record("eigenvalues", np.nan)
            progress.verdict = CONVERGED

    def _plan(self, factor: int) -> Plan:
        samples = probing.differencing_samples(
            self._tuning, self._progress, self._tuning.fine_noise
        )
        share = max(2.5e-4 / self._goal.tol, self._tuning.min_eigenvalue_samples / samples.sum())
        return self._map.plan(factor * min(share, 4) * samples, realizations=4)

    def _products(self, wanted: list[tuple[Array, float]], plan: Plan, stream: int) -> Array:
        """The Jacobian times each direction, by a centred difference with its step."""
        ends = []
        for direction, step in wanted:
            centre = self._progress.answer + self._inward(reach := _stretched(direction, step))
            ends += [centre + reach, centre - reach]
        images = self._map.frozen(ends, plan, stream)
        factors = [[np.abs(direction).max() / (2 * step)] for direction, step in wanted]
        return np.multiply(images[::2] - images[1::2], factors)

    def _inward(self, reach: Array) -> Array:
        """The shift that keeps both ends of a difference within the model's bounds, if any does."""

        def clipped(centre: Array) -> Array:
            ends = centre + reach, centre - reach
            return np.array([self._map.sampler.admissible(end) - end for end in ends])

        shift = clipped(self._progress.answer).sum(axis=0)
        return np.asarray(shift * np.allclose(clipped(self._progress.answer + shift), 0))


def _stretched(direction: Array, step: float) -> Array:
    return direction * (step / float(np.abs(direction).max()))


def leading_eigenvalues(progress: SearchProgress, count: int) -> Eigenvalues:
    """The eigenvalues of largest modulus; or none, unless all projections were made.

    Their error combines the sampling error, the truncation error of the differences, and the
    residual that the subspace leaves.
    """
    if len(progress.projections) < PROJECTIONS:
        return Eigenvalues(np.zeros(0, complex), np.zeros(0))
    basis = progress.basis
    short, long = progress.projections.transpose(1, 0, 3, 2)
    samples = (4 * short - long) / 3
    images = samples.mean(axis=0)
    values, vectors = np.linalg.eig(basis @ images)
    leading = np.lexsort((-values.imag, -np.abs(values)))[:count]
    values, vectors = values[leading].astype(complex), vectors[:, leading]

    def variance(other: Array) -> Array:
        return squared_distances(values, np.linalg.eigvals(basis @ other))

    # Each sample's deviation is applied at the size of the mean's own noise. Unlike the small
    # nudges of a jackknife, that also holds for eigenvalues that the noise pushes about together.
    nudges = (samples - images) / np.sqrt(PROJECTIONS - 1)
    noise = np.mean([variance(images + nudge) for nudge in nudges], axis=0)
    residual = np.linalg.norm(images @ vectors - basis.T @ vectors * values, axis=0)
    return Eigenvalues(values, np.sqrt(noise + variance(short.mean(axis=0)) + residual**2))
