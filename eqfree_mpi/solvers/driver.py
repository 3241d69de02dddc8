"""Runs any solver to its end, with progress in the log and checkpoints on the way."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from eqfree_mpi.errors import Interrupted
from eqfree_mpi.sampler import Sampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.progress import Progress, snapshot
from eqfree_mpi.solvers.solver import Solver

log = logging.getLogger(__name__)

#: Writing checkpoints takes at most this share of the time, however slow the file system is.
MAX_CHECKPOINT_SHARE = 0.02
#: Checkpoints thin out as a run ages, so that a kill loses up to this share of the time so far.
#: A smaller share would write files that a short run never needs.
MAX_LOSS_SHARE = 0.05
#: The cap on that loss in a long run, unless MAX_CHECKPOINT_SHARE asks for a longer interval.
MAX_LOSS_SECONDS = 60.0


class Driver:
    """Runs on rank 0. A checkpoint is the progress at the start of the present step, with the
    sums of that step's batches so far. The step is a function of these, so a resumed run
    repeats it to the bit.
    """

    def __init__(
        self, coarse_map: CoarseMap[Sampler[Any]], solver: Solver, save: Callable[[Progress], None]
    ) -> None:
        self._map, self._solver = coarse_map, solver
        self._save = save
        self._began = time.monotonic()
        self._earlier = coarse_map.progress.seconds
        self._due = self._began
        self._snapshot = snapshot(coarse_map.progress)

    def run(self) -> None:
        progress = self._map.progress
        self._map.ensemble.on_round = self._after_round
        try:
            while not progress.verdict:
                self._map.ensemble.step = progress.evolver_calls
                self._solver.step()
                self._map.first_step, progress.tallies = False, {}
                seen = len(self._snapshot.history)
                for number, step in enumerate(progress.history[seen:], seen + 1):
                    log.info(_describe(number, *step), extra={"step": step})
                self._snapshot = snapshot(progress)
        except Interrupted:
            self._checkpoint()
            raise
        progress.seconds = self._seconds()

    def _after_round(self, done: float) -> None:
        log.debug("a batch is %.0f%% done", 100 * done, extra={"call_done": done})
        if time.monotonic() >= self._due:
            self._checkpoint()

    def _checkpoint(self) -> None:
        before = time.monotonic()
        self._snapshot.seconds = self._seconds()
        self._save(self._snapshot)
        now = time.monotonic()
        affordable_loss = min(MAX_LOSS_SHARE * (now - self._began), MAX_LOSS_SECONDS)
        self._due = now + max((now - before) / MAX_CHECKPOINT_SHARE, affordable_loss)

    def _seconds(self) -> float:
        return self._earlier + time.monotonic() - self._began


def _describe(
    number: int, kind: str, calls: int, particles: int, residual: float, error: float, krylov: int
) -> str:
    line = f"{number:4d} {kind:<13}{calls:5d} calls  {particles:.1e} particles"
    line += "" if np.isnan(residual) else f"  residual {residual:.1e}"
    line += "" if np.isnan(error) else f"  error {error:.1e}"
    return line + (f"  ({krylov} Krylov)" if krylov else "")
