"""Golovin's case to a tight error, against sectional solvers: one in NumPy, and PartMC's."""

import time
from functools import partial

import numpy as np

from eqfree_mpi.bench import golovin, sixth_order
from eqfree_mpi.bench.golovin import LOG_SIZES, TAU
from eqfree_mpi.bench.ladder import INDENT, Ladder, Lap, contest, show
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.evolve import evolve

#: For each goal: pivots to an octave, time steps, and the first and last pivots' powers of two.
#: Each is the quickest that reaches its goal, of some 2,000 tried against the exact solution.
NUMPY_SETTINGS = {1e-3: (1.75, 20, -4, 21), 1e-4: (3.25, 32, -5, 21)}
#: These solvers have no noise, so seeds only count their turns.
TURNS = range(7)


def report(goal: float, alone: Comm) -> None:
    ours: Ladder = {f"evolve --scheme sectional --tol {goal:.0e}": partial(_ours, alone, goal)}
    *opponents, sectional = contest([_numpy_ladder(goal), ours], goal, [0], TURNS)
    print(f"Golovin       to a true KS of {goal:.0e} at tau = {TAU}, against sectional solvers")
    show(opponents, [sectional])
    print(f"{INDENT}they were tuned against the exact solution; ours finds its own grid and error")


def _ours(alone: Comm, tol: float, seed: int) -> Lap:
    began = time.process_time()
    result = evolve("exponential", [TAU], scheme="sectional", tol=tol, comm=alone)
    seconds = time.process_time() - began
    return Lap(
        seconds, golovin.error(np.interp(LOG_SIZES, np.log(result.size), result.mass_cdf[0]))
    )


def _numpy_ladder(goal: float) -> Ladder:
    per_octave, steps, low, high = NUMPY_SETTINGS[goal]
    pivots = 2 ** np.arange(low, high + 1e-9, 1 / per_octave)

    def run(seed: int) -> Lap:
        began = time.process_time()
        number = pivots * np.exp(-pivots)
        number = sixth_order.solve(np.add, pivots, number / (pivots @ number), TAU, steps)
        seconds = time.process_time() - began
        return Lap(seconds, golovin.error(sixth_order.mass_cdf(pivots, number, LOG_SIZES)))

    return {f"NumPy, sixth order, {len(pivots)} pivots, {steps} steps": run}
