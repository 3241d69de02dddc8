"""What happens to the particles in a box: the one list of processes that both schemes read.

With n(s, t) the number of particles in a unit of size, each process is one term of ∂n/∂t. Sizes,
numbers and times are in the user's units.

To add a process, describe it here, and give it a term in `sectional/terms.py` and an action in
`box_simulator.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.fragments import Fragments
from eqfree_mpi.models.coagulation.laws import Exponents, Law, Traits
from eqfree_mpi.models.coagulation.rates import UNITY, History, Rate
from eqfree_mpi.models.distributions.features import PROBE, narrowest
from eqfree_mpi.models.distributions.tabulated import Cells

#: A particle has evaporated once it has shrunk by this much in log s below a scheme's least size.
VANISHING_DEPTH = 60.0
#: Features in size are sought at so many times of a rate that varies.
FEATURE_TIMES = 5
#: The smallest particles are this share of the number, which is the finest tolerance.
SMALLEST = 1e-6


@dataclass(frozen=True)
class Collisions:
    """½ ∫ K(s − y, y) n(s − y) n(y) dy − n(s) ∫ K(s, y) n(y) dy, with K = rate(t) · kernel."""

    law: Law
    scale: float = 1.0
    rate: Rate = UNITY

    def __post_init__(self) -> None:
        assert self.rate.varies or self.rate is UNITY, "a constant factor belongs in the scale"

    def kernel(self, x: Array, y: Array) -> Array:
        return self.scale * self.law(x, y)


@dataclass(frozen=True)
class Growth:
    """−∂(g n)/∂s, for ds/dt = g. Where g is negative, particles evaporate, and may vanish."""

    rate: Rate


@dataclass(frozen=True)
class Breakup:
    """∫ b(s | y) a(y) n(y) dy − a(s) n(s), for the rate a and the fragments b."""

    rate: Rate
    fragments: Fragments


@dataclass(frozen=True)
class Source:
    """The cells times the rate are added in unit time. Nucleation is a source of one size."""

    cells: Cells
    rate: Rate = UNITY

    @property
    def sizes(self) -> Array:
        return np.exp((self.cells.lower + self.cells.upper) / 2)

    def at(self, time: float) -> Cells:
        return self.cells._replace(mass=self.cells.mass * self.rate(self.sizes, time))

    def supplied(self, times: Array) -> Array:
        """On (time, cell): the mass that has been added by each of these ascending times."""
        return self.history.integral(times) * self.cells.mass

    @cached_property
    def history(self) -> History:
        return self.rate.history(self.sizes)


@dataclass(frozen=True)
class Loss:
    """−λ n, for the rate λ."""

    rate: Rate


@dataclass(frozen=True)
class Outlet:
    """Removes every particle that grows beyond this size."""

    size: float


Process = Collisions | Growth | Breakup | Source | Loss | Outlet
P = TypeVar("P", bound=Process)


@dataclass(frozen=True)
class Box:
    """The particles at the time 0, and the processes that act on them. One of these, and only one,
    is `Collisions`; its law may be zero."""

    data: Cells
    processes: tuple[Process, ...]

    def of(self, kind: type[P]) -> list[P]:
        return [each for each in self.processes if isinstance(each, kind)]

    @property
    def collisions(self) -> Collisions:
        return self.of(Collisions)[0]

    @property
    def rates(self) -> list[Rate]:
        return [each.rate for each in self.processes if not isinstance(each, Outlet)]

    @property
    def only_collides(self) -> bool:
        """Whether collisions at a constant rate are all that happens."""
        collisions = self.collisions
        return len(self.processes) == 1 and not (collisions.rate.varies or collisions.law.is_zero)

    @property
    def keeps_lattice(self) -> bool:
        """Whether all sizes are sums of those of the data and the sources."""
        return not any(isinstance(each, Growth | Breakup) for each in self.processes)

    @property
    def log_max_size(self) -> float:
        return float(np.log(min((each.size for each in self.of(Outlet)), default=np.inf)))

    def knots(self, end: float, *kinds: type[Process]) -> Array:
        """From 0 to the end: times between which the rates of these kinds of process, or else all
        rates, are all but linear."""
        own = [each for each in self.processes if isinstance(each, kinds or object)]
        return _within([each.rate.knots for each in own if not isinstance(each, Outlet)], end)

    def breaks(self, end: float) -> Array:
        """From 0 to the end: times that no time step may cross."""
        return _within([rate.breaks for rate in self.rates], end)

    def reversals(self, end: float) -> Array:
        """The times before the end at which the smallest particles start or cease to evaporate.
        What has vanished by then must not come back, so a scheme has to look at these times."""
        if not any(each.rate.varies for each in self.of(Growth)):
            return np.zeros(0)
        least = min(cells.by_number().extent(SMALLEST)[0] for cells in self.inputs(end))
        times = self.knots(end, Growth)
        rates = self.total(Growth, np.exp([least]), times)[:, 0]
        k = np.flatnonzero(np.diff(rates < 0))
        zeros = times[k] + np.diff(times)[k] * rates[k] / (rates[k] - rates[k + 1])
        return np.asarray(zeros[(zeros > 0) & (zeros < end)])

    def total(self, kind: type[Growth | Breakup | Loss], size: Array, times: Array) -> Array:
        """On (time, size): the sum of the rates of that kind."""
        own = (x.rate for x in self.processes if isinstance(x, kind) and not isinstance(x, Outlet))
        return sum((rate.table(size, times) for rate in own), np.zeros((len(times), len(size))))

    def vanishing(self, size: float, times: Array) -> Array:
        """At each time: one over the time in which a particle of this size would evaporate.

        A scheme keeps what shrinks to its least size there, and removes it at this rate. So the
        particles that would still exist stay in sight, and count in the error.
        """
        x = np.log(size) - np.linspace(0, VANISHING_DEPTH, 121)
        shrinking = np.maximum(-self.total(Growth, np.exp(x), times) * np.exp(-x), 1e-300)
        slowness = 1 / shrinking
        return np.asarray(2 / (x[0] - x[1]) / (slowness[:, 1:] + slowness[:, :-1]).sum(axis=1))

    def shrinks(self, size: float, end: float) -> bool:
        """Whether particles may get below this size before the end."""
        return bool(
            self.of(Breakup) or self.total(Growth, np.array([size]), self.knots(end)).min() < 0
        )

    def removes_by_size(self, end: float) -> bool:
        """Whether evaporation, an outlet or a loss may take some of the data and leave the rest."""
        size = np.exp(self.data.lower)
        evaporates = self.total(Growth, size, self.knots(end, Growth)).min() < 0
        return bool(evaporates or self.of(Outlet) or any(x.rate.by_size for x in self.of(Loss)))

    def inputs(self, end: float) -> list[Cells]:
        """The data, and what each source adds up to the end; but none that is empty."""
        fed = [s.cells._replace(mass=s.supplied(np.array([end]))[0]) for s in self.of(Source)]
        return [cells for cells in (self.data, *fed) if cells.mass.any()]

    def supplied(self, times: Array) -> Array:
        """On (number or mass, time): the data, and all that the sources have added."""
        totals = np.outer([self.data.by_number().mass.sum(), self.data.mass.sum()], 1 + 0 * times)
        for source in self.of(Source):
            totals += np.array([1 / source.sizes, 1 + 0 * source.sizes]) @ source.supplied(times).T
        return totals

    def traits(self, low: float, high: float) -> Traits:
        """Of the kernel, between these log s. Nothing gels below an outlet."""
        law = self.collisions.law
        if self.of(Outlet):
            return Traits(Exponents(0.0, 0.0), law.narrowest(low, min(high, self.log_max_size)))
        return law.traits(low, high)

    def features(self, low: float, high: float, end: float) -> tuple[float, bool]:
        """Between these log s: the narrowest bump or notch of any rate, and whether all rates are
        known to be smooth in the size."""
        width, is_smooth = self.traits(low, high).narrowest, self.collisions.law.is_smooth
        for each in self.processes:
            if isinstance(each, Growth | Breakup | Loss) and not each.rate.is_smooth:
                size = np.exp(np.arange(low, high, PROBE))
                times = telling_times(each.rate, end)
                values = np.abs(each.rate.table(size, times))
                width = min(width, *map(narrowest, values))
                is_smooth &= not np.ptp(values, axis=1).any()
        is_smooth &= all(each.fragments.is_smooth for each in self.of(Breakup))
        return width, is_smooth and high < self.log_max_size

    def counted_in(self, unit: float) -> "Box":
        """The same box, with so many particles counted as one."""

        def scaled(process: Process) -> Process:
            if isinstance(process, Collisions):
                return replace(process, scale=unit * process.scale)
            if isinstance(process, Source):
                return replace(process, cells=process.cells.scaled(1 / unit))
            return process

        return Box(self.data.scaled(1 / unit), tuple(map(scaled, self.processes)))


def telling_times(rate: Rate, end: float) -> Array:
    """Some even ones, and some from between the rate's turns and jumps."""
    if not rate.varies:
        return np.zeros(1)
    breaks = _within([rate.breaks], end)
    middles = (breaks[1:] + breaks[:-1]) / 2
    every = len(breaks) // (2 * FEATURE_TIMES) + 1
    return np.concatenate([np.linspace(0, end, FEATURE_TIMES), breaks[::every], middles[::every]])


def _within(times: list[Array], end: float) -> Array:
    return np.unique(np.concatenate([[0, end], *times]).clip(0, end))
