"""`self_similar`, the main job. Its three steps are in models/burgers/bands.py."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array, Model
from eqfree_mpi.models.burgers.banded_profile import BandedProfile
from eqfree_mpi.models.burgers.published import PublishedProfile
from eqfree_mpi.models.coagulation.kernels import Kernel
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.self_preserving import (
    SelfPreservingProfile,
    check_self_preserving,
)
from eqfree_mpi.models.distributions import tabulated
from eqfree_mpi.results.distributions import Result
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.fixed_point_job import FixedPointJob
from eqfree_mpi.runs.engine.options import Keywords, Options, verb
from eqfree_mpi.runs.engine.run import run
from eqfree_mpi.runs.engine.strategy import Strategy, check_strategy
from eqfree_mpi.runs.inputs import kernel_name, named_data
from eqfree_mpi.runs.problems import BurgersLevy, Coagulation, Start
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.fixed_point.tuned.accuracy import Accuracy
from eqfree_mpi.solvers.fixed_point.tuned.progress import SearchProgress
from eqfree_mpi.solvers.fixed_point.tuned.scheduled import Scheduled
from eqfree_mpi.solvers.solver import Goal, Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack

Profile = BandedProfile | PublishedProfile


@verb
def self_similar(
    problem: BurgersLevy | Coagulation,
    *,
    method: str = "newton",
    eigenvalues: int = 0,
    tol: float = 1e-3,
    petsc_options: str | Sequence[str] = (),
    **keywords: "Unpack[Keywords]",
) -> Result:
    """Find the self-similar profile, as a fixed point of the coarse map.

    Args:
        problem: the tail exponent or the kernel, and the guess.
        method: "newton" or "renormalize".
        eigenvalues: how many leading eigenvalues of the coarse map to measure at the profile.
        tol: the largest error of the mass distribution that is acceptable.
        petsc_options: options for SNES and KSP, such as "-ksp_monitor -ksp_rtol 0.1".
    """
    if not isinstance(problem, BurgersLevy | Coagulation):
        raise InputError(
            f"the problem must be a BurgersLevy or a Coagulation, not {problem!r}"
            + "; a Model goes to fixed_point" * isinstance(problem, Model)
        )
    options = Options(**keywords)
    strategy, goal = check_strategy(method, petsc_options, eigenvalues), options.goal(tol)

    def describe() -> FixedPointJob[Any, Result]:
        if isinstance(problem, Coagulation):
            return _Preserve(problem, strategy, goal)
        return _Solve(Start.of(problem), problem.scheme, strategy, goal)

    return run(describe, options, petsc=method == "newton")


def _profile(
    sampler: Profile | SelfPreservingProfile,
    state: Array,
    covariance: Array,
    error_estimate: float,
    rho: float,
    beta: tuple[float, float],
) -> Result:
    return Result(
        size=np.exp(sampler.log_size),
        mass_cdf=sampler.observe(state),
        mass_cdf_error=Accuracy(sampler, state).standard_error(covariance),
        density=sampler.density(state),
        error_estimate=error_estimate,
        rho=rho,
        beta=beta[0],
        beta_error=beta[1],
    )


def _table_of(result: Result) -> tabulated.Table:
    return tabulated.Table("cdf", np.log(result.size), result.mass_cdf)


def _exponential(logarithm: float, variance: float) -> tuple[float, float]:
    """A figure and its standard error, from a component of the state that is its logarithm."""
    value = float(np.exp(logarithm))
    return value, value * float(np.sqrt(variance))


class _Solve(FixedPointJob[Profile, Result]):
    def __init__(self, start: Start, scheme: str, strategy: Strategy, goal: Goal) -> None:
        super().__init__("solve", strategy, goal)
        if strategy.eigenvalues and scheme == "published":
            raise InputError(
                "the published scheme reaches no fixed point, so it has no eigenvalues"
            )
        self.start, self.refinable = start, scheme != "published"
        self.settings |= {"kernel": "additive", "rho": start.rho, "scheme": scheme}
        self.settings["initial"] = start.name
        self.title = f"rho = {start.rho:g}, {scheme} scheme, by {strategy.method} from {start.name}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> Profile:
        rho, guess = self.start.rho, self.start.guess()
        if self.settings["scheme"] == "published":
            return PublishedProfile(rho, guess)
        if isinstance(finished, Result):
            guess = tabulated.distribution(_table_of(finished), rho)
        return BandedProfile(rho, self.goal.tol, guess, nodes)

    def solver(self, coarse_map: CoarseMap[Profile], progress: SearchProgress) -> Solver:
        if isinstance(sampler := coarse_map.sampler, PublishedProfile):
            return Scheduled(
                coarse_map, progress, self.goal, sampler.schedule, self.strategy.newton_step()
            )
        return super().solver(coarse_map, progress)

    def answer(
        self, sampler: Profile, state: Array, covariance: Array, error_estimate: float
    ) -> Result:
        beta = _exponential(state[-1], covariance[-1, -1])
        result = _profile(sampler, state, covariance, error_estimate, self.start.rho, beta)
        return replace(result, attributes={"rho_uncertainty": self.start.rho_uncertainty})


class _Preserve(FixedPointJob[SelfPreservingProfile, Result]):
    def __init__(self, problem: Coagulation, strategy: Strategy, goal: Goal) -> None:
        super().__init__("solve", strategy, goal)
        data = named_data(problem.initial or "monodisperse")
        name, self._guess, law = data.name, data.cells, Law(problem.kernel, data.sizes)
        self._kernel, kname = Kernel(law), kernel_name(law, data.sizes)
        check_self_preserving(self._kernel)
        self.settings |= {"kernel": kname, "scheme": "direct", "initial": name}
        self.title = f"{kname} kernel, by {strategy.method} from {name}"

    def sampler(self, nodes: Array | None, finished: Stored | None) -> SelfPreservingProfile:
        guess = self._guess
        if isinstance(finished, Result):
            guess = tabulated.cells(_table_of(finished))
        return SelfPreservingProfile(self._kernel, self.goal.tol, guess, nodes)

    def answer(
        self, sampler: SelfPreservingProfile, state: Array, covariance: Array, error_estimate: float
    ) -> Result:
        logarithm, variance = state * sampler.scale, np.diag(covariance) * sampler.scale**2
        beta = _exponential(-logarithm[-2], variance[-2])
        growth, spread = (_exponential(logarithm[at], variance[at]) for at in (-2, -1))
        return replace(
            _profile(sampler, state, covariance, error_estimate, 1.0, beta),
            growth_exponent=growth[0],
            growth_exponent_error=growth[1],
            geometric_std=spread[0],
            geometric_std_error=spread[1],
            attributes={"homogeneity": self._kernel.homogeneity},
        )
