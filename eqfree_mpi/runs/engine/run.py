"""Starting, resuming and saving a job of any kind."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Generic, cast

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.files.checkpoint import Checkpoint, Checkpoints
from eqfree_mpi.files.result_file import Realizations
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.agreement import Comm, errors_shared, on_root
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.stopping import StopRequest
from eqfree_mpi.results.stored import R, Stored, shared_by
from eqfree_mpi.runs.engine import formats, resuming
from eqfree_mpi.runs.engine.job import Job, P, S
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.driver import Driver
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.solver import CONVERGED, RESERVE

log = logging.getLogger(__name__)

#: The most particles of a stratum in the last call, whose realizations go into the file.
LAST_CALL = 2.0**17
_COUNTERS = ("evolver_calls", "particles", "simulator_runs", "seconds")


def run(describe: Callable[[], Job[S, P, R]], options: Options, everywhere: bool = False) -> R:
    """Collective. `describe` runs on rank 0, where it may read the user's files; or, if the job
    holds the user's code and cannot be sent, everywhere."""
    stack.mpi()
    comm = stack.world() if options.comm is None else options.comm
    stop = StopRequest(options.max_minutes)
    with stop.listening(options.output is not None), stack.one_thread():
        with errors_shared(comm):
            stack.h5py()
        job = _on_every_rank(comm, describe) if everywhere else on_root(comm, describe)
        this = _Run(job, options, comm, stop)
        # Describing the job may have loaded PETSc, and with it another BLAS.
        with stack.one_thread():
            earlier = this.earlier_work()
            if isinstance(earlier, Stored) and not this.can_improve(earlier):
                if comm.rank == 0:
                    log.info("%s is finished already", options.output)
                return shared_by(comm, cast(R, earlier))
            return this.saved(this.compute(earlier), earlier)


def _on_every_rank(comm: Comm, describe: Callable[[], Job[S, P, R]]) -> Job[S, P, R]:
    with errors_shared(comm):
        job = describe()
    first = comm.bcast(job.settings)
    with errors_shared(comm):
        for name in (name for name in first if first[name] != job.settings[name]):
            raise InputError(
                f"all ranks must pose the same problem, but {name} is {first[name]!r} on rank 0 "
                f"and {job.settings[name]!r} on rank {comm.rank}"
            )
    return job


class _Run(Generic[S, P, R]):
    """Its public methods are collective."""

    def __init__(self, job: Job[S, P, R], options: Options, comm: Comm, stop: StopRequest) -> None:
        self._job, self._options, self._comm, self._stop = job, options, comm, stop
        self._settings = job.settings | {"tol": job.goal.tol, "seed": int(options.seed)}
        self._checkpoints = None if options.output is None else Checkpoints(Path(options.output))

    def earlier_work(self) -> Checkpoint | Stored | None:
        if (checkpoints := self._checkpoints) is None:
            return None
        asked = self._settings, self._options, self._job.refinable
        earlier = on_root(self._comm, lambda: resuming.earlier_work(checkpoints, *asked))
        if earlier is None:
            on_root(self._comm, checkpoints.remove)
        return earlier

    def can_improve(self, result: Stored) -> bool:
        if (goal := self._job.goal).tol < result.attributes["tol"]:
            return True
        limits = (("max_particles", goal.max_particles), ("max_runs", goal.max_runs))
        more_room = any(limit > result.attributes.get(name, np.inf) for name, limit in limits)
        return more_room and not result.converged and self._job.refinable

    def compute(self, earlier: Checkpoint | Stored | None) -> R:
        comm, led = self._comm, None
        nodes = earlier.nodes if isinstance(earlier, Checkpoint) else None
        with errors_shared(comm):
            sampler = self._job.sampler(nodes, earlier if isinstance(earlier, Stored) else None)
        ensemble = Ensemble(comm, sampler, self._settings["seed"], self._stop)
        with errors_shared(comm):
            if comm.rank == 0:
                with ensemble.leading():
                    led = self._lead(ensemble, sampler, earlier)
            else:
                ensemble.serve()
        result, plan = comm.bcast(led)
        own = ensemble.records
        return replace(result, _realizations=Realizations(plan, own.rows, own.measures, comm))

    def saved(self, result: R, earlier: Checkpoint | Stored | None) -> R:
        """The result; or the one that it was to refine, if that is still the better."""
        if self._checkpoints is None:
            return result
        comm, output = self._comm, self._checkpoints.output
        if earlier is not None and self._job.refinable:
            better = on_root(comm, lambda: resuming.better_answer(output, self._settings, result))
            result = result if better is None else shared_by(comm, cast(R, better))
        result.save(output, overwrite=True)
        on_root(comm, self._checkpoints.remove)
        return result

    def _lead(
        self, ensemble: Ensemble, sampler: S, earlier: Checkpoint | Stored | None
    ) -> tuple[R, Plan]:
        """Rank 0's part: the result, and the plan of the last call."""
        job, ranks = self._job, self._comm.size
        progress = job.begin(sampler)
        if isinstance(earlier, Checkpoint):
            progress = formats.restored(progress, earlier)
        elif earlier is not None:
            log.info("refining a result whose error is %.1e", earlier.error_estimate)
            progress.history = earlier.history
            for name in _COUNTERS:
                setattr(progress, name, earlier.attributes.get(name, 0))
        log.info("%s, to %g, on %d rank%s", job.title, job.goal.tol, ranks, "s" * (ranks > 1))

        def save(snapshot: Progress) -> None:
            if self._checkpoints:
                self._checkpoints.save(
                    formats.to_checkpoint(self._settings, sampler.nodes, snapshot)
                )

        coarse_map: CoarseMap[S] = CoarseMap(ensemble, progress)
        Driver(coarse_map, job.solver(coarse_map, progress), save).run()
        result = job.result(coarse_map, progress)
        state, samples = job.last_call(coarse_map, progress)
        most = min(LAST_CALL, RESERVE / 2 * job.goal.max_particles / sampler.strata)
        plan = coarse_map.plan(np.minimum(samples, most), sampler.recorded)
        ensemble.record(state, plan, progress.evolver_calls)
        progress.count(plan)

        about = {name: value for name, value in self._settings.items() if name not in vars(result)}
        about |= {name: getattr(progress, name) for name in ("verdict", *_COUNTERS)}
        about |= {
            "ranks": ranks,
            "max_particles": job.goal.max_particles,
            "max_runs": job.goal.max_runs,
        }
        about |= stack.versions()
        about |= result.attributes
        converged = progress.verdict == CONVERGED
        return replace(
            result, converged=converged, history=progress.history, attributes=about
        ), plan
