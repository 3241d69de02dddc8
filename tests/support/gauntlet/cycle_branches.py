"""The kind `cycle-branch`: circles in disguise, whose sizes, periods and bifurcations are exact."""

import math
import time

import numpy as np
from scipy import optimize

import eqfree_mpi as ef
from gauntlet.cases import POINT_ALLOWANCE, Case
from gauntlet.disguises import Disguised
from gauntlet.simulators import Simulator

#: A run is one segment or less, and a branch has some twenty cycles.
MAX_RUNS = 200_000


class Circles:
    """r′ = k r g(r², q) and θ′ = ω (1 + shear · r² + detuning · q)(1 − unevenness · y).

    `curve` gives r² and q at each position of the `span`, which covers the `interval`. Each of the
    `bifurcations` is a kind and a position.
    """

    has_edge = is_map = is_closed = False
    exists, core, unevenness, interval = True, 2, 0.0, (-1.0, 1.0)

    def __init__(self, random):
        self.omega, self.size = random.uniform(1, 3), random.uniform(0.3, 0.8)
        self.shear, self.detuning = random.uniform(-0.2, 0.2, 2)
        self.gain = self.omega * random.uniform(0.05, 0.2)
        self.level, self.sign = random.uniform(-0.3, 0.3), random.choice([1, 1, -1])
        self.draw(random)

    def branch(self, position):
        return np.zeros(self.core), 0.0

    def turning(self, square, q):
        return self.omega * (1 + self.shear * square + self.detuning * q)

    def rate(self, state, q):
        x, y = state
        square = x * x + y * y
        growth = self.gain * self.growth(square / self.size, q)
        turning = self.turning(square, q) * (1 - self.unevenness * y)
        return [growth * x - turning * y, growth * y + turning * x]

    def at(self, position):
        """The radius, q and the period."""
        share, q = self.curve(position)
        square = self.size * max(share, 0)
        slowing = math.sqrt(max(1 - self.unevenness**2 * square, 1e-30))
        return math.sqrt(square), q, 2 * math.pi / self.turning(square, q) / slowing

    def exponents(self, position):
        """Those of the multipliers that may pass 0, up to positive factors."""
        share, q = self.curve(position)
        return [share * (self.growth(share + 1e-6, q) - self.growth(share - 1e-6, q)) / 2e-6]


class Plain(Circles):
    name = "a Hopf point"

    def draw(self, random):
        self.span, self.bifurcations = (0, math.sqrt(1 - self.level)), [("hopf", 0)]
        self.unevenness = random.choice([0, random.uniform(0, 0.6)])

    def growth(self, share, q):
        return self.sign * (q - self.level - share)

    def curve(self, position):
        return position**2, self.level + position**2


class Stalling(Plain):
    name = "a saddle-node on the cycle"

    def draw(self, random):
        last = random.uniform(0.6, 0.8)
        self.sign, self.unevenness, self.gain = 1, 1 / last / math.sqrt(self.size), 2 * self.gain
        self.span, self.bifurcations = (0, last), [("hopf", 0), ("infinite-period", last)]


class Subcritical(Circles):
    name = "a fold of cycles"

    def draw(self, random):
        self.turn = random.uniform(0.25, 0.75)
        self.span = 0, math.sqrt(self.turn + math.sqrt(self.turn**2 + 1 - self.level))
        self.bifurcations = [("hopf", 0), ("fold", math.sqrt(self.turn))]
        self.gain /= 2

    def growth(self, share, q):
        return q - self.level + share * (2 * self.turn - share)

    def curve(self, position):
        return position**2, self.level - position**2 * (2 * self.turn - position**2)


class Abrupt(Circles):
    """Only the smallest cycles show where their Hopf point is."""

    name = "a Hopf point that large cycles belie"

    def draw(self, random):
        self.shift, self.knee = random.uniform(0.1, 0.3), 10 ** random.uniform(-2.3, -1.5)
        self.bifurcations = [("hopf", 0)]
        self.span = 0, optimize.brentq(lambda s: self.curve(s)[1] - 1, 0, 2)

    def growth(self, share, q):
        return q - self.curve(math.sqrt(abs(share)))[1]

    def curve(self, position):
        share = position**2
        return share, self.level - 0.3 + share + self.shift * share / (share + self.knee)


class Bubble(Circles):
    name = "two Hopf points"

    def draw(self, random):
        self.width = random.uniform(0.3, 0.6)
        self.span, self.bifurcations = (0, math.pi), [("hopf", 0), ("hopf", math.pi)]

    def growth(self, share, q):
        return self.sign * (1 - ((q - self.level) / self.width) ** 2 - share) * self.width

    def curve(self, position):
        return math.sin(position) ** 2, self.level - self.width * math.cos(position)


class Neck(Circles):
    """The cycles shrink as if to a Hopf point, and grow again."""

    name = "a neck"

    def draw(self, random):
        self.least, self.span, self.bifurcations = 10 ** random.uniform(-1.7, -0.7), (-1, 1), []

    def growth(self, share, q):
        return self.least + (q - self.level) ** 2 - share

    def curve(self, position):
        return self.least + (position - self.level) ** 2, position


