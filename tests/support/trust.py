"""Whether `converged` can be trusted: many seeded runs of `fixed_point`, with default `scale`.

mpirun -n 2 python tests/support/trust.py [--seeds 12] [--first 0] [--only NAME]
"""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from simulators import Flow, Molecules, Sirs, binomial_spread, oxidation

import eqfree_mpi as ef
from eqfree_mpi.parallel import stack


class Case(NamedTuple):
    model: Callable
    #: Whether there is a fixed point to find from this start.
    solvable: bool = True
    options: dict | None = None


def line(rate, start, spread=1.0, **options):
    return lambda: Flow(rate, start, (lambda y: np.array(spread)) if spread else None, **options)


def brusselator(y, b=2.02):
    return np.array([1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]])


def lorenz(y):
    return np.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def unlike(y):
    return np.array([1 - y[0] * (1 + y[1] / 1e-4) / 2, 1e-4 * (y[0] - (y[1] / 1e-4) ** 2)])


def crossed(gap):
    """A fold whose only curvature is a product of two components."""
    return lambda y: np.array([gap - y[0] * y[1], 2 * (y[0] - y[1])])


def ring(y):
    return (
        0.5 * (np.roll(y, 1) + np.roll(y, -1) - 2 * y) + y * (1 - y) - np.linspace(0, 0.2, len(y))
    )


def overflow(y):
    """A slow leak, and a fast one above 1/2."""
    return 0.01 * (0.42 - y) - 0.008 * np.logaddexp(0, 100 * (y - 0.5))


HOPF = [0.292465, 0.029463, 0.649217]
CASES = {
    "CO, upper": Case(lambda: oxidation(4, [0.9, 0.01])),
    "CO, unstable": Case(lambda: oxidation(4, [0.7, 0.1], common=False)),
    "CO, lower": Case(lambda: oxidation(4, [0.2, 0.6])),
    "CO, lower, iterated": Case(
        lambda: oxidation(4, [0.2, 0.6]), options={"method": "renormalize"}
    ),
    "CO, before a fold": Case(lambda: oxidation(8.4, [0.93, 0.014])),
    "CO, before the other": Case(lambda: oxidation(2.55, [0.3, 0.45], common=False)),
    "CO, past a fold": Case(lambda: oxidation(8.6, [0.93, 0.014]), False),
    "CO, past the other": Case(lambda: oxidation(2.5, [0.35, 0.35], common=False), False),
    "CO, between Hopf points": Case(lambda: oxidation(20.7, HOPF), options={"tol": 1e-2}),
    "CO, at a Hopf point": Case(lambda: oxidation(20.24, HOPF, common=False, time=5.0, steps=100)),
    "CO, no noise, before": Case(
        lambda: oxidation(8.495, [0.93, 0.014], None), options={"tol": 1e-9}
    ),
    "CO, no noise, past": Case(lambda: oxidation(8.4954, [0.93, 0.014], None), False),
    "SIRS": Case(Sirs, options={"particles": 1000, "tol": 1e-2}),
    "logistic": Case(
        line(lambda y: y * (1 - y) - 0.1, [0.7], common=False),
        options={"particles": 300, "tol": 1e-2},
    ),
    "fold, before": Case(line(lambda y: 1e-3 - y**2, [0.2], common=False)),
    "fold, just past": Case(line(lambda y: -1e-4 - y**2, [0.2], 0.1, common=False), False),
    "fold, past, loose": Case(line(lambda y: -3e-3 - y**2, [0.2]), False, {"tol": 3e-2}),
    "fold, past, iterated": Case(
        line(lambda y: 1e-4 + y**2 / (1 + y**2), [-0.2], 0.1), False, {"method": "renormalize"}
    ),
    "crossed fold, before": Case(line(crossed(4e-3), [0.2, 0.1], common=False)),
    "crossed fold, past": Case(
        line(crossed(-3e-4), [0.2, 0.1], 0.1, common=False), False, {"tol": 1e-2}
    ),
    "pitchfork": Case(line(lambda y: -0.01 * y - y**3, [0.0], common=False), options={"tol": 1e-2}),
    "narrow switch": Case(line(lambda y: 0.03 * np.tanh(y / 0.01) - y, [0.002], 0.3, time=0.2)),
    "overflow": Case(line(overflow, [1.0], 0.1), options={"tol": 1e-2}),
    "corner, past": Case(
        line(lambda y: np.minimum(0, 0.5 - y) - 5e-4, [2.0], 0.1), False, {"tol": 1e-2}
    ),
    "saturation": Case(
        line(
            lambda y: 0.018 - 0.02 * y / (0.01 + abs(y)), [0.5], 0.06, bounds=(0, 9), common=False
        ),
        options={"tol": 1e-2},
    ),
    "few molecules": Case(Molecules, options={"particles": 1, "tol": 0.1}),
    "drift": Case(line(lambda y: np.array([1 - y[0], 1e-4]), [0.5, 0.5]), False, {"tol": 1e-2}),
    "Brusselator": Case(line(brusselator, [1.2, 1.8], common=False), options={"tol": 3e-3}),
    "Lorenz": Case(line(lorenz, [7.0, 9.0, 25.0], 10, time=0.1), options={"tol": 1e-2}),
    "unlike sizes": Case(line(unlike, [0.7, 2e-4], [1, 1e-4], common=False, bounds=(0, 9))),
    "ring of 12": Case(
        lambda: Flow(ring, np.full(12, 0.7), binomial_spread, bounds=(0, 1), steps=8),
        options={"tol": 3e-3},
    ),
    "ring of 100": Case(
        lambda: Flow(ring, np.full(100, 0.7), binomial_spread, bounds=(0, 1), steps=8),
        options={"tol": 1e-2},
    ),
}


