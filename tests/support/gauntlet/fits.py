"""Runs of scans with known rates, as various instruments would see them."""

import time

import chambers
import numpy as np
from scipy import special

import eqfree_mpi as ef
from gauntlet.cases import Grade, Score

#: A rate is wrong if it is this many of its standard errors off.
ALLOWANCE = 4.0
#: In nm. The instrument sees the distribution on these diameters.
FINE = np.geomspace(0.5, 2e4, 4000)


class FitCase:
    """Rates are per hour. Without collisions the scans follow from a formula, and with them from
    `evolve` on all sizes."""

    def __init__(self, kind, seed):
        self.kind, self.seed, self._began = kind, seed, time.process_time()
        self.random = random = np.random.default_rng([203, seed])
        self.hours = np.linspace(0, random.uniform(0.7, 4), random.integers(6, 30))
        self.collides, end = bool(random.random() < 0.5), self.hours[-1]
        count = 1 + (random.random() < 0.3)
        draws = random.uniform([3.5, 1.3, 1.2], [5.5, 2.2, 1.8], (count, 3))
        self.modes = [(10**number, 10**median, spread) for number, median, spread in draws]
        median = self.modes[0][1]
        self.truth = {"loss": random.uniform(0.1, 2.5) / end}
        if random.random() < 0.6:
            self.truth["growth"] = median * random.choice([-0.25, 0.3, 1.5]) * random.random() / end
        if self.collides and random.random() < 0.4:
            self.truth["rate"] = random.uniform(0.5, 3)
        self.noise, self.level = random.choice(chambers.NOISES), 10 ** random.uniform(-2.2, -1.1)
        self.title = ", ".join(
            [*self.truth, "fuchs" if self.collides else "no collisions", *self._draw_instrument()]
        )

        self._draw_twist(np.random.default_rng([205, seed]))

    def _draw_twist(self, random):
        """With a generator of its own, so that the other draws stay."""
        twist, self.is_measured = random.random(), np.ones(len(self.edges) - 1, bool)
        if twist < 0.1:
            self.is_measured[-random.integers(1, len(self.edges) // 3) :] = False
            self.title += ", padded with zeros"
        elif twist < 0.25 and self.collides:
            median = self.edges[0] * random.uniform(0.55, 0.9)
            self.modes.append((self.modes[0][0] * 10 ** random.uniform(0, 1.5), median, 1.25))
            self.title += ", a mode below the channels"

    def _draw_instrument(self):
        random, (_, median, spread) = self.random, self.modes[0]
        last = median + max(self.truth.get("growth", 0), 0) * self.hours[-1]
        ends, cut = [median / spread**4, last * spread**4], random.choice(3, p=[0.5, 0.25, 0.25])
        if cut:
            ends[cut - 1] = (median, last)[cut - 1] * spread ** ((-1) ** cut * random.uniform(0, 2))
        per_decade = random.choice([12, 16, 32, 64])
        count = max(int(per_decade * np.log10(ends[1] / ends[0])), 8)
        self.edges = np.geomspace(*ends, count + 1)
        #: The standard deviation of its transfer function, in the diameter's logarithm.
        self.blur = random.choice([0, 0, 0.03, 0.08])
        cuts = "whole", "cut below", "cut above"
        return f"{count} channels", cuts[cut], f"blur {self.blur}", f"{self.level:.1%} {self.noise}"

    def _numbers_below(self):
        """On (time, `FINE`)."""
        loss, growth, rate = (self.truth.get(n, n == "rate") for n in ("loss", "growth", "rate"))
        if self.collides:
            options = {"loss": f"{loss}/h", "growth": f"{growth:f}nm/h", "tol": 1e-3}
            start = ef.lognormal(self.modes)
            run = ef.evolve(start, 3600 * self.hours, kernel=f"{rate:f}*fuchs", **options)
            rows = run.number[:, None] * run.number_cdf
            return np.array([np.interp(np.log(FINE), np.log(run.diameter), row) for row in rows])
        first = np.maximum(FINE - growth * self.hours[:, None], 1e-9)
        below = sum(n * special.ndtr(np.log(first / m) / np.log(g)) for n, m, g in self.modes)
        return below * np.exp(-loss * self.hours[:, None])

    def scans(self):
        x, widths = np.log(FINE), np.diff(np.log10(self.edges))
        apart = np.log(self.edges)[:, None] - (x[1:] + x[:-1]) / 2
        passed = special.ndtr(apart / max(self.blur, x[1] - x[0]))
        values = np.diff(np.diff(self._numbers_below()) @ passed.T).clip(0) / widths
        diameter = np.sqrt(self.edges[1:] * self.edges[:-1])
        noisy = chambers.noisy(values, self.noise, self.random, self.level)
        return chambers.table(noisy * self.is_measured, 3600 * self.hours, diameter)

    def score(self, comm):
        scans, kernel = self.scans(), "fuchs" if self.collides else "none"
        try:
            result = ef.fit(scans, fit=self.truth, kernel=kernel, seed=self.seed, comm=comm)
        except (ef.InputError, ef.RunError) as error:
            return self._scored(Grade.UNSOLVED, str(error))
        if not result.converged:
            return self._scored(Grade.UNSOLVED, result.attributes["verdict"])
        truth = [value / (1 if name == "rate" else 3600) for name, value in self.truth.items()]
        misses = tuple(zip(self.truth, (result.value - truth) / result.error, strict=True))
        wrong = [f"{name} is {z:.1f} errors off" for name, z in misses if abs(z) > ALLOWANCE]
        return self._scored(Grade.WRONG if wrong else Grade.RIGHT, "; ".join(wrong), misses)

    def _scored(self, grade, remark, misses=()):
        seconds = time.process_time() - self._began
        return Score(
            self.kind, self.seed, self.title, grade, remark, 0, True, True, seconds, misses=misses
        )
