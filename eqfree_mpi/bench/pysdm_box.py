"""Golovin's case in PySDM. This is a script for PySDM's own Python, and imports nothing of ours.

It writes PySDM's version. Then it reads one request a line, as JSON, and answers each on a line.
One process serves them all, so that Numba compiles only once.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import PySDM
from PySDM.backends import CPU
from PySDM.dynamics import Coalescence
from PySDM.dynamics.collisions.collision_kernels import Golovin
from PySDM.environments import Box
from PySDM.initialisation.sampling import spectral_sampling
from PySDM.initialisation.spectra import Exponential

#: The box of Shima et al. (2009), in SI units: droplets and water per volume, B, and its volume.
NUMBER, WATER, RATE, VOLUME = 2.0**23, 1e-6, 1500.0, 1e6
MEAN = WATER / NUMBER


def simulate(
    backend: Any,
    seed: int,
    tau: float,
    sizes: list[float],
    droplets: int,
    steps: int,
    substeps: int,
    sampling: str,
    span: list[float],
) -> dict[str, Any]:
    """The processor time of the steps alone, and F at the sizes, which are in initial means."""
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


def main() -> None:
    warnings.simplefilter("ignore")
    backend = CPU()
    print(json.dumps(PySDM.__version__), flush=True)
    for line in sys.stdin:
        print(json.dumps(simulate(backend, **json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
