"""A whole solve on one rank and on all; from it, other tolerances and more ranks are projected."""

import numpy as np

from eqfree_mpi.bench.ranks import Trace, alone_on_root, trace
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.problems import BurgersLevy
from eqfree_mpi.runs.self_similar import self_similar
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.solver import SMALLEST_TOL

#: One rank and all take turns this often, and each keeps its best time.
REPEATS = 3
RANKS = (2, 4, 16, 64, 256, 1024, 4096)
TOLERANCES = (1e-3, 3e-4, 1e-4, SMALLEST_TOL)
#: The network that the projection assumes: a modest one, as these messages are small.
LATENCY_SECONDS, BYTES_A_SECOND = 5e-6, 1e9

_INDENT = " " * 14


def report(problem: BurgersLevy, tol: float, comm: Comm) -> None:
    """Collective."""

    def solve(on: Comm) -> Trace:
        return trace(lambda: self_similar(problem, tol=tol, comm=on))

    alone, together = [], []
    for _ in range(REPEATS if comm.size > 1 else 1):
        alone.append(alone_on_root(comm, lambda: solve(stack.mpi().COMM_SELF)))
        if comm.size > 1:
            together.append(comm.gather(solve(comm)))
    if comm.rank != 0:
        return
    one = min(alone, key=lambda each: each.seconds)
    _describe(one, f"rho = {problem.rho:g} to {tol:g}")
    if together:
        _compare(one, min(together, key=lambda traces: traces[0].seconds))
    else:
        print("ranks         run under mpirun to measure the gain from more of them")
    _size_jobs(one, tol)
    _project(one)


def busiest_share(plan: Plan, ranks: int) -> int:
    """The most particles that one rank gets, as the realizations are dealt out in turn."""
    particles = np.repeat(plan.particles, plan.realizations)
    return int(np.bincount(np.arange(len(particles)) % ranks, particles).max())


def projected_seconds(one: Trace, ranks: int) -> float:
    """Amdahl's law, call by call, from a solve on one rank."""
    busiest = sum(busiest_share(call.plan, ranks) for call in one.calls) / one.particles
    # A broadcast sends its length and then itself down a tree; a sum goes up one and down again.
    level = sum(
        4 * LATENCY_SECONDS + (each.broadcast_bytes + 2 * each.summed_bytes) / BYTES_A_SECOND
        for each in one.rounds
    )
    return one.serial + one.repeated + busiest * one.sampling + level * (ranks - 1).bit_length()


def _describe(one: Trace, job: str) -> None:
    call = one.calls[-1]
    print(
        f"whole solve   {job}, on one rank: {one.seconds:.1f} s, {one.particles:.1e} particles, "
        f"{len(one.calls)} calls\n"
        f"{_INDENT}{one.sampling:.2f} s in realizations, {one.repeated:.2f} s that each rank "
        f"repeats, {one.serial:.2f} s on rank 0 alone\n"
        f"{_INDENT}a call broadcasts {call.broadcast_bytes / 1e3:.1f} kB and sums "
        f"{call.summed_bytes / 1e3:.1f} kB"
    )


def _compare(one: Trace, traces: list[Trace]) -> None:
    seconds = traces[0].seconds
    sampling = np.array([[each.sampling for each in rank.rounds] for rank in traces])
    mean, slowest = sampling.mean(axis=0).sum(), sampling.max(axis=0).sum()
    print(
        f"ranks         {len(traces)} are {one.seconds / seconds:.2f} times as fast as one "
        f"({seconds:.1f} s against {one.seconds:.1f} s)\n"
        f"{_INDENT}a particle takes {sampling.sum() / one.sampling:.2f} times as long as on one, "
        f"and the slowest rank of a round {slowest / mean - 1:.1%} longer than the mean"
    )


def _size_jobs(one: Trace, tol: float) -> None:
    print("job size      estimated from that solve, with particles growing as 1/tol^2")
    print(f"{_INDENT}{'tol':>8}{'particles':>12}{'core-seconds':>15}")
    for other in TOLERANCES:
        factor = (tol / other) ** 2
        seconds = one.serial + one.repeated + factor * one.sampling
        print(f"{_INDENT}{other:8.0e}{factor * one.particles:12.0e}{seconds:15.1f}")


def _project(one: Trace) -> None:
    print(
        "projection    of that solve, not a measurement. It assumes cores as fast as this one, no\n"
        f"{_INDENT}jitter, and trees of messages at {LATENCY_SECONDS * 1e6:g} us and "
        f"{BYTES_A_SECOND / 1e9:g} GB/s a level\n"
        f"{_INDENT}{'ranks':>8}{'seconds':>12}{'speed-up':>15}{'efficiency':>13}"
    )
    for ranks in RANKS:
        seconds = projected_seconds(one, ranks)
        gain = one.seconds / seconds
        print(f"{_INDENT}{ranks:8d}{seconds:12.2f}{gain:15.1f}{gain / ranks:13.1%}")
