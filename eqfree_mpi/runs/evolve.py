"""`evolve`: a user's own distribution, evolved in time."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from eqfree_mpi.errors import InputError, check_number
from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers.banded_evolution import BandedEvolution
from eqfree_mpi.models.coagulation.direct_evolution import Clock, DirectEvolution
from eqfree_mpi.models.coagulation.kernels import Function, Kernel
from eqfree_mpi.results.distributions import Evolution
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run
from eqfree_mpi.runs.engine.stepping_job import SteppingJob, check_stepping
from eqfree_mpi.runs.inputs import named_data, named_kernel
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.stepping.estimates import Estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: By this time on its clock, the number of particles has fallen by 9 decades.
LONGEST_TIME = 20.0
#: Every burst needs its samples, so an evolution may cost more than a profile.
BUDGET = 5e10
#: A particle of the direct simulation costs some twenty times as much.
DIRECT_BUDGET = 5e9
#: One replica needs no more, for a quick look.
LEAST_BUDGET = 1e6


@verb
def evolve(
    initial: str | os.PathLike[str],
    times: Iterable[float],
    *,
    kernel: str | Function = "additive",
    rate: float | None = None,
    projective: str | None = None,
    tol: float = 1e-3,
    **keywords: "Unpack[Keywords]",
) -> Evolution:
    """Solve Smoluchowski's equation with the kernel B·K(s, s').

    Args:
        initial: "monodisperse", "exponential" or the path of a table.
        times: Smoluchowski times τ; or, if `rate` is given, physical times t, with
            τ = B · number · (mean size)^λ · t for the data, where λ is the homogeneity of K.
        kernel: "additive", s + s', which runs on Burgers' shocks. Or, by direct simulation,
            "constant", "brownian", "free-molecular" or a function of two arrays of sizes.
        rate: B, in the units of the table.
        projective: "euler" or "rk2". It falls back to plain bursts, which are cheaper here.
        tol: the largest error of the mass distribution that is acceptable.
    """
    options = Options(**keywords)
    moments, method = check_stepping(times, projective)
    if rate is not None:
        rate = check_number("rate", rate, 1e-300, 1e300)
    budget = BUDGET if kernel == "additive" else DIRECT_BUDGET
    goal = options.goal(tol, budget, LEAST_BUDGET)

    def describe() -> _Evolve:
        return _Evolve(initial, kernel, moments, rate, method, goal)

    return run(describe, options)


class _Evolve(SteppingJob[BandedEvolution | DirectEvolution, Evolution]):
    longest_burst = BandedEvolution.longest_burst
    #: None for the additive kernel, which needs no table.
    kernel: Kernel | None

    def __init__(
        self,
        initial: str | os.PathLike[str],
        kernel: str | Function,
        times: Array,
        rate: float | None,
        projective: str,
        goal: Goal,
    ) -> None:
        super().__init__("evolve", times, projective, goal)
        name, self.data = named_data(initial)
        kernel_name, self.kernel = (
            ("additive", None) if kernel == "additive" else named_kernel(kernel, self.data)
        )
        self.mass = float(self.data.mass.sum())
        self.number = float(np.exp(self.data.log_number()))
        power = self.kernel.homogeneity if self.kernel else 1
        self.tau = times * (
            1 if rate is None else rate * self.mass**power * self.number ** (1 - power)
        )
        clock = Clock(self.kernel, self.data) if self.kernel else None
        self.clock = clock.at(self.tau) if clock else self.tau
        totals = f"total number {self.number:.6g} and total mass {self.mass:.6g}"
        if not self.clock[-1] <= LONGEST_TIME:
            longest = clock.tau(LONGEST_TIME) if clock else LONGEST_TIME
            hint = f"; check the units, as the data has {totals}" * (rate is not None)
            raise InputError(
                f"the last time, tau = {self.tau[-1]:.4g}, is beyond {longest:.3g}{hint}"
            )
        self.settings |= {"initial": name, "kernel": kernel_name, "rate": rate or 0.0}
        self.title = f"{name}, with {totals}, {kernel_name} kernel, until tau = {self.tau[-1]:.4g}"
        if self.kernel and isinstance(sampler := self.sampler(None, None), DirectEvolution):
            sampler.check_breadth(goal.tol)

    def sampler(
        self, nodes: Array | None, finished: Stored | None
    ) -> BandedEvolution | DirectEvolution:
        data = self.data._replace(mass=self.data.mass / self.mass)
        bursts = np.ceil(np.diff(self.clock, prepend=0) / BandedEvolution.longest_burst).sum()
        banded = BandedEvolution(data, self.clock[-1], bursts, self.goal.tol, nodes)
        return DirectEvolution(self.kernel, data, banded) if self.kernel else banded

    def answer(self, sampler: BandedEvolution | DirectEvolution, estimate: Estimate) -> Evolution:
        return Evolution(
            time=self.times,
            tau=self.tau,
            size=np.exp(sampler.nodes),
            mass_cdf=estimate.mean,
            mass_cdf_error=estimate.standard_error,
            density=self.mass * np.array([sampler.density(cdf) for cdf in estimate.mean]),
            error_estimate=estimate.bound,
            total_number=self.number,
            total_mass=self.mass,
            initial_lower=np.exp(self.data.lower),
            initial_upper=np.exp(self.data.upper),
            initial_mass=self.data.mass,
        )
