"""Boxes with growth, evaporation, nucleation, breakup, an outlet, and rates that vary in time.

A third of the cases have an exact answer. The others are judged by the sectional scheme at a
tighter tolerance, and by the balance of the mass.
"""

import boxes
import numpy as np

import eqfree_mpi as ef
from gauntlet import rates
from gauntlet.coagulation import CoagulationCase, curve_gap, random_data, worst

#: The share of the cases that particles solve.
PARTICLE_SHARE = 0.25
#: The sectional scheme keeps the balance of the mass to this share.
MAX_IMBALANCE = 1e-8
#: The exact answers are for a true exponential, of which `exponential` is a table.
EXACT_SLACK = 2e-5


class Processes(CoagulationCase):
    stream = 202

    def _draw(self):
        random, self.known = self.random, None
        self.noisy = bool(random.random() < PARTICLE_SHARE)
        self.scheme = "particles" if self.noisy else "sectional"
        self.tol = 10 ** random.uniform(*((-2, -1.5) if self.noisy else (-3.3, -2)))
        return (self._draw_known, self._draw_abstract, self._draw_aerosol)[self.seed % 3]()

    def _draw_known(self):
        random = self.random
        times, (a, b) = np.sort(10 ** random.uniform(-1, 0.6, 2)), random.uniform(0.1, 1, 2)
        shape, pulse = rates.in_time(random, 24)
        share, form = (
            10 ** random.uniform(-2.5, -0.3),
            random.choice(["function", "table", "source"]),
        )
        name, self.known = [
            ("breakup", boxes.breakup(10 * times)),
            ("breakup and collisions", boxes.breakup_and_collisions(10 * a, times)),
            ("growth and collisions", boxes.growth_and_collisions(2 * a - 1, times)),
            ("evaporation", boxes.evaporation(a / 2, times)),
            ("breakup of one size", boxes.breakup_of_one_size(times)),
            ("an outlet", boxes.outlet(2 + 20 * a, times / 2)),
            ("varying rates", boxes.varying_rates(times)),
            (f"nucleation {shape}", boxes.varying_nucleation(pulse, 10 * a, b, (19.0, 24.0))),
            ("narrow fragments", boxes.narrow_fragments(share, share * (0.03 + a / 8), times[1])),
            (f"a brief pulse of a {form}", boxes.brief_pulse(20 + 5e4 * a**8, 1.5 + 3 * b, form)),
            ("evaporation and regrowth", boxes.regrowth(a, b, *times)),
        ][random.integers(11)]
        self.initial, self.times, self.options, _ = self.known
        return f"exact: {name}{self._draw_twist(name)}"

    def _draw_twist(self, name):
        """With a generator of its own, so that the other draws stay."""
        random, options = np.random.default_rng([204, self.seed]), self.options
        if options["kernel"] == "constant" and "rate" not in options and random.random() < 0.5:
            flat = [lambda time: 4.0, {"Time": [0, 99], "Rate": [4, 4]}][random.integers(2)]
            self.options = options | {"kernel": "0.25*constant", "rate": flat}
            return ", a flat rate"
        if name == "evaporation" and random.random() < 0.5:
            self.known = boxes.steady_loss_of_volume(random.uniform(0.2, 2), self.times)
            self.initial, self.times, self.options, _ = self.known
            return " of a constant volume"
        if name == "an outlet" and random.random() < 0.6:
            edge, (a, b) = 10 ** random.uniform(-0.5, 0.7), random.uniform(0.3, 1.2, 2)
            jumps = boxes.jump_of_growth(edge, a, b), boxes.jump_of_loss(edge, 2 * a)
            self.known = jumps[which := random.integers(2)]
            self.initial, self.times, self.options, _ = self.known
            return f" replaced by a jump of the {('growth', 'loss')[which]}"
        if name == "narrow fragments" and random.random() < 0.5:
            self.known = boxes.chipped_fragments(10 ** random.uniform(-2.3, -0.5), self.times[-1])
            self.initial, self.times, self.options, _ = self.known
            return " with jumps"
        # These answers hold for all sizes at all times.
        if name in ("breakup", "breakup and collisions", "growth and collisions", "varying rates"):
            return self._draw_passing(random)
        return ""

    def _draw_passing(self, random):
        if not self.noisy and random.random() < 0.6:
            when, above = self.times[-1] * 10 ** random.uniform(-2.5, 0), random.uniform(1, 5)
            if 0.01 < (level := self._share(when, above)) < 0.99:
                self.options = self.options | {"above": above, "level": level}
                return ", a passing time"
        return ""

    def _share(self, time, above):
        below, whole = self.known.below(time, np.array([above, 1e200]))[1]
        return 1 - below / whole

    def _passing_fault(self, result):
        if "level" not in self.options or np.isnan(time := result.passing_time):
            return ""
        times = np.clip(time + result.passing_time_error * np.linspace(-1, 1, 21), 0, None)
        gaps = [self._share(each, self.options["above"]) - self.options["level"] for each in times]
        is_within = min(gaps) < EXACT_SLACK and max(gaps) > -EXACT_SLACK
        return "" if is_within else f"no crossing at {time:.4g} ± {result.passing_time_error:.1e}"

    def _draw_abstract(self):
        random, end = self.random, 10 ** self.random.uniform(-0.5, 0.7)
        total = round(random.uniform(-0.3, 0.7), 2)
        kernel = rates.homogeneous(random, total, round(total + random.uniform(0, 0.2), 2))
        name, own = [(kernel.name, kernel.function), ("constant",) * 2, ("none",) * 2][
            random.integers(3)
        ]
        form, self.initial = random_data(random, 1.0)
        self.times, self.options = [end * random.uniform(0.1, 0.9), end], {"kernel": own}
        self.options |= {"rate": 1.0} if own != "none" else {}
        names = [name, form]
        for draw in random.choice(rates.PROCESSES, random.integers(1, 4), replace=False):
            title, options = draw(random, end)
            option, rate = next(iter(options.items()))
            if callable(rate) and draw is not rates.regrowth and random.random() < 0.4:
                shape, factor = rates.in_time(random, end)
                options[option] = lambda s, t, rate=rate, factor=factor: rate(s) * factor(t)
                title += f" {shape}"
            names.append(title)
            self.options |= options
        return ", ".join(names)

    def _draw_aerosol(self):
        random, hours = self.random, self.random.uniform(2, 12)
        modes = random.uniform([2.5, 1.4, 1.3], [4, 2.2, 1.8], (random.integers(1, 3), 3))
        self.initial = ef.lognormal([(10**n, 10**median, spread) for n, median, spread in modes])
        self.times, self.tol = (
            [3600 * hours * random.uniform(0.3, 0.9), 3600 * hours],
            max(self.tol, 3e-3),
        )
        growth, (shape, factor) = random.uniform(-2, 8), rates.in_time(random, 3600 * hours)
        self.options, names = (
            {"kernel": "fuchs", "growth": f"{growth:.2f}nm/h"},
            [f"fuchs, {growth:.2f} nm/h"],
        )
        if random.random() < 0.6:
            peak, size = 10 ** random.uniform(-1, 1.3), f"{random.uniform(1.5, 6):.1f}nm"
            self.options |= {"nucleation": lambda t: peak * factor(t), "nucleation_size": size}
            names.append(f"nucleation {shape}")
        if random.random() < 0.5:
            self.options["loss"] = f"{random.uniform(0.02, 0.5):.2f}/h"
            names.append("a loss")
        if random.random() < 0.2:
            self.options |= {"fractal_dimension": random.uniform(1.8, 2.8), "primary_diameter": 15}
            names.append("agglomerates")
        return ", ".join(names)

    def _solve(self, scheme, tol, **options):
        return ef.evolve(self.initial, self.times, scheme=scheme, tol=tol, **self.options | options)

    def _judge(self, result, comm):
        return None if self.known else super()._judge(result, comm)

    def _fault(self, result, judge, comm):
        if not self.noisy and not boxes.imbalance(result) < MAX_IMBALANCE:
            return f"the mass is out of balance by {boxes.imbalance(result):.1e}"
        if self.known:
            miss = self.known.error(result) - EXACT_SLACK
            fault = worst({"the exact answer": miss}, result.error_estimate)
            return fault or self._passing_fault(result)
        gaps = [np.abs(getattr(result, n) / getattr(judge, n) - 1) for n in ("number", "mass")]
        gap = max(np.max(gaps), curve_gap(result, judge))
        return worst({"the tighter run": gap - judge.error_estimate}, result.error_estimate)
