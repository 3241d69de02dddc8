"""Golovin's case to a loose error: our shocks against PySDM's super-droplets."""

from functools import partial

import numpy as np

from eqfree_mpi.bench import golovin
from eqfree_mpi.bench.golovin import LOG_SIZES, TAU
from eqfree_mpi.bench.ladder import INDENT, Ladder, Lap, contest, show
from eqfree_mpi.bench.peers import Peer
from eqfree_mpi.parallel.agreement import Comm

GOAL = 1e-2
SEEDS = range(1, 12)
#: The seeds on which the chosen settings then take turns, to be timed.
TIMED_SEEDS = SEEDS[:5]

#: The ladders, in steps of about 1.4 in cost. Ours is the limit on particles.
PARTICLES = (1e6, 1.4e6, 2e6, 2.8e6, 4e6, 5.6e6, 8e6)
#: PySDM's are super-droplets and steps. Its error is about 2/√droplets of noise and 14/steps of
#: bias, and the best settings lie along this line.
DROPLETS_AND_STEPS = ((32768, 1800), (49152, 1800), (65536, 1800), (65536, 2700), (98304, 2700))
PYSDM_OPTIONS = {"substeps": 100, "sampling": "Linear", "span": [1e-5, 14]}


def report(pysdm: Peer, alone: Comm) -> None:
    """Under a low limit on particles, `evolve` is one run with no error bar, like one of PySDM.
    With none, it also shows that its error is within the tolerance."""

    def theirs(droplets: int, steps: int, seed: int) -> Lap:
        case = {"seed": seed, "tau": TAU, "sizes": np.exp(LOG_SIZES).tolist()}
        run = pysdm.ask("golovin", droplets=droplets, steps=steps, **case, **PYSDM_OPTIONS)
        return Lap(run["seconds"], golovin.error(np.array(run["cdf"])))

    ours = partial(golovin.ours, alone)
    ladders: list[Ladder] = [
        {
            f"{pysdm.name}, {count} super-droplets, {steps} steps": partial(theirs, count, steps)
            for count, steps in DROPLETS_AND_STEPS
        },
        {
            f"evolve, one run of {most:.1e} particles": partial(
                ours, tol=GOAL / 2, max_particles=most
            )
            for most in PARTICLES
        },
        {f"evolve --tol {GOAL:.0e}, with error bars": partial(ours, tol=GOAL)},
    ]
    peer, *own = contest(ladders, GOAL, SEEDS, TIMED_SEEDS)
    print(
        f"Golovin       to a true KS of {GOAL:.0e} at tau = {TAU}, by particles; medians over seeds"
    )
    show([peer], own)
    print(f"{INDENT}ours is a method for this one kernel, and PySDM's is general")