class Isola(Circles):
    name, is_closed = "an isola", True

    def draw(self, random):
        self.width, self.span = random.uniform(0.35, 0.6), (-1.5, 2 * math.pi - 1.5)
        self.bifurcations = [("fold", 0), ("fold", math.pi)]

    def growth(self, share, q):
        return self.width**2 - (q - self.level) ** 2 - (share - 1) ** 2

    def curve(self, position):
        return 1 + self.width * math.sin(position), self.level - self.width * math.cos(position)


class Torus(Circles):
    """In the plane across the circle, deviations turn by `twist` for each turn along it. They grow
    at the rate `first` along one axis that turns with them, and `second` along the other."""

    name, core = "a torus", 3

    def draw(self, random):
        self.twist, self.span = random.uniform(0.1, 0.4), (-1, 1)
        self.bifurcations = [("torus", self.level)]

    def curve(self, position):
        return 1.0, position

    def exponents(self, position):
        return [position - self.level] * 2

    def rate(self, state, q):
        x, y, z = state
        radius, (first, second) = math.hypot(x, y), self.exponents(q)
        cos, sin, out = x / radius, y / radius, radius - math.sqrt(self.size)
        turning = self.turning(self.size, q)
        mean = self.gain * ((first + second) / 2 - (out * out + z * z) / self.size)
        half, twist = self.gain * (first - second) / 2, self.twist * turning
        outwards = mean * out + half * (cos * out + sin * z) - twist * z
        upwards = mean * z + half * (sin * out - cos * z) + twist * out
        return [outwards * cos - turning * y, outwards * sin + turning * x, upwards]


class Flip(Torus):
    """Half a turn, as on a Möbius strip, makes both multipliers negative."""

    name = "a flip"

    def draw(self, random):
        self.twist, self.span, self.bifurcations = 0.5, (-1, 1), [("flip", self.level)]

    def exponents(self, position):
        return [position - self.level, -2.0]


class Focus(Neck):
    name, exists = "no cycle", False

    def growth(self, share, q):
        return -self.least / 4


FAMILIES = {Plain: 4, Subcritical: 4, Bubble: 3, Flip: 2, Torus: 2, Stalling: 2, Neck: 1, Isola: 1}
FAMILIES[Focus] = 0.6


def _least(function, low, high):
    share = optimize.fminbound(lambda t: function(low + t * (high - low)), 0, 1, xtol=1e-9)
    return low + share * (high - low)


