"""Three ranks: two solve together, one solves alone, and all share a call of two realizations."""

import sys

import numpy as np
from mpi4py import MPI

import eqfree_mpi as ef
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.teams import Teams
from eqfree_mpi.sampler import Plan, Sampler
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.progress import Progress

world = MPI.COMM_WORLD
team = world.Split(world.rank // 2)
result = ef.self_similar(ef.BurgersLevy(0.2), tol=3e-3, comm=team)
result.save(f"{sys.argv[1]}/team{world.rank // 2}.h5")
assert len(set(world.allgather(result.beta))) == 1


class Dice(Sampler):
    width = 1

    def initial_state(self):
        return np.zeros(1)

    def lift(self, state, control):
        return state

    def evolve(self, lifted, stratum, particles, keys):
        return np.array([[np.random.default_rng(int(key)).normal()] for key in keys])

    def restrict(self, lifted, measures):
        return measures[0]


def mean_on(comm):
    ensemble, plan = Ensemble(Teams(comm), Dice(), seed=1), Plan(np.array([2]), np.array([1]))
    mean = None
    if comm.rank == 0:
        with ensemble.leading():
            mean = CoarseMap(ensemble, Progress()).frozen([np.zeros(1)], plan, 0).item()
    else:
        ensemble.serve()
    return comm.bcast(mean)


assert mean_on(world) == mean_on(MPI.COMM_SELF) != 0
