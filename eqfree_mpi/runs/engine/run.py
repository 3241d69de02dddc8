"""Starting, resuming and saving a job of any kind."""

import importlib
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, cast

import numpy as np

from eqfree_mpi.errors import InputError, Interrupted
from eqfree_mpi.files import atomic, journal, result_file
from eqfree_mpi.files.checkpoint import Checkpoint, Checkpoints
from eqfree_mpi.files.journal import Journal
from eqfree_mpi.files.result_file import Realizations, no_realizations
from eqfree_mpi.model import Model
from eqfree_mpi.models.identity.witnesses import from_columns
from eqfree_mpi.models.user.calls import vector
from eqfree_mpi.models.user.parameter import Varied
from eqfree_mpi.models.user.sampler import ModelSampler, check_definition
from eqfree_mpi.models.user.warden import WARDEN
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.agreement import Comm, errors_shared, on_root
from eqfree_mpi.parallel.batch import Call
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.teams import Teams
from eqfree_mpi.results.named import Named, check_names
from eqfree_mpi.results.stored import R, Stored, shared_by
from eqfree_mpi.runs.engine import formats, keeping, resuming
from eqfree_mpi.runs.engine.job import DirectJob, Job, P, S
from eqfree_mpi.runs.engine.options import FOR_ALL_RUNS, Options
from eqfree_mpi.runs.engine.starting import started
from eqfree_mpi.runs.engine.unfinished import UNFINISHED, Unfinished
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.driver import Driver
from eqfree_mpi.solvers.progress import Progress, snapshot
from eqfree_mpi.solvers.solver import RESERVE, Goal
from eqfree_mpi.solvers.verdicts import CONVERGED

if TYPE_CHECKING:
    from eqfree_mpi.models.identity.recorder import Recorder
    from eqfree_mpi.runs.engine.model_options import ModelOptions
    from eqfree_mpi.runs.engine.witnessing import Witnessing

log = logging.getLogger(__name__)

#: The most particles of a stratum in the last call, whose realizations go into the file.
LAST_CALL = 2.0**17
_COUNTERS = ("evolver_calls", "particles", "simulator_runs", "seconds")


def run(
    describe: Callable[[], Job[S, P, R] | DirectJob[R]], options: Options, petsc: bool = False
) -> R:
    """Collective. `describe` runs on rank 0, where it may read the user's files."""
    with started(options, petsc) as teams:
        with errors_shared(teams.world):
            job = describe() if teams.world.rank == 0 else None
        # A direct job may hold the user's functions, which cannot be sent.
        sent = teams.world.bcast(replace(job, compute=None) if isinstance(job, DirectJob) else job)
        this: _Run[S, P, R] = _Run(job if isinstance(job, DirectJob) else sent, options, teams)
        return _noted(this.kept() or this.saved(this.compute()), options)


def run_with_code(describe: Callable[[], Job[S, P, R]], options: Options) -> R:
    """Collective. The job holds a user's function and cannot be sent, so each rank makes one."""
    with started(options, petsc=False) as teams:
        with errors_shared(teams.world):
            job = describe()
        _check_same_problem(teams.world, job.settings)
        # The function may have loaded another BLAS.
        with stack.one_thread():
            this = _Run(job, options, teams)
            return _noted(this.kept() or this.saved(this.compute()), options)


def run_model(
    model: Model,
    own: "ModelOptions",
    goal: Goal,
    describe: Callable[[ModelSampler], Job[S, P, R]],
    options: Options,
    petsc: bool = False,
    parameter: Varied | None = None,
) -> R:
    """Collective. The job holds the user's code and cannot be sent, so every rank makes its own."""
    # The built-in models start sooner without these.
    from eqfree_mpi.models.identity.recorder import Recorder
    from eqfree_mpi.runs.engine.witnessing import Witnessing

    with started(options, petsc, own.ranks_per_run) as teams, ExitStack() as afterwards:
        comm, recorder = teams.world, None
        with errors_shared(comm):
            check_definition(model)
            afterwards.enter_context(WARDEN.ending_workers())
            if comm.rank == 0:
                output = None if options.output is None else Path(options.output)
                recorder = Recorder(model, own.inputs, output, teams.counts())
                afterwards.enter_context(recorder.recording())
        if parameter:
            afterwards.callback(parameter.restore)
        names = _names(own.names, model, parameter, comm)
        sampler = own.sampler(model, goal, teams, parameter, recorder)
        with errors_shared(comm):
            job = describe(sampler)
            if comm.rank == 0:
                # The solver would load it later, and with it a BLAS that has no limit of threads.
                importlib.import_module("scipy.linalg")
        _check_same_problem(comm, job.settings)
        # The model may have loaded another BLAS.
        with stack.one_thread():
            accepts = FOR_ALL_RUNS.accept_changes or own.accept_changes
            witnessing = Witnessing(sampler, teams, goal.tol, recorder)
            this = _Run(job, options, teams, names, recorder, accepts, witnessing)
            return _noted(this.kept() or this.saved(this.compute()), options)