class CycleBranchCase(Case):
    def __init__(self, kind, seed):
        self.kind, self.seed, self._began, self.misses = kind, seed, time.process_time(), ()
        self.random = random = np.random.default_rng([53, seed])
        self._draw_style(adaptive=True)
        weights = np.array(list(FAMILIES.values()))
        self.flow = flow = random.choice(list(FAMILIES), p=weights / weights.sum())(random)
        # With a generator of its own, so that the other seeds keep their cases.
        if (own := np.random.default_rng([55, seed])).random() < 0.06:
            self.flow = flow = Abrupt(own)
        size, turn = random.choice([2, 3, 5], p=[0.65, 0.28, 0.07]), 2 * math.pi / flow.omega
        self.system = system = Disguised(flow, int(size), turn / 4, random)
        burst, self.solvable = turn * random.choice([0.1, 0.3, 1]), flow.exists
        self.model = model = Simulator(system, self.style, burst, 1.3 * flow.omega, random)
        finest = -3 if isinstance(flow, Stalling) else -4.5
        self.tol = 10 ** random.uniform(*np.maximum(self.style.tolerances, finest))
        self.options = {"tol": self.tol, "seed": seed, "max_runs": MAX_RUNS}
        self.from_hopf = ("hopf", 0) in flow.bifurcations and random.random() < 0.7
        self.title = f"{flow.name}, {system.size} unknowns, {self.style.name}"
        if self.from_hopf:
            model.start, model.p = system.revealed(np.zeros(2), -0.9), model.p_of(-0.9)
            self.title += ", from the Hopf point"
        else:
            self._draw_start()
        if (twist := random.random()) < 0.1:
            model.lift_error, model.healing_rate = 0.02, 100 / turn
            self.options["healing_time"] = turn / 6 * (twist < 0.08)
            self.title += ", a biased lift" + ", healed" * (twist < 0.08)

    def _draw_start(self):
        """Near a cycle that is neither small, nor slow, nor close to neutral."""
        flow, model, random = self.flow, self.model, self.random
        places = np.linspace(*flow.span, 41)[2:-2]
        radii, _, periods = np.array([flow.at(s) for s in places]).T
        gaps = np.array([np.abs(flow.exponents(s)).min() for s in places])
        fit = (radii > radii.max() / 2) & (periods < 2 * periods.min())
        radius, q, period = flow.at(random.choice(places[fit & (gaps >= gaps[fit].max() / 2)]))
        y = np.eye(flow.core)[0] * radius * random.uniform(0.97, 1.03)
        model.start, model.p = self.system.revealed(y, q), model.p_of(q)
        self.options["period"] = period * random.uniform(0.75, 1.3)

    def call(self, options):
        model, interval = self.model, tuple(map(self.model.p_of, self.flow.interval))
        if self.from_hopf:
            steady = ef.continuation(model, "p", interval, **options)
            found = [each for each in steady.bifurcations if each.kind == "hopf"]
            if not found:
                raise ef.RunError(f"no Hopf point to start from: {steady.attributes['verdict']}")
            options = options | {"through": found[self.random.integers(len(found))]}
        result = ef.continuation(model, "p", interval, **options)
        return result, lambda: self._fault(result)

    def _fault(self, result):
        if not self.flow.exists:
            return "there is no cycle"
        claim = result.error_estimate + self.style.accuracy
        return self._bifurcation_fault(result, claim) or self._point_fault(result, claim)

    def _bifurcation_fault(self, result, claim):
        flow, model, length = self.flow, self.model, np.ptp(self.flow.interval)
        exact = sorted(((flow.at(s)[1], kind) for kind, s in flow.bifurcations))
        found = sorted(result.bifurcations, key=lambda each: each.parameter)
        listed = [(model.q_of(each.parameter), each.kind) for each in found]
        if [kind for _, kind in listed] != [kind for _, kind in exact] or any(
            abs(own[0] - true[0]) > claim * length for own, true in zip(listed, exact, strict=True)
        ):
            both = (", ".join(f"{kind} {q:.5f}" for q, kind in each) for each in (listed, exact))
            return "found [{}] for [{}]".format(*both) + f", ± {claim * length:.1e}"
        self.misses = tuple(
            (each.kind, float((each.parameter - model.p_of(q)) / each.parameter_error))
            for each, (q, _) in zip(found, exact, strict=True)
        )
        return ""

    def _exact(self, position):
        """The extremes, the period's logarithm and q's share. On a circle each component is a
        trigonometric polynomial of degree 2, so six values give all others."""
        radius, q, period = self.flow.at(position)
        angles, padding = np.arange(6) * np.pi / 3, (0, self.flow.core - 2)
        circle = (np.pad([math.cos(angle), math.sin(angle)], padding) for angle in angles)
        terms = np.fft.rfft([self.system.revealed(radius * y, q) for y in circle], axis=0)
        states = np.fft.irfft(terms, 4096, axis=0) * 4096 / 6
        figures = math.log(period), q / np.ptp(self.flow.interval)
        return np.concatenate([states.min(axis=0), states.max(axis=0), figures])

    def _point_fault(self, result, claim):
        flow, unit, values = self.flow, self.model.unit, self.model.q_of(result.parameter)
        figures = np.log(result.period), values / np.ptp(flow.interval)
        points = np.column_stack([result.state_min / unit, result.state_max / unit, *figures])
        margin = 0.02 * np.ptp(flow.span)
        grid = np.linspace(flow.span[0] - margin, flow.span[1] + margin, 209)
        table, places = np.array([self._exact(s) for s in grid]), []
        for index, point in enumerate(points):

            def miss(position, point=point):
                return np.abs(self._exact(position) - point).max()

            gaps = np.abs(table - point).max(axis=1)
            nearest, step = grid[gaps.argmin()], grid[1] - grid[0]
            brackets = [(nearest - step, nearest + step)]
            if isinstance(flow, Stalling):
                # The period rises too steeply for the grid, so the place follows from it.
                left = flow.span[1] - self._place_of_period(result.period[index])
                brackets += [(flow.span[1] - 1.1 * left, flow.span[1] - left / 1.1)]
            places.append(s := min((_least(miss, *each) for each in brackets), key=miss))
            if miss(s) > POINT_ALLOWANCE * claim:
                return f"a cycle is {miss(s):.1e} off the branch, with a claim of {claim:.1e}"
            counts = {np.sum(np.array(flow.exponents(s + by * claim)) > 0) for by in (-3, 0, 3)}
            if not result.in_doubt[index] and result.unstable[index] not in counts:
                return f"{result.unstable[index]} unstable modes at {values[index]:.4f}: {counts}"
        places += [s for _, s in flow.bifurcations]
        edges = np.sort([*np.clip(places, *flow.span), *flow.span])
        ends = np.diff(edges)[[0, -1]].max() * (not flow.is_closed)
        if ends > margin or np.diff(edges).max() > np.ptp(flow.span) / 2:
            return f"the branch covers only {min(places):.2f} to {max(places):.2f} of {flow.span}"
        return ""

    def _place_of_period(self, period):
        def gap(position):
            return abs(math.log(self.flow.at(position)[2] / period))

        distances = np.geomspace(1e-9, 0.5, 400)
        return min(self.flow.span[1] - distances, key=gap)
