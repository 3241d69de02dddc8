"""Coagulation in PartMC. This is a script for PyPartMC's own Python, and imports nothing of ours.

It speaks as `peers.py` describes. All is in SI units. A mode is given in PartMC's own words.
"""

import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import PyPartMC as pmc


class ClosedAir:
    """One species of particle in still air, with nothing coming or going."""

    def __init__(self, modes: list[dict[str, Any]], air: list[float]) -> None:
        temperature, pressure, density = air
        self.gases = pmc.GasData(("none",))
        self.species = pmc.AeroData(({"matter": [density, 0, 0.018, 0, 0, 0]},))
        pure = {"mass_frac": [{"matter": [1]}], "diam_type": "geometric"}
        named = [{f"mode{index}": pure | mode for index, mode in enumerate(modes)}]
        self.data = pmc.AeroDist(self.species, named)

        held = {"temp": temperature, "pressure": pressure, "height": 1}
        story: dict[str, Any] = {f"{k}_profile": [{"time": [0]}, {k: [v]}] for k, v in held.items()}
        for flow in ("emissions", "background"):
            story[f"gas_{flow}"] = [{"time": [0]}, {"rate": [0]}, {"none": [0]}]
            story[f"aero_{flow}"] = [{"time": [0]}, {"rate": [0]}, {"dist": [named]}]
        self.scenario = pmc.Scenario(self.gases, self.species, story | {"loss_function": "none"})
        unused = ("rel_humidity", "latitude", "longitude", "altitude", "start_time", "start_day")
        self.state = pmc.EnvState(dict.fromkeys(unused, 0))
        self.scenario.init_env_state(self.state, 0.0)


def sectional(
    modes: list[dict[str, Any]],
    air: list[float],
    kernel: dict[str, Any],
    duration: float,
    steps: int,
    bins: int,
    radii: list[float],
) -> dict[str, Any]:
    """Bott's flux method. It answers only through files, so the time of a run of one step, which
    writes as much, is taken off."""
    box, grid = ClosedAir(modes, air), pmc.BinGrid(bins, "log", *radii)
    seconds = []
    with TemporaryDirectory() as folder:
        for count in (1, steps):
            end = duration * count / steps
            options = {"t_max": end, "t_output": end, "del_t": duration / steps, **kernel}
            options |= {"do_coagulation": True, "output_prefix": f"{folder}/bins"}
            settings = pmc.RunSectOpt(options, box.state)
            began = time.process_time()
            pmc.run_sect(grid, box.gases, box.species, box.data, box.scenario, box.state, settings)
            seconds.append(time.process_time() - began)
        binned = pmc.input_sectional(str(max(Path(folder).iterdir())))[2]
    return {"seconds": seconds[1] - seconds[0], "mass": list(binned.vol_conc[0])}


def particles(
    seed: int,
    modes: list[dict[str, Any]],
    air: list[float],
    times: list[float],
    steps: list[int],
    count: int,
) -> dict[str, Any]:
    """Brownian coagulation. `steps` lead to each time from the one before, and only they are
    timed."""
    box = ClosedAir(modes, air)
    stages = []
    for duration, parts in zip(np.diff(times, prepend=0).tolist(), steps, strict=True):
        options = {"t_max": duration, "del_t": duration / parts, "coag_kernel": "brown"}
        stages.append(pmc.RunPartOpt(options | {"do_coagulation": True, "output_prefix": "none"}))
    pmc.rand_init(seed)
    # Half of the particles follow the number, and half the mass.
    crowd = pmc.AeroState(box.species, count, "nummass")
    crowd.dist_sample(box.data)
    world = box.scenario, box.state, box.species, crowd, box.gases, pmc.GasState(box.gases)
    chemistry = pmc.CampCore(), pmc.Photolysis()
    seconds, volume, number = 0.0, [], []
    for settings in stages:
        began = time.process_time()
        pmc.run_part(*world, settings, *chemistry)
        seconds += time.process_time() - began
        volume.append(list(crowd.volumes()))
        number.append(list(crowd.num_concs))
    return {"seconds": seconds, "volume": volume, "number": number}


if __name__ == "__main__":
    # Fortran reports its progress on the standard output, so that goes to the log.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    answers.write(json.dumps(pmc.__version__) + "\n")
    for name, arguments in map(json.loads, sys.stdin):
        answers.write(json.dumps(globals()[name](**arguments)) + "\n")
