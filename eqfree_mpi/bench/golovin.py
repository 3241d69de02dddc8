"""The time to a given true error on Golovin's case, on one core: ours, and PySDM's.

Each side climbs a ladder of settings, and keeps the first at which the median error over the
seeds is within the goal. The exact solution only judges. The times are processor times.
"""

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi import exact
from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel.agreement import Comm
from eqfree_mpi.runs.evolve import evolve
from eqfree_mpi.runs.inputs import named_data

TAU, GOAL = 5.4, 1e-2
SEEDS = range(1, 12)
#: The seeds on which the chosen settings then take turns, to be timed.
TIMED_SEEDS = SEEDS[:5]
#: Where the error is judged: all but 1e-4 of the mass.
LOG_SIZES = np.linspace(-5, 15, 1000)

#: The ladders, in steps of about 1.4 in cost. Ours is the limit on particles.
PARTICLES = (1e6, 1.4e6, 2e6, 2.8e6, 4e6, 5.6e6, 8e6)
#: PySDM's are super-droplets and steps. Its error is about 2/√droplets of noise and 14/steps of
#: bias, and the best settings lie along this line.
DROPLETS_AND_STEPS = ((32768, 1800), (49152, 1800), (65536, 1800), (65536, 2700), (98304, 2700))
PYSDM_OPTIONS = {"substeps": 100, "sampling": "Linear", "span": [1e-5, 14]}


class Timing(NamedTuple):
    seconds: float
    #: F at LOG_SIZES.
    cdf: Array


#: A side at one setting, as a function of the seed.
Setting = Callable[[int], Timing]
Ladder = dict[str, Setting]


def report(python: str | None, alone: Comm) -> None:
    if python is None:
        print("Golovin       give --pysdm to race PySDM")
        return
    with pysdm(python) as (version, simulate):
        ladders: list[Ladder] = [
            {
                f"PySDM {version}, {count} super-droplets, {steps} steps": simulate(count, steps)
                for count, steps in DROPLETS_AND_STEPS
            },
            {
                f"evolve, one run of {limit:.1e} particles": partial(ours, alone, GOAL / 2, limit)
                for limit in PARTICLES
            },
            {f"evolve with error bars, tol = {GOAL:g}": partial(ours, alone, GOAL, None)},
        ]
        truth = exact_cdf()
        chosen = [climb(ladder, truth) for ladder in ladders]
        turns = [[setting(seed).seconds for _, setting, _ in chosen] for seed in TIMED_SEEDS]
    seconds = np.median(turns, axis=0)
    print(f"Golovin       to a true KS of {GOAL:g} at tau = {TAU}; medians over the seeds")
    for side, (name, _, error) in enumerate(chosen):
        line = f"{'':14}{name}: KS {error:.4f} in {seconds[side]:.3f} s"
        line += f", {seconds[0] / seconds[side]:.1f} times as soon" if side else ""
        print(line + " (short of the goal)" * (error > GOAL))
    print(
        f"{'':14}ours is a method for this one kernel, and PySDM's is general. Where the equation\n"
        f"{'':14}is known, as here, a sectional solver is far faster than both"
    )


def climb(ladder: Ladder, truth: Array) -> tuple[str, Setting, float]:
    """The first setting that reaches the goal, or else the last; and its median error."""
    for name, setting in ladder.items():  # noqa: B007
        error = float(np.median([np.abs(setting(seed).cdf - truth).max() for seed in SEEDS]))
        if error <= GOAL:
            break
    return name, setting, error


def error(cdf: Array) -> float:
    """The KS distance of F at LOG_SIZES from the exact solution."""
    return float(np.abs(cdf - exact_cdf()).max())


@cache
def exact_cdf() -> Array:
    lower, upper, mass = named_data("exponential").cells
    return exact.evolved_mass_cdf(np.exp(lower), np.exp(upper), mass, TAU, np.exp(LOG_SIZES))


def ours(alone: Comm, tol: float, limit: float | None, seed: int) -> Timing:
    """A whole call of `evolve`. Under a low limit on particles it is one run with no error bar,
    like one of PySDM. With none, it also shows that its error is within the tolerance."""
    began = time.process_time()
    result = evolve("exponential", [TAU], tol=tol, max_particles=limit, seed=seed, comm=alone)
    seconds = time.process_time() - began
    return Timing(seconds, np.interp(LOG_SIZES, np.log(result.size), result.mass_cdf[0]))


@contextmanager
def pysdm(python: str) -> Iterator[tuple[str, Callable[[int, int], Setting]]]:
    """PySDM's version, and its settings by super-droplets and steps. It runs in its own process."""
    words, pipe = [python, str(Path(__file__).with_name("pysdm_box.py"))], subprocess.PIPE
    with TemporaryFile("w+", errors="replace") as log:
        process: Any = subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=log, text=True)

        def answer() -> Any:
            try:
                return json.loads(process.stdout.readline())
            except ValueError:
                log.seek(0)
                cause = (log.read().strip().splitlines() or ["it gave no answer"])[-1]
                raise RunError(f"{python} cannot run PySDM 3: {cause}") from None

        def simulate(droplets: int, steps: int, seed: int) -> Timing:
            request = {"seed": seed, "tau": TAU, "sizes": np.exp(LOG_SIZES).tolist()}
            request |= {"droplets": droplets, "steps": steps, **PYSDM_OPTIONS}
            with suppress(BrokenPipeError):
                print(json.dumps(request), file=process.stdin, flush=True)
            run = answer()
            return Timing(run["seconds"], np.array(run["cdf"]))

        try:
            yield answer(), lambda droplets, steps: partial(simulate, droplets, steps)
        finally:
            process.kill()
            process.communicate()
