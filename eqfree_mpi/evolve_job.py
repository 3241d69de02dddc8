"""A user's own distribution, evolved in time."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from eqfree_mpi.ensemble.agreement import Comm
from eqfree_mpi.ensemble.tally import Tally
from eqfree_mpi.errors import InputError
from eqfree_mpi.files.result import Evolution
from eqfree_mpi.files.stored import Stored
from eqfree_mpi.files.tables import Table
from eqfree_mpi.job import Job, check_goal, run_job
from eqfree_mpi.models import tabulated
from eqfree_mpi.models.evolving import Evolving
from eqfree_mpi.problem import check_choice, check_number, named_table
from eqfree_mpi.protocol import Array
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.evolution import Evolver, Replicas
from eqfree_mpi.solvers.projective import ORDERS
from eqfree_mpi.solvers.solver import Goal

NAMED = ("monodisperse", "exponential")
MOST_TIMES = 50
#: By this τ the mean size has grown by 17 decades.
LONGEST_TIME = 20.0
#: The sizes of the data, within which the density stays in the range of floating point.
SIZE_RANGE = (1e-100, 1e100)
#: The solver shortens this step until its error is within the tolerance.
FIRST_PROJECTIVE_STEP = 0.45
#: A projective run has about this many times the bursts of a plain one.
PROJECTIVE_BURSTS = 15
#: Every burst needs its samples, so an evolution may cost more than a profile.
BUDGET = 5e10


def evolve(
    initial: str | os.PathLike[str],
    times: Iterable[float],
    *,
    rate: float | None = None,
    projective: str | None = None,
    tol: float = 1e-3,
    seed: int = 0,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    max_minutes: float | None = None,
    max_particles: float | None = None,
) -> Evolution:
    """Solve Smoluchowski's equation with the kernel B·(s + s'). Collective over `comm`.

    Args:
        initial: "monodisperse", "exponential" or the path of a table.
        times: Smoluchowski times τ; or, if `rate` is given, physical times t, with τ = B·mass·t.
        rate: B, in the units of the table.
        projective: "euler" or "rk2", for projective steps in place of plain bursts.
        max_particles: give up after this many; by default 5e10 · (1e-3/tol)², and at least 5e10.

    The other arguments, and the exceptions, are those of `self_similar`.
    """
    moments = np.unique([check_number("a time", time, 0, 1e300) for time in times])
    if not 0 < len(moments) <= MOST_TIMES or moments[-1] == 0:
        raise InputError(f"give from 1 to {MOST_TIMES} times, and not only 0")
    if rate is not None:
        rate = check_number("rate", rate, 1e-300, 1e300)
    if projective is not None:
        check_choice("projective", projective, tuple(ORDERS))
    goal = check_goal(tol, max_particles, BUDGET)

    def describe() -> _Evolve:
        return _Evolve(initial, moments, rate, projective or "", goal)

    return run_job(describe, seed, comm, output, overwrite, resume, max_minutes)


def _data(initial: str | os.PathLike[str]) -> tuple[str, Table]:
    if initial == "monodisperse":
        return "monodisperse", Table("atoms", np.zeros(1), np.ones(1))
    if initial == "exponential":
        x = np.linspace(-18, 4.2, 445)
        return "exponential", Table("density", x, np.exp(2 * x - np.exp(x)))
    name, table = named_table(Path(initial), NAMED)
    if table.log_size[0] < np.log(SIZE_RANGE[0]) or table.log_size[-1] > np.log(SIZE_RANGE[1]):
        raise InputError(f"{initial}: sizes must lie between {SIZE_RANGE[0]} and {SIZE_RANGE[1]}")
    return name, table


class _Evolve(Job[Evolving, Replicas, Evolution]):
    result = Evolution

    def __init__(
        self,
        initial: str | os.PathLike[str],
        times: Array,
        rate: float | None,
        projective: str,
        goal: Goal,
    ) -> None:
        name, table = _data(initial)
        self.data = data = tabulated.cells(*table)
        self.mass = float(data.mass.sum())
        self.number = float(np.exp(data.log_number()))
        self.times, self.projective, self.goal = times, projective, goal
        self.tau = times * (1 if rate is None else rate * self.mass)
        totals = f"total number {self.number:.6g} and total mass {self.mass:.6g}"
        if self.tau[-1] > LONGEST_TIME:
            hint = f"; check the units, as the data has {totals}" * (rate is not None)
            raise InputError(
                f"the last time, tau = {self.tau[-1]:.4g}, is beyond {LONGEST_TIME:g}{hint}"
            )
        self.settings = {"command": "evolve", "initial": name, "projective": projective}
        self.settings |= {
            "times": ",".join(repr(float(time)) for time in times),
            "rate": rate or 0.0,
        }
        self.title = f"{name}, with {totals}, until tau = {self.tau[-1]:.4g}"

    def model(self, nodes: Array | None, finished: Stored | None) -> Evolving:
        data = self.data._replace(mass=self.data.mass / self.mass)
        bursts = np.ceil(np.diff(self.tau, prepend=0) / Evolving.longest_burst).sum()
        bursts *= PROJECTIVE_BURSTS if self.projective else 1
        return Evolving(data, self.tau[-1], bursts, self.goal.tol, nodes)

    def begin(self, model: Evolving) -> Replicas:
        step = FIRST_PROJECTIVE_STEP if self.projective else model.longest_burst
        tally = Tally.empty(model.strata, model.width)
        return Replicas(state=model.initial_state(), step=step, tally=tally)

    def stepper(
        self, coarse_map: CoarseMap, model: Evolving, progress: Replicas
    ) -> Callable[[], None]:
        return self._evolver(coarse_map, model, progress).step

    def conclude(
        self, coarse_map: CoarseMap, model: Evolving, progress: Replicas
    ) -> tuple[dict[str, Any], Array, Array]:
        evolver = self._evolver(coarse_map, model, progress)
        estimate = evolver.estimate()
        fields = {
            "time": self.times,
            "tau": self.tau,
            "size": np.exp(model.nodes),
            "mass_cdf": estimate.mean,
            "mass_cdf_error": estimate.standard_error,
            "density": self.mass * np.array([model.density(cdf) for cdf in estimate.mean]),
            "total_number": self.number,
            "total_mass": self.mass,
            "initial_lower": np.exp(self.data.lower),
            "initial_upper": np.exp(self.data.upper),
            "initial_mass": self.data.mass,
            "error_estimate": estimate.bound,
            "attributes": {"longest_step": progress.step},
        }
        state = model.with_burst(progress.finished[-1, 0, -1], model.longest_burst / 10)
        return fields, state, evolver.plan(state).by_stratum.astype(np.float64)

    def _evolver(self, coarse_map: CoarseMap, model: Evolving, progress: Replicas) -> Evolver:
        return Evolver(coarse_map, model, progress, self.goal, self.tau, self.projective)