def _check_same_problem(comm: Comm, settings: dict[str, Any]) -> None:
    """Collective."""
    first = comm.bcast(settings)
    with errors_shared(comm):
        for name in (name for name in first if first[name] != settings[name]):
            raise InputError(
                f"all ranks must pose the same problem, but {name} is {first[name]!r} on rank "
                f"0 and {settings[name]!r} on rank {comm.rank}"
            )


def _noted(result: R, options: Options) -> R:
    """For the exit code of `eqfree run`."""
    if not result.converged:
        FOR_ALL_RUNS.unconverged.add(options.output)
    elif options.output is not None:
        FOR_ALL_RUNS.unconverged.discard(options.output)
    return result


def _names(
    given: Sequence[str] | None, model: Model, parameter: Varied | None, comm: Comm
) -> list[str] | None:
    """Collective. Those of rank 0, checked before the model's trial runs."""
    names = None
    with errors_shared(comm):
        if given is not None:
            start = parameter.start if parameter else vector(model, "initial_state", None)
            names = check_names(given, len(start))
    return cast(list[str] | None, comm.bcast(names))


class _Run(Generic[S, P, R]):
    """Its public methods are collective."""

    def __init__(
        self,
        job: Job[S, P, R] | DirectJob[R],
        options: Options,
        teams: Teams,
        names: list[str] | None = None,
        recorder: "Recorder | None" = None,
        accepts: bool | Sequence[str] = False,
        witnessing: "Witnessing | None" = None,
    ) -> None:
        """For a user's model, rank 0 has a recorder, and all ranks have a `Witnessing`."""
        self._job, self._options, self._names = job, options.imposed(), names
        self._teams, self._comm = teams, teams.world
        self._settings = job.settings | {"tol": job.goal.tol, "seed": int(options.seed)}
        self._identity = resuming.Identity(self._settings, recorder, accepts)
        #: On rank 0: what a checkpoint needs to find its journal.
        self._journal_entry: dict[str, str] = {}
        self._checkpoints = None if options.output is None else Checkpoints(Path(options.output))
        #: On rank 0: whether a file at the output is this run's to replace.
        self._may_replace = options.overwrite
        #: On rank 0: the result so far, once the run has been stopped.
        self._so_far: R | None = None
        self._earlier = on_root(self._comm, self._earlier_work) if self._checkpoints else None
        self._witnessing = witnessing
        if witnessing and self._checkpoints and self._earlier is not None:
            self._repeat_witnesses(witnessing, self._checkpoints, self._earlier)

    def kept(self) -> R | None:
        """The finished result at the output, unless this run can improve on it."""
        if not isinstance(result := self._earlier, Stored):
            return None
        goal, about = self._job.goal, result.attributes
        limits = (("max_particles", goal.max_particles), ("max_runs", goal.max_runs))
        more_room = any(limit > about.get(name, np.inf) for name, limit in limits)
        if goal.tol < about["tol"] or (more_room and not result.converged and self._job.refinable):
            return None
        if self._comm.rank == 0:
            log.info("%s is finished already", self._options.output)
        named = self._named(cast(R, result))
        kept = shared_by(self._comm, named)
        if named is not result and self._checkpoints:
            kept.save(self._checkpoints.output, overwrite=True)
        return kept

    def compute(self) -> R:
        comm, earlier, led, job = self._comm, self._earlier, None, self._job
        if isinstance(job, DirectJob):
            return shared_by(comm, on_root(comm, lambda: self._directly(job)))
        if isinstance(earlier, Checkpoint) and not job.takes_up(earlier.nodes):
            log.info("the checkpoint is of another simulator, so its replicas are made anew")
            earlier = None
        nodes = earlier.nodes if isinstance(earlier, Checkpoint) else None
        with errors_shared(comm):
            sampler = job.sampler(nodes, earlier if isinstance(earlier, Stored) else None)
        memory = None if sampler.built_in else self._journal(earlier)
        ensemble = Ensemble(self._teams, sampler, self._settings["seed"], memory)
        ensemble.observer = self._witnessing
        try:
            with errors_shared(comm):
                if comm.rank == 0:
                    with ensemble.leading():
                        led = self._lead(job, ensemble, sampler, earlier)
                else:
                    ensemble.serve()
        except Interrupted as stop:
            if (best := on_root(comm, partial(self._best_so_far, str(stop)))) is not None:
                stop.result = shared_by(comm, best)
            raise
        finally:
            if memory:
                memory.close()
        result, plan, states = comm.bcast(led)
        if self._witnessing and self._witnessing.check_files(self._identity):
            record = on_root(comm, self._identity.record)
            result = replace(result, attributes=result.attributes | record)
        rows, measures = ensemble.records
        own = Realizations(plan, rows, measures[:, : sampler.width - sampler.notes], comm)
        if states:
            seed = self._settings["seed"]
            own = own._replace(kept=keeping.drawn(comm, sampler, states, job.keep, seed))
        return replace(result, _realizations=own)

    def saved(self, result: R) -> R:
        """The result; or the one that it was to refine, if that is still the better."""
        if self._checkpoints is None:
            return result
        comm, output = self._comm, self._checkpoints.output
        if self._earlier is not None and self._job.refinable:
            better = on_root(comm, lambda: resuming.better_answer(output, self._identity, result))
            result = result if better is None else shared_by(comm, self._named(cast(R, better)))
        place = on_root(comm, lambda: output if self._may_replace else atomic.free_name(output))
        result.save(place, overwrite=True)
        on_root(comm, self._checkpoints.remove)
        if place != output:
            raise InputError(f"{output} was made during this run, so the result is in {place}")
        return result

    def _best_so_far(self, verdict: str) -> R | None:
        """A refinement may not have improved on the finished result yet."""
        best = self._so_far
        if self._earlier is not None and self._checkpoints and self._job.refinable:
            old = resuming.earlier_answer(self._checkpoints.output, self._identity)
            if old and (best is None or old.error_estimate < best.error_estimate):
                attributes = old.attributes | {"tol": self._job.goal.tol}
                best = self._named(cast(R, replace(old, attributes=attributes)))
        if best is None:
            return None
        return replace(best, converged=False, attributes=best.attributes | {"verdict": verdict})

    def _named(self, result: R) -> R:
        """With this run's names, if it has any. They are no setting: a resume may change them."""
        if isinstance(result, Named) and self._names not in (None, result.names):
            return replace(result, names=self._names)
        return result

    def _directly(self, job: DirectJob[R]) -> R:
        def pause() -> None:
            if reason := self._teams.stop.reason():
                stop = Interrupted(
                    f"stopped by {reason}; a sectional run keeps nothing, and starts anew"
                )
                stop._can_resume = False
                raise stop

        assert job.compute
        log.info("%s, to %g, on one rank", job.title, job.goal.tol)
        began, result = time.monotonic(), job.compute(pause)
        about = self._about(result, self._identity.record())
        about |= dict.fromkeys(_COUNTERS, 0) | {"seconds": time.monotonic() - began}
        about |= {"ranks": self._comm.size, "max_particles": np.inf, "max_runs": np.inf}
        return replace(
            result,
            converged=result.attributes["verdict"] == str(CONVERGED),
            attributes=about | result.attributes,
            _realizations=no_realizations(),
        )

    def _about(self, result: R, record: dict[str, str]) -> dict[str, Any]:
        """The settings that are not fields of the result, the record, and libraries' versions."""
        own = {name: value for name, value in self._settings.items() if name not in vars(result)}
        return own | record | stack.versions()

    def _earlier_work(self) -> Checkpoint | Stored | None:
        checkpoints, options = cast(Checkpoints, self._checkpoints), self._options
        earlier = resuming.earlier_work(checkpoints, self._identity, options, self._job.refinable)
        self._may_replace |= checkpoints.output.exists()
        if not options.resume:
            checkpoints.remove()
        return earlier

    def _repeat_witnesses(
        self, witnessing: "Witnessing", checkpoints: Checkpoints, earlier: Checkpoint | Stored
    ) -> None:
        """Collective. Raises InputError if the model no longer behaves as it did."""
        identity, comm = self._identity, self._comm
        if isinstance(earlier, Checkpoint):
            path, stored = checkpoints.latest, earlier.witnesses or {}
        else:
            path, stored = checkpoints.output, earlier._witnesses
        edited = comm.bcast(identity.edited)
        try:
            witnesses = from_columns(stored)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(f"cannot resume from {path}: its witness runs are damaged") from None
        difference = witnessing.take_up(witnesses, edited)
        on_root(comm, lambda: identity.check_witnessed(path, difference))
        witnessing.trusts_journal = not (identity.accepted or edited)

    def _witnessed(self, result: R) -> R:
        if self._witnessing is None:
            return result
        return replace(result, _witnesses=self._witnessing.for_result())

    def _journal(self, earlier: Checkpoint | Stored | None) -> Journal | None:
        if (checkpoints := self._checkpoints) is None:
            return None

        def opened() -> str:
            if not isinstance(earlier, Checkpoint):
                journal.forget(checkpoints.runs)
            else:
                resuming.forget_unverified_runs(checkpoints, self._identity)
                if kept := checkpoints.inherit_journal(earlier):
                    log.info("%d finished runs were kept", kept)
            return resuming.journal_name(earlier, self._settings)

        self._journal_entry = {"journal": (name := on_root(self._comm, opened))}
        return Journal(checkpoints.runs, name, writes=self._teams.members.rank == 0)

    def _lead(
        self, job: Job[S, P, R], ensemble: Ensemble, sampler: S, earlier: Checkpoint | Stored | None
    ) -> tuple[R, Plan, list[keeping.KeptState]]:
        """Rank 0's part: the result, the plan of the last call, and the states to keep."""
        ranks, began = self._comm.size, time.monotonic()
        progress = job.begin(sampler)
        if isinstance(earlier, Checkpoint):
            progress = formats.restored(progress, earlier)
        elif earlier is not None:
            log.info("refining a result whose error is %.1e", earlier.error_estimate)
            progress.history = earlier.history
            for name in (*_COUNTERS, "failed_runs"):
                setattr(progress, name, earlier.attributes.get(name, 0))
        log.info("%s, to %g, on %d rank%s", job.title, job.goal.tol, ranks, "s" * (ranks > 1))

        unfinished, latest = Unfinished(job, ensemble), progress

        def busy() -> float:
            return ensemble.busy_seconds / (self._teams.count * (time.monotonic() - began))

        def so_far(frozen: P, record: dict[str, str]) -> R | None:
            if (answer := unfinished.answer(frozen)) is None:
                return None
            answer = replace(answer, _realizations=no_realizations())
            return self._completed(answer, frozen, busy(), record)

        def save(frozen: Progress) -> None:
            nonlocal latest
            latest, edited = cast(P, frozen), self._identity.edited_files()
            if self._checkpoints:
                result = so_far(latest, record := self._identity.record())
                image = None if result is None else result_file.to_bytes(result._contents())
                settings = self._settings | record | self._journal_entry
                settings |= {"refines": self._identity.refines} if self._identity.refines else {}
                saved = formats.to_checkpoint(settings, sampler.nodes, frozen)
                witnesses = self._witnessing.for_checkpoint() if self._witnessing else None
                self._checkpoints.save(saved._replace(result=image, witnesses=witnesses))
            self._identity.refuse_edited_inputs(edited)

        if self._journal_entry and not isinstance(earlier, Checkpoint):
            # Only a checkpoint says which model the journal's runs are of.
            save(snapshot(progress))
        coarse_map: CoarseMap[S] = CoarseMap(ensemble, progress)
        try:
            Driver(coarse_map, job.solver(coarse_map, progress), save).run()
        except Interrupted:
            # The driver has just saved the start of this step. `progress` is in the midst of it.
            if (best := so_far(latest, self._identity.record())) is not None:
                self._so_far = self._witnessed(best)
            raise
        result = job.result(coarse_map, progress)
        state, samples, control = job.last_call(coarse_map, progress)
        most = min(LAST_CALL, RESERVE / 2 * job.goal.max_particles / sampler.strata)
        plan = coarse_map.plan(np.minimum(samples, most), sampler.recorded)
        ensemble.record(Call(state, plan, progress.evolver_calls, control))
        progress.count(plan)
        if self._identity.edited_files():
            # The checkpoint has to say so.
            save(latest)
        result = self._completed(result, progress, busy(), self._identity.record())
        kept = job.kept_states(coarse_map, progress) if job.keep else []
        return self._witnessed(result), plan, kept

    def _completed(self, answer: R, progress: Progress, busy: float, record: dict[str, str]) -> R:
        """A job's answer with its names, verdict, history, settings and cost."""
        about = self._about(answer, record)
        about |= {name: getattr(progress, name) for name in _COUNTERS}
        assert isinstance(self._job, Job)
        trouble = self._job.trouble_with(answer) if progress.verdict == CONVERGED else ""
        about |= {
            "verdict": trouble or str(progress.verdict or UNFINISHED),
            "ranks": self._comm.size,
            "busy": busy,
            "max_particles": self._job.goal.max_particles,
            "max_runs": self._job.goal.max_runs,
        }
        return replace(
            self._named(answer),
            converged=progress.verdict == CONVERGED and not trouble,
            history=progress.history,
            attributes=about | answer.attributes,
        )
