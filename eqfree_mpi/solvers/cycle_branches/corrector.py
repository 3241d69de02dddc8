"""From a target to a cycle: the corrector, with a phase condition that moves along the branch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eqfree_mpi.problems.base import Premise, Problem
from eqfree_mpi.problems.shooting import Loop, Shooting
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.points import Point, padded
from eqfree_mpi.solvers.continuation.predictor import Arrival
from eqfree_mpi.solvers.continuation.progress import Target
from eqfree_mpi.solvers.continuation.spectra import SPECTRUM_SHARE, with_drift
from eqfree_mpi.solvers.cycle_branches.progress import (
    LEVEL,
    NODES,
    CycleBranchProgress,
    amplitude,
    outline_of,
)
from eqfree_mpi.solvers.cycles import floquet
from eqfree_mpi.solvers.cycles.outline import measured_outline
from eqfree_mpi.solvers.cycles.relifting import relifting
from eqfree_mpi.solvers.cycles.solver import MIN_EXTENT
from eqfree_mpi.solvers.cycles.waveform import error_axes
from eqfree_mpi.solvers.newton.multipliers import Multipliers
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.reused_stencils import CRITICAL_ERRORS
from eqfree_mpi.solvers.newton.solver import Finder
from eqfree_mpi.solvers.newton.state import NoisyState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

#: The error of the nodes may take this share of the extremes' tolerance. `outline` has the rest.
NODES_SHARE = 0.7
#: A search goes on for the sake of the extremes only up to this effort. More segments are then the
#: cheaper cure.
MAX_EFFORT = 100.0


class CycleCorrector(Corrector):
    """`problem` is that of the steady states, and `constrained` adds any conservation laws to
    another. Each noisy cycle is within the tolerance by itself, as its extremes do not follow a
    fit through the nodes."""

    _progress: CycleBranchProgress

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        problem: Problem,
        progress: CycleBranchProgress,
        tol: float,
        newton_step: NewtonStep,
        count: int,
        constrained: Callable[[Problem], Problem],
    ) -> None:
        super().__init__(coarse_map, problem, progress, tol, newton_step, count)
        self._constrained = constrained

    def begin(self, target: Target) -> Target:
        progress, reference = self._progress, self._shooting(target).reference
        progress.offset = np.pad((reference.starts - reference.anchors).ravel(), (0, 2))
        near = self._nearest(target)
        least = (outline_of(near).gain / NODES_SHARE) ** 2 if near else 1.0
        return super().begin(target._replace(effort=max(target.effort, min(least, MAX_EFFORT), 1)))

    def step(self, target: Target) -> Verdict | None:
        if (verdict := super().step(target)) != CONVERGED:
            return verdict
        progress, finder = self._progress, self.finder(target)
        nodes = self._shooting(target).nodes(finder.root.value)
        # Two states may differ by twice their bounds and still be one steady state.
        tol = min(self._tol, float(np.ptp(nodes, axis=0).max()) / MIN_EXTENT)
        found = progress.outline = measured_outline(finder, self._shooting(target), tol)
        tol = min(self._tol, found.extent / MIN_EXTENT)
        if found.bound <= tol:
            return CONVERGED
        finer = (self._tol * found.gain / max(NODES_SHARE * tol, 1e-300)) ** 2
        effort = max(finer, 2 * target.effort)
        if isinstance(progress.search, NoisyState) and effort <= MAX_EFFORT:
            progress.target, progress.search.root = target._replace(effort=effort), None
            return None
        if found.bound <= self._tol:
            return Status.STEADY.verdict()
        return Status.SENSITIVE.verdict(bound=found.bound)

    def measure(self, target: Target) -> Arrival | Verdict:
        if isinstance(found := super().measure(target), Verdict):
            return found
        return found._replace(point=found.point._replace(outline=self._progress.outline))

    def _problem_at(self, target: Target) -> Problem:
        return self._constrained(self._shooting(target))

    def _first_extent(self, target: Target) -> float:
        return target.extent

    def _shooting(self, target: Target) -> Shooting:
        """Its phase condition keeps the nodes as near to the predicted ones as may be."""
        progress, level = self._progress, float(target.anchor[LEVEL])
        assert progress.first_loop
        _, starts, anchors, flows = progress.first_loop
        offsets, segments = starts - anchors, len(anchors)
        if near := self._nearest(target):
            flows, offsets = outline_of(near).flows, outline_of(near).offsets
            # Healing turns the swing, so that part of an offset goes with the amplitude.
            growth = amplitude(target.anchor, segments) / amplitude(near.position, segments)
            offsets = offsets + (growth - 1) * (offsets - offsets.mean(axis=0))
        anchors = target.anchor[NODES].reshape(segments, -1)
        reference = Loop(float(progress.period_at(level)), anchors + offsets, anchors, flows)
        return Shooting(self._problem.model, reference=reference, level=level)

    def _nearest(self, target: Target) -> Point | None:
        beside = self._progress.points[max(target.slot - 1, 0) : target.slot + 1]
        return min(
            beside, key=lambda p: target.metric.length(p.position - target.anchor), default=None
        )

    def _spectrum(
        self, target: Target, finder: Finder, beside: list[Point], spent: float
    ) -> Multipliers:
        """With noise, the search's own stencils will do where they leave no doubt."""
        shooting, error = self._shooting(target), error_axes(finder)[0][0]
        if not isinstance(finder, NoisyNewton):
            plan = finder.audit_plan(0)
            return padded(floquet.floquet_multipliers(finder, shooting, self._count, error, plan))
        sites = floquet.sites(shooting)
        if finder.space.complete and not (target.audited or target.spectrum_particles):
            rough = floquet.reused_multipliers(finder, shooting, self._count)
            jacobian, certificate = finder.evidence()
            offset = certificate.jacobian_offset @ jacobian.linear.moves
            rough = with_drift(rough, finder.unknowns_at_root(), offset, beside)
            if np.all(np.abs(np.abs(rough.values) - 1) > CRITICAL_ERRORS * rough.errors_of_moduli):
                return padded(rough._replace(particles=sites * finder.state.stencil_particles / 2))
        particles = max(SPECTRUM_SHARE * spent, target.spectrum_particles)
        plan = floquet.noisy_plan(finder, shooting, particles)
        found = floquet.floquet_multipliers(finder, shooting, self._count, error, plan)
        return padded(found._replace(particles=float(sites * plan.cost)))

    def _premises(self, finder: Finder) -> list[Premise]:
        return [relifting(finder, NODES)]
