"""The main job: a model, an ensemble, a solver and the files, put together."""

import dataclasses
import logging
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eqfree_mpi import stack
from eqfree_mpi.ensemble.agreement import Comm, on_all, on_root
from eqfree_mpi.ensemble.ensemble import Ensemble
from eqfree_mpi.ensemble.stopping import StopRequest
from eqfree_mpi.errors import InputError
from eqfree_mpi.files.checkpoint import Checkpoints, Saved
from eqfree_mpi.files.result import Realizations, Result, shared_by
from eqfree_mpi.models import tabulated
from eqfree_mpi.models.burgers_levy import BandedModel
from eqfree_mpi.models.published import PublishedModel
from eqfree_mpi.problem import (
    LARGEST_TOL,
    METHODS,
    SMALLEST_TOL,
    BurgersLevy,
    Start,
    check_choice,
    check_number,
    check_seed,
)
from eqfree_mpi.protocol import Plan
from eqfree_mpi.resuming import earlier_work
from eqfree_mpi.solvers.accuracy import Accuracy
from eqfree_mpi.solvers.coarse_map import CoarseMap, plan_for
from eqfree_mpi.solvers.driver import Driver
from eqfree_mpi.solvers.newton import Newton
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.renormalization import Renormalization
from eqfree_mpi.solvers.scheduled import Scheduled
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import CONVERGED, Goal, Solver

log = logging.getLogger(__name__)

Profile = BandedModel | PublishedModel

#: The default limit of particles at tol = 1e-3. It grows as tol⁻², like the work.
BUDGET = 1e10
#: The most particles of a stratum in the last call, whose realizations go into the file.
LAST_CALL = 2.0**17


def self_similar(
    problem: BurgersLevy,
    *,
    method: str = "newton",
    tol: float = 1e-3,
    seed: int = 0,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    max_minutes: float | None = None,
    max_particles: float | None = None,
    petsc_options: str | Sequence[str] = (),
) -> Result:
    """Find the self-similar profile, as a fixed point of the coarse map. Collective over `comm`.

    Args:
        problem: the exponent, the guess and the scheme.
        method: "newton" or "renormalize".
        tol: the largest error of the mass distribution that is acceptable.
        seed: one seed gives the same bits on any number of ranks.
        comm: an mpi4py communicator; COMM_WORLD by default.
        output: the HDF5 file to write. With it, the run keeps checkpoints beside that file, and
            stops cleanly on USR1, TERM and INT.
        overwrite: replace that file and its checkpoints.
        resume: go on from the checkpoint, or refine the finished result to a tighter `tol`.
        max_minutes: stop after this long.
        max_particles: give up before this many; by default 1e10 · (1e-3/tol)², and at least 1e10.
        petsc_options: options for SNES and KSP, such as "-ksp_monitor -ksp_rtol 0.1".

    Returns:
        The result, on every rank. If it did not reach `tol`, its `converged` is false.

    Raises:
        InputError, RunError or Interrupted, on every rank.
    """
    comm = stack.world() if comm is None else comm
    stack.mpi()
    words = shlex.split(petsc_options) if isinstance(petsc_options, str) else list(petsc_options)
    goal = _check(problem, method, tol, seed, words, max_minutes, max_particles)
    if output is None and resume:
        raise InputError("resume needs an output, beside which the checkpoints lie")
    stop = StopRequest(max_minutes)
    with stop.listening(output is not None):
        start = on_root(comm, lambda: Start.of(problem))
        settings = {"rho": start.rho, "scheme": problem.scheme, "initial": start.name}
        settings |= {"method": method, "tol": goal.tol, "seed": int(seed)}
        settings |= {"petsc_options": shlex.join(words)}
        run = _Run(comm, start, settings, goal, stop)
        on_all(comm, run.load_libraries)
        return run.solve(None) if output is None else run.into(Path(output), resume, overwrite)


def _check(
    problem: BurgersLevy,
    method: str,
    tol: float,
    seed: int,
    petsc_options: list[str],
    max_minutes: float | None,
    max_particles: float | None,
) -> Goal:
    if not isinstance(problem, BurgersLevy):
        raise InputError(f"the problem must be a BurgersLevy, not {problem!r}")
    check_choice("method", method, METHODS)
    tol = check_number("tol", tol, SMALLEST_TOL, LARGEST_TOL)
    check_seed(seed)
    if petsc_options and method != "newton":
        raise InputError(f"the PETSc option {petsc_options[0]} applies to the method newton only")
    if max_minutes is not None:
        check_number("max_minutes", max_minutes, 1e-6, np.inf)
    if max_particles is None:
        return Goal(tol, BUDGET * max(1e-3 / tol, 1) ** 2)
    return Goal(tol, check_number("max_particles", max_particles, 1e7, np.inf))


