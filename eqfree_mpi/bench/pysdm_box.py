"""Coagulation in PySDM. This is a script for PySDM's own Python, and imports nothing of ours.

It speaks as `peers.py` describes. Only the time steps are timed.
"""

import json
import sys
import time
import warnings
from typing import Any

import numba
import numpy as np
import PySDM
from PySDM.backends import CPU
from PySDM.dynamics import Coalescence
from PySDM.dynamics.collisions.collision_kernels import Golovin, Long1974
from PySDM.environments import Box
from PySDM.initialisation.sampling import spectral_sampling
from PySDM.initialisation.spectra import Exponential

#: The box of Shima et al. (2009), in SI units: droplets and water per volume, B, and its volume.
NUMBER, WATER, RATE, VOLUME = 2.0**23, 1e-6, 1500.0, 1e6
MEAN = WATER / NUMBER


def golovin(
    seed: int,
    tau: float,
    sizes: list[float],
    droplets: int,
    steps: int,
    substeps: int,
    sampling: str,
    span: list[float],
) -> dict[str, Any]:
    """F at the sizes, which are in initial means."""
    backend = CPU()
    backend.formulae.seed = seed
    spectrum = Exponential(norm_factor=NUMBER * VOLUME, scale=MEAN)
    sampler = getattr(spectral_sampling, sampling)(
        spectrum, size_range=(span[0] * MEAN, span[1] * MEAN), error_threshold=1
    )
    volume, multiplicity = sampler.sample_deterministic(droplets)
    box = PySDM.Particulator(
        droplets,
        environment=Box(dt=tau / (RATE * WATER) * substeps / steps, dv=VOLUME, backend=backend),
        attributes={"volume": volume, "multiplicity": multiplicity},
        dynamics=[Coalescence(collision_kernel=Golovin(b=RATE), adaptive=False, substeps=substeps)],
    )
    began = time.process_time()
    box.advance(steps // substeps)
    seconds = time.process_time() - began

    size = box.attributes["volume"].to_ndarray() / MEAN
    mass = size * box.attributes["multiplicity"].to_ndarray()
    below = np.bincount(np.searchsorted(sizes, size), mass, len(sizes) + 1).cumsum()
    return {"seconds": seconds, "cdf": (below[:-1] / below[-1]).tolist()}


class TabulatedKernel:
    """For a kernel that PySDM lacks: its values on a square grid, even in the log of the volume."""

    def __init__(self, log_span: list[float], values: list[list[float]]) -> None:
        spacing = (log_span[1] - log_span[0]) / (len(values) - 1)
        self._table = np.array(values), log_span[0], spacing

    def register(self, particulator: Any) -> None:
        self._box = particulator

    def __call__(self, output: Any, is_first_in_pair: Any) -> None:
        # A box is one cell, so the pairs are neighbours in the shuffled order.
        mass = self._box.attributes["signed water mass"]
        order, density = mass.idx.data[: len(mass)], self._box.formulae.constants.rho_w
        _look_up(output.data, mass.data, order, density, *self._table)


@numba.njit(fastmath=True)
def _look_up(
    out: Any, mass: Any, order: Any, density: float, table: Any, low: float, spacing: float
) -> None:
    last = len(table) - 1.001
    for pair in range(len(order) // 2):
        x = min(max((np.log(mass[order[2 * pair]] / density) - low) / spacing, 0), last)
        y = min(max((np.log(mass[order[2 * pair + 1]] / density) - low) / spacing, 0), last)
        i, j = int(x), int(y)
        near = table[i, j] + (y - j) * (table[i, j + 1] - table[i, j])
        far = table[i + 1, j] + (y - j) * (table[i + 1, j + 1] - table[i + 1, j])
        out[pair] = near + (x - i) * (far - near)


def particles(
    seed: int,
    volume: list[float],
    number: list[float],
    table: dict[str, Any] | None,
    times: list[float],
    steps: list[int],
) -> dict[str, Any]:
    """From super-droplets with these volumes and numbers in a m³, under the table's kernel or else
    Long's. `steps` lead to each time from the one before."""
    backend, seconds = CPU(), 0.0
    # Multiplicities are whole numbers, so the box is made large enough for rounding not to matter.
    space = 1e18 / sum(number)
    volumes, numbers = [volume], [number]
    for stage, (duration, parts) in enumerate(zip(np.diff(times, prepend=0), steps, strict=True)):
        backend.formulae.seed = seed * len(times) + stage
        kernel = TabulatedKernel(**table) if table else Long1974()
        box = PySDM.Particulator(
            len(volumes[-1]),
            environment=Box(dt=duration, dv=space, backend=backend),
            attributes={
                "volume": np.array(volumes[-1]),
                "multiplicity": np.ceil(space * np.array(numbers[-1])),
            },
            dynamics=[Coalescence(collision_kernel=kernel, adaptive=False, substeps=parts)],
        )
        began = time.process_time()
        box.advance(1)
        seconds += time.process_time() - began
        volumes.append(box.attributes["volume"].to_ndarray().tolist())
        numbers.append((box.attributes["multiplicity"].to_ndarray() / space).tolist())
    return {"seconds": seconds, "volume": volumes[1:], "number": numbers[1:]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(PySDM.__version__), flush=True)
    for name, arguments in map(json.loads, sys.stdin):
        print(json.dumps(globals()[name](**arguments)), flush=True)
