"""The bifurcation diagram of CO oxidation on a catalyst, from kinetic Monte Carlo alone.

Sites are empty, or hold CO or oxygen, and they mix fast. The model is that of Makeev, Maroudas and
Kevrekidis (2002). The parameter is the rate at which oxygen arrives.

    mpirun -n 2 python docs/examples/oxidation.py
    eqfree plot oxidation.h5

It takes about a minute on two cores.
"""

import numpy as np

import eqfree_mpi as ef


class Oxidation(ef.Model):
    """The state is the share of the sites with CO, and that with oxygen."""

    burst_time = 1.0
    beta = 4.0

    def initial_state(self):
        return [0.97, 0.002]

    def admissible(self, state):
        state = np.maximum(state, 0)
        return state / max(state.sum(), 1)

    def lift(self, state, particles, random):
        # Rounding at random keeps the mean right.
        co, oxygen = (state * particles + random.random(2)).astype(int).tolist()
        return min(co, particles - oxygen), oxygen, particles

    def evolve(self, surface, time, random):
        """Gillespie's method."""
        co, oxygen, sites = surface
        pairing, meeting = self.beta / (sites - 1), 4 / sites
        while True:
            waits, picks = random.exponential(size=256).tolist(), random.random(256).tolist()
            for wait, pick in zip(waits, picks, strict=True):
                empty = sites - co - oxygen
                # Each of these is the sum of the rates so far.
                lands = 1.6 * empty
                splits = lands + pairing * empty * (empty - 1)
                reacts = splits + meeting * co * oxygen
                total = reacts + 0.04 * co
                if not total or (time := time - wait / total) < 0:
                    return co, oxygen, sites
                if (pick := pick * total) < lands:
                    co += 1
                elif pick < splits:
                    oxygen += 2
                elif pick < reacts:
                    co, oxygen = co - 1, oxygen - 1
                else:
                    co -= 1

    def restrict(self, surface):
        co, oxygen, sites = surface
        return [co / sites, oxygen / sites]


if __name__ == "__main__":
    branch = ef.continuation(
        Oxidation(),
        "beta",
        (1, 10),
        tol=3e-3,
        names=["CO", "O"],
        output="oxidation.h5",
        overwrite=True,
    )
    print(branch.attributes["verdict"])
    for point in branch.bifurcations:
        print(f"{point.kind} at beta = {point.parameter:.3f} +- {point.parameter_error:.3f}")
