"""The box that a fit varies: the processes that the user gave, and those that are to be found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Box, Collisions, Growth, Loss, Outlet, Process
from eqfree_mpi.models.coagulation.rates import Rate
from eqfree_mpi.models.distributions.tabulated import Cells, cells_of_channels
from eqfree_mpi.readers.series import ScanSeries
from eqfree_mpi.runs.process_options import SPEED, growth_kind
from eqfree_mpi.runs.scenario import Scenario
from eqfree_mpi.runs.sectional_jobs import on_one_grid
from eqfree_mpi.solvers.fitting.scans import Particles
from eqfree_mpi.solvers.fitting.spectrum import REACH_ABOVE, FirstSpectrum

PARAMETERS = ("loss", "growth", "rate", "loss_exponent", "settling")
#: Particles are followed up to this far above the channels, in log s: a little beyond the tail.
LARGEST = REACH_ABOVE + 0.5
#: The unseen particles are taken to reach this far beyond each end of the channels.
UNSEEN_REACH = 6.0
#: In m: the diameter for which `settling` is given.
SETTLING_DIAMETER = 1e-6
#: A trial's rates are kept to so many e-folds in the run, so that its numbers cannot overflow.
MAX_GAIN = 20.0


class ChamberModel:
    """The loss is `loss` (D/D₀)^`loss_exponent` + `settling` (D/1 µm)², with D₀ the first scan's
    median diameter. The diameter grows at the rate `growth`, and `rate` multiplies the kernel."""

    def __init__(
        self, scenario: Scenario, scans: ScanSeries, names: list[str], pause: Callable[[], None]
    ) -> None:
        self._scenario, self._scans, self.names, self._pause = scenario, scans, names, pause
        edges, numbers, end = scans._log_edges, scans._numbers, scans.time[-1]
        below = np.cumsum(numbers[0])
        self._median = float(np.exp(np.interp(below[-1] / 2, below, edges[:, 1])))
        self._volume = scenario.scales.volume("a fit")
        #: D₀, in m.
        self.diameter = float(np.cbrt(6 / np.pi * self._median * self._volume))
        scales = {"loss": 1 / end, "growth": 1e9 * self.diameter / end / 3}
        scales["settling"] = (SETTLING_DIAMETER / self.diameter) ** 2 / end / 10
        #: From the scaled parameters to those of the result.
        self.scales = np.array([scales.get(name, 1.0) for name in names])
        self.least = np.array([0 if name == "rate" else -np.inf for name in names])
        self.guess = np.array([float(name == "rate") for name in names])

    def guess_from_moments(self, free: list[str]) -> None:
        """As if the number fell by the loss alone, and the mean diameter rose by growth alone."""
        scans = self._scans
        totals = scans._numbers.sum(axis=1)
        time, numbers, totals = (x[totals > 0] for x in (scans.time, scans._numbers, totals))
        nanometres = 1e9 * np.cbrt(self._volume) * scans.diameter
        trends = {"loss": -np.log(totals), "growth": numbers @ nanometres / totals}
        for k, name in enumerate(self.names):
            if name in trends and name in free:
                self.guess[k] = np.polyfit(time, trends[name], 1)[0] / self.scales[k]

    def rival(self, parameters: Array) -> Array:
        """With the opposite growth. Where the channels cut a mode, evaporation across their end
        looks much like growth with a higher loss."""
        return np.where(np.equal(self.names, "growth"), -parameters, parameters)

    def solved(self, parameters: Array, start: FirstSpectrum, step: float) -> Particles:
        return self._particles(self._box(parameters, cells_of_channels(*start)), step)

    def unseen(self, parameters: Array, start: FirstSpectrum, step: float) -> Particles:
        edges, numbers = start
        density, outwards = numbers / np.diff(edges)[:, 0], np.linspace(0, UNSEEN_REACH, 100)
        sides = (
            (edges[0, 0] - outwards[::-1], density[0]),
            (edges[-1, 1] + outwards / 3, density[-1]),
        )
        parts = [(x[:-1], x[1:], height * np.diff(x) * np.exp(x[:-1])) for x, height in sides]
        box = self._box(parameters, Cells(*np.hstack(parts)))
        if not (box.data.mass.any() and box.of(Growth)):
            return Particles(np.zeros(1), np.zeros((len(self._scans), 1)))
        drifts = [each for each in box.processes if isinstance(each, Growth | Loss | Outlet)]
        nothing = Collisions(box.collisions.law.switched_off())
        return self._particles(Box(box.data, (nothing, *drifts)), step)

    def channels(self, parameters: Array, start: FirstSpectrum, step: float) -> Array:
        """On (time, channel): their contents."""
        box, edges = self._box(parameters, cells_of_channels(*start)), self._scans._log_edges
        level = on_one_grid(box, self._scans.time, step, self._pause)
        below = level.totals[0][:, None] * level.cdfs(edges.ravel())[0]
        return np.asarray(np.maximum(below[:, 1::2] - below[:, ::2], 0))

    def _particles(self, box: Box, step: float) -> Particles:
        level = on_one_grid(box, self._scans.time, step, self._pause)
        return Particles(np.log(level.pivots.size), level.path.states[:, :-1])

    def _box(self, parameters: Array, data: Cells) -> Box:
        values, scales = (
            dict(zip(self.names, parameters * self.scales, strict=True)),
            self._scenario.scales,
        )
        collisions, *given = self._scenario.box.processes
        assert isinstance(collisions, Collisions)

        def loss(size: Array, time: float) -> Array:
            ratio = np.cbrt(size / self._median)
            rates = values.get("loss", 0) * ratio ** np.clip(values.get("loss_exponent", 0), -6, 6)
            rates += values.get("settling", 0) * (ratio * self.diameter / SETTLING_DIAMETER) ** 2
            return np.maximum(rates, -MAX_GAIN / self._scans.time[-1])

        found: list[Process] = [Loss(Rate(loss, is_smooth=True))]
        if growth := values.get("growth"):
            found.append(Growth(growth_kind(scales).convert(Rate.constant(1e-9 * growth), SPEED)))
        found.append(Outlet(np.exp(self._scans._log_edges[-1, 1] + LARGEST)))
        collisions = replace(collisions, scale=collisions.scale * values.get("rate", 1))
        return Box(data, (collisions, *given, *found))