class Outcome(NamedTuple):
    name: str
    converged: bool
    #: The distance to the nearest fixed point, over the claim; infinite if there is none.
    miss: float
    runs: int
    verdict: str


def attempt(name, seed):
    model = CASES[name].model()
    result = ef.fixed_point(
        model, seed=seed, comm=stack.mpi().COMM_SELF, **CASES[name].options or {}
    )
    root = model.root_near(result.state) if isinstance(model, Flow) else model.ROOT
    miss = np.inf if root is None else np.abs(result.state - root).max() / result.error_estimate
    about = result.attributes
    return Outcome(name, result.converged, miss, about["simulator_runs"], about["verdict"])


def totals(outcomes):
    """Runs that converged with no fixed point near; the share of the converged that lie within
    their claim; and the share of the solvable that converged."""
    misses = np.array([each.miss for each in outcomes if each.converged])
    solved = [each.converged for each in outcomes if CASES[each.name].solvable]
    return int(np.sum(misses > 10)), np.mean(misses <= 1), np.mean(solved)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", default="")
    options, comm = parser.parse_args(), stack.world()
    logging.disable(logging.WARNING)
    everything = []
    for name in (name for name in CASES if options.only in name):
        seeds = range(options.first + comm.rank, options.first + options.seeds, comm.size)
        everything += (outcomes := comm.allreduce([attempt(name, seed) for seed in seeds]))
        misses = [each.miss for each in outcomes if each.converged]
        verdicts = {each.verdict[:28] for each in outcomes if not each.converged}
        if comm.rank == 0:
            print(
                f"{name:<24}{len(misses):3d} converged, {sum(m > 1 for m in misses)} outside, "
                f"worst {max(misses, default=0):.2f}, median runs "
                f"{np.median([each.runs for each in outcomes]):6.0f}  {'; '.join(verdicts)}",
                flush=True,
            )
    if comm.rank == 0:
        false, within, solved = totals(everything)
        print(f"{len(everything)} runs, {sum(each.converged for each in everything)} converged")
        print(f"{false} with no fixed point, {within:.1%} within their claim")
        print(f"{solved:.1%} of the solvable converged")


if __name__ == "__main__":
    main()
