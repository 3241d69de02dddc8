"""The result of a run that has not ended, for its checkpoints and for `Interrupted`. For rank 0."""

import logging
from typing import Generic

import numpy as np

from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.results.stored import R
from eqfree_mpi.runs.engine.job import Job, P, S
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.progress import snapshot

log = logging.getLogger(__name__)

#: The verdict of the result in a checkpoint, which cannot know what became of its run.
UNFINISHED = "the run was stopped, or is still going"


class Unfinished(Generic[S, P, R]):
    """Gives a job's answer from a snapshot of its progress, and leaves the run as it is."""

    def __init__(self, job: Job[S, P, R], ensemble: Ensemble) -> None:
        self._job, self._ensemble = job, ensemble
        #: The latest progress, and its answer. A long step saves the same progress many times.
        self._progress: P | None = None
        self._answer: R | None = None

    def answer(self, progress: P) -> R | None:
        if progress is not self._progress:
            self._progress, self._answer = progress, self._built(snapshot(progress))
        return self._answer

    def _built(self, progress: P) -> R | None:
        try:
            with np.errstate(all="ignore"):
                return self._job.result_so_far(CoarseMap(self._ensemble, progress), progress)
        except Exception as error:
            # The run and its checkpoint matter more than a view of them.
            log.info("the run so far gives no result: %r", error)
            return None