@dataclasses.dataclass
class _Run:
    """One call of `self_similar`. Its public methods are collective."""

    comm: Comm
    start: Start
    settings: dict[str, Any]
    goal: Goal
    stop: StopRequest
    checkpoints: Checkpoints | None = None
    newton_step: NewtonStep | None = None

    def load_libraries(self) -> None:
        stack.h5py()
        if self.settings["method"] == "newton" and self.comm.rank == 0:
            self.newton_step = NewtonStep(shlex.split(self.settings["petsc_options"]))

    def into(self, output: Path, resume: bool, overwrite: bool) -> Result:
        self.checkpoints = checkpoints = Checkpoints(output)
        earlier = on_root(
            self.comm, lambda: earlier_work(checkpoints, output, self.settings, resume, overwrite)
        )
        if isinstance(earlier, Result) and not self._can_improve(earlier):
            self._say("%s is finished already", output)
            return shared_by(self.comm, earlier)
        if earlier is None:
            on_root(self.comm, checkpoints.remove)
        result = self.solve(earlier)
        result.save(output, overwrite=True)
        on_root(self.comm, checkpoints.remove)
        return result

    def solve(self, earlier: Saved | Result | None) -> Result:
        model = on_all(self.comm, lambda: self._model(earlier))
        ensemble = Ensemble(self.comm, model, self.settings["seed"], self.stop)
        fields, plan = ensemble.lead(lambda: self._lead(ensemble, model, earlier))
        records = ensemble.records
        last_call = Realizations(plan, records.rows, records.measures, self.comm)
        return Result(**fields, _realizations=last_call)

    def _can_improve(self, result: Result) -> bool:
        if self.goal.tol < result.attributes["tol"]:
            return True
        more_room = self.goal.max_particles > result.attributes["max_particles"]
        return not result.converged and more_room and self.settings["scheme"] == "banded"

    def _model(self, earlier: Saved | Result | None) -> Profile:
        rho, guess = self.start.rho, self.start.guess()
        if self.settings["scheme"] == "published":
            return PublishedModel(rho, guess)
        if isinstance(earlier, Result):
            guess = tabulated.distribution("cdf", np.log(earlier.size), earlier.mass_cdf, rho)
        nodes = earlier.nodes if isinstance(earlier, Saved) else None
        return BandedModel(rho, self.goal.tol, guess, nodes)

    def _lead(
        self, ensemble: Ensemble, model: Profile, earlier: Saved | Result | None
    ) -> tuple[dict[str, Any], Plan]:
        """Rank 0's part: solve, and make a last, small call at the answer for the record."""
        progress = earlier.progress if isinstance(earlier, Saved) else Progress.start(model)
        if isinstance(earlier, Result):
            self._say("refining a result whose error is %.1e", earlier.error_estimate)
            progress.history = earlier.history
            for name in ("evolver_calls", "particles", "seconds"):
                setattr(progress, name, earlier.attributes[name])
        self._say(
            "rho = %g, %s scheme, by %s from %s, to %g, on %d rank%s",
            *(self.settings[name] for name in ("rho", "scheme", "method", "initial", "tol")),
            self.comm.size,
            "s" * (self.comm.size > 1),
        )

        def save(snapshot: Progress) -> None:
            if self.checkpoints:
                self.checkpoints.save(Saved(self.settings, model.nodes, snapshot))

        Driver(self._solver(CoarseMap(ensemble, progress), model), save).run()
        answer = progress.answer if progress.answer.size else progress.state
        plan = plan_for(np.minimum(progress.samples, LAST_CALL))
        ensemble.record(answer, plan, progress.evolver_calls)
        progress.evolver_calls += 1
        progress.particles += plan.cost

        known = progress.covariance.size > 0
        covariance = progress.covariance if known else np.full((len(answer),) * 2, np.nan)
        beta = float(np.exp(answer[-1]))
        attributes = self.settings | stack.versions()
        attributes |= {
            name: getattr(progress, name)
            for name in ("verdict", "evolver_calls", "particles", "seconds")
        }
        attributes |= {"ranks": self.comm.size, "max_particles": self.goal.max_particles}
        attributes |= {"rho_uncertainty": self.start.rho_uncertainty}
        return {
            "size": np.exp(model.log_size),
            "mass_cdf": model.observe(answer),
            "mass_cdf_error": Accuracy(model, answer).standard_error(covariance),
            "density": model.density(answer),
            "rho": attributes.pop("rho"),
            "beta": beta,
            "beta_error": beta * float(np.sqrt(covariance[-1, -1])),
            "error_estimate": progress.error_estimate,
            "converged": progress.verdict == CONVERGED,
            "history": progress.history,
            "attributes": attributes,
        }, plan

    def _solver(self, coarse_map: CoarseMap, model: Profile) -> Solver:
        if isinstance(model, PublishedModel):
            return Scheduled(coarse_map, self.goal, model.schedule, self.newton_step)
        if self.newton_step is None:
            return Renormalization(coarse_map, self.goal)
        return Newton(coarse_map, self.goal, self.newton_step)

    def _say(self, message: str, *arguments: object) -> None:
        if self.comm.rank == 0:
            log.info(message, *arguments)
