"""The kind `curve`: folds and Hopf points in two parameters, on curves in closed form."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

import eqfree_mpi as ef
from gauntlet.cases import POINT_ALLOWANCE, Case
from gauntlet.disguises import Disguised
from gauntlet.simulators import Simulator

#: Each point takes a stencil of ten calls for each unknown.
MAX_RUNS = 150_000
MAX_DRAWS = 100
TAKENS = "bogdanov-takens"


class Family(NamedTuple):
    name: str
    kind: str
    #: From a list y and the parameters α and β to a list.
    rate: Callable
    #: From a position s along the curve to (y, α, β); and the range of s.
    curve: Callable
    span: tuple
    #: The kind and the position of each special point.
    special: tuple = ()
    is_closed: bool = False


def cusp(random):
    c = random.uniform(0.5, 1.5)
    return Family(
        "a cusp",
        "fold",
        lambda y, a, b: [a + b * y[0] - c * y[0] ** 3],
        lambda s: ([s], -2 * c * s**3, 3 * c * s * s),
        (-1.5, 1.5),
        (("cusp", 0.0),),
    )


def swallowtail(random):
    """Two cusps, which may be close; or a near miss of them."""
    c = random.choice([-1, 1], p=[0.3, 0.7]) * random.uniform(0.15, 0.8)
    return Family(
        "two cusps" if c > 0 else "a near miss of cusps",
        "fold",
        lambda y, a, b: [a + b * y[0] + c * y[0] ** 2 - y[0] ** 4],
        lambda s: ([s], c * s * s - 3 * s**4, 4 * s**3 - 2 * c * s),
        (-1.5, 1.5),
        tuple(("cusp", sign * math.sqrt(c / 6)) for sign in (-1, 1) if c > 0),
    )


def _oscillator(damping):
    return lambda y, a, b: [y[1], a + b * y[0] - y[0] ** 3 - damping(y[0]) * y[1]]


def takens_folds(random):
    """A cusp, and one or two places where the damping changes its sign."""
    low, high, slope = -random.uniform(0.15, 0.4), *random.uniform([0.15, 0.8], [0.4, 2])
    both = random.random() < 0.5
    special = ((TAKENS, low), ("cusp", 0.0), (TAKENS, high))
    return Family(
        f"a cusp and {1 + both} Bogdanov-Takens",
        "fold",
        _oscillator(lambda x: slope * (high - x) * (2 * (x - low) if both else 1)),
        lambda s: ([s, 0.0], -2 * s**3, 3 * s * s),
        (-1.5, 1.5),
        special[not both :],
    )


def takens_hopf(random):
    place, slope = random.uniform([0.2, 0.8], [0.45, 2])
    end = 3 * place**2
    return Family(
        "Hopf points up to a Bogdanov-Takens",
        "hopf",
        _oscillator(lambda x: slope * (place - x)),
        lambda s: ([place, 0.0], place**3 - s * place, s),
        (-3.0, end),
        ((TAKENS, end),),
    )


def _focus(growth, random):
    omega, shear, cubic = random.uniform([0.7, -0.4, -1], [2, 0.4, 1])

    def rate(y, a, b):
        own, turning = growth(a, b) + cubic * (y[0] ** 2 + y[1] ** 2), omega * (1 + shear * b)
        return [own * y[0] - turning * y[1] + 0.3 * y[0] ** 2, own * y[1] + turning * y[0]]

    return rate


def wavy_hopf(random):
    height, pace = random.uniform([0, 1], [0.3, 4])
    return Family(
        "a wavy line of Hopf points",
        "hopf",
        _focus(lambda a, b: a - height * math.sin(pace * b), random),
        lambda s: ([0.0, 0.0], height * math.sin(pace * s), s),
        (-3.0, 3.0),
    )


def island(random):
    wide, high = random.uniform(0.25, 0.6, 2)
    return Family(
        "an island of oscillation",
        "hopf",
        _focus(lambda a, b: 0.25 * (1 - (a / wide) ** 2 - (b / high) ** 2), random),
        lambda s: ([0.0, 0.0], wide * math.cos(s), high * math.sin(s)),
        (-3 * math.pi, 3 * math.pi),
        is_closed=True,
    )


def with_slow_mode(family, rate):
    """A further component follows the first, more slowly than any other mode decays."""

    def curve(s):
        y, a, b = family.curve(s)
        return [*y, y[0]], a, b

    return family._replace(
        name=f"{family.name} and a slow mode",
        rate=lambda y, a, b: [*family.rate(y[:-1], a, b), rate * (y[0] - y[-1])],
        curve=curve,
    )


def invasion(random):
    """A harvested prey's fold, on which an absent predator becomes able to invade."""
    place = random.uniform(-0.3, 0.3)
    return Family(
        "an invasion at a fold",
        "fold",
        lambda y, a, b: [a - y[0] ** 2 - y[1] / 2, y[1] * (y[0] + b - place) / 2],
        lambda s: ([0.0, 0.0], 0.0, s),
        (-3.0, 3.0),
        (("double-zero", place),),
    )


def hyperbola(random):
    """One of two arms of folds that pass close by each other."""
    gap = random.uniform(0.06, 0.2)
    return Family(
        "an arm of a hyperbola",
        "fold",
        lambda y, a, b: [(a * a - b * b - gap * gap) - y[0] ** 2],
        lambda s: ([0.0], math.hypot(s, gap), s),
        (-3.0, 3.0),
    )


FAMILIES = (cusp, swallowtail, takens_folds, takens_folds, takens_hopf, wavy_hopf, island)


class Turned:
    """A family as a flow in q, at the second parameter r. These are α and β, turned and shifted."""

    has_edge = is_map = False

    def __init__(self, family, random):
        self.family, self.name, self.r = family, family.name, 0.0
        self.turn(random)

    def turn(self, random):
        angle = random.choice([0, random.uniform(0, 2 * math.pi)], p=[0.3, 0.7])
        self._cos, self._sin = math.cos(angle), math.sin(angle)
        self._q0, self._r0 = random.uniform(-0.2, 0.2, 2).tolist()

    def rate(self, y, q):
        q, r = q - self._q0, self.r - self._r0
        return self.family.rate(y, self._cos * q + self._sin * r, self._cos * r - self._sin * q)

    def branch(self, s):
        y, a, b = self.family.curve(s)
        return y, self._q0 + self._cos * a - self._sin * b, self._r0 + self._sin * a + self._cos * b


class TwoParameters(Simulator):
    """Its second parameter is r."""

    @property
    def r(self):
        return self.system.flow.r

    @r.setter
    def r(self, value):
        self.system.flow.r = value
        self._mean.cache_clear()


class CurveCase(Case):
    def __init__(self, kind, seed):
        self.kind, self.seed, self._began, self.misses = kind, seed, time.process_time(), ()
        self.random = random = np.random.default_rng([53, seed])
        self._draw_style(adaptive=True)
        self.family = FAMILIES[random.integers(len(FAMILIES))](random)
        # These have a generator of their own, so that the other seeds keep their cases.
        if (rare := (own := np.random.default_rng([54, seed])).random()) < 0.05:
            self.family = invasion(own)
        elif rare > 0.95:
            self.family = hyperbola(own)
        elif rare < 0.17:
            self.family = with_slow_mode(self.family, own.uniform(0.03, 0.15))
        self.flow = Turned(self.family, random)
        size, burst = random.choice([1, 2, 3, 6], p=[0.4, 0.35, 0.2, 0.05]), random.choice([0.5, 1])
        self.system = Disguised(self.flow, int(size), burst, random)
        self.model = model = TwoParameters(self.system, self.style, burst, 1.5, random)
        while not any(self._draw_intervals() for _ in range(MAX_DRAWS)):
            # At this angle the curve runs along the first parameter, and no branch crosses it.
            self.flow.turn(random)
        self.solvable, self.tol = True, 10 ** random.uniform(*self.style.tolerances)
        self.options = {"tol": self.tol, "seed": seed, "max_runs": MAX_RUNS}
        self.title = f"{self.family.name}, {self.system.size} unknowns, {self.style.name}"
        self.unit_over_scale = 1.0
        if (twist := random.random()) < 0.12:
            self.solvable = twist < 0.08
            model.lift_error = 10 * self.tol * random.choice([-1, 1], self.system.size)
            model.healing_rate, self.options["healing_time"] = 35 / burst, burst * self.solvable
            self.title += ", a biased lift" + ", healed" * self.solvable
        elif twist < 0.24:
            self.unit_over_scale = 10 ** random.uniform(-1, 0 if self.noisy else 1)
            model.scale = model.unit / self.unit_over_scale
            self.title += ", a poor scale"

        # The bifurcation is as far off as a branch at this tolerance may leave it.
        y, q, model.r = self.flow.branch(self.position)
        off = self.tol * random.uniform(-0.5, 0.5, self.system.size + 1)
        model.start, model.p = self.system.revealed(y, q) + off[1:], model.p_of(q + off[0])
        state = model.initial_state()
        self.through = ef.Bifurcation(self.family.kind, model.p, 0.0, state, np.zeros(0))

    def _draw_intervals(self):
        """Also the start, and the span of the curve within them. False if the right answer would
        turn on the tolerance: if the curve grazes an edge, or has a special point there."""
        random, family = self.random, self.family
        self.low, self.high = random.uniform(0.4, 1.0, (2, 2)) * [[-1], [1]]
        places = np.linspace(*family.span, 3001)
        values = np.array([self.flow.branch(s)[1:] for s in places])
        depth = np.minimum(values - self.low, self.high - values).min(axis=1)
        index = random.integers(1000, 2000) if family.is_closed else random.integers(1, 3000)
        self.position, way = places[index], values[index + 1] - values[index - 1]
        is_apart = all(abs(s - self.position) > 0.12 for _, s in family.special)
        if depth[index] < 0.05 or abs(way[1]) < 0.4 * np.linalg.norm(way) or not is_apart:
            return False
        spans = []
        for margin in (0.0, 0.04, -0.04):
            outside = np.flatnonzero(depth < margin)
            spans.append([outside[outside < index].max(initial=0)])
            spans[-1].append(outside[outside > index].min(initial=3000))
        self.span = places[spans[0]]
        inner, outer = places[spans[1]], places[spans[2]]
        self.special = [(kind, s) for kind, s in family.special if outer[0] <= s <= outer[1]]
        is_inside = all(inner[0] <= s <= inner[1] for _, s in self.special)
        return is_inside and np.abs(values[spans[1]] - values[spans[2]]).max() < 0.2

    def call(self, options):
        model = self.model
        intervals = model.p_of(np.array([self.low[0], self.high[0]])), (self.low[1], self.high[1])
        result = ef.continuation(model, ("p", "r"), intervals, through=self.through, **options)
        return result, lambda: self._special_fault(result) or self._point_fault(result)

    def _shares(self, pairs):
        q, r = np.transpose(pairs)
        return np.stack([self.model.q_of(q), r], axis=-1) / (self.high - self.low)

    def _exact(self, s):
        """In the units of the tolerance."""
        y, q, r = self.flow.branch(s)
        state = self.system.revealed(y, q) * self.unit_over_scale
        return np.append(state, np.array([q, r]) / (self.high - self.low))

    def _allowance(self):
        """For the simulator's own error in a multiplier. Runge–Kutta steps keep a fold exact."""
        is_exact = self.family.kind == "fold" and self.system.core == 1 and not self.style.adaptive
        return 1e-9 if is_exact and self.style.adaptive is None else self.style.accuracy

    def _special_fault(self, result):
        claim, kinds = result.error_estimate + self._allowance(), [k for k, _ in self.special]
        exact = np.reshape([self._exact(s)[-2:] for _, s in self.special], (-1, 2))
        for found in (result.bifurcations, result.bifurcations[::-1]):
            if [each.kind for each in found] != kinds:
                continue
            pairs = np.reshape([each.parameter for each in found], (-1, 2))
            if np.abs(misses := self._shares(pairs) - exact).max(initial=0) <= claim:
                units = (self.high - self.low) * [self.model.p_unit, 1]
                self.misses = tuple(
                    (each.kind, float(z))
                    for each, miss in zip(found, misses, strict=True)
                    for z in miss * units / each.parameter_error
                )
                return ""
        listed = [(each.kind, self._shares(each.parameter)) for each in result.bifurcations]
        return f"found {listed} for {kinds} at {exact.tolist()}, ± {claim:.1e}"

    def _point_fault(self, result):
        states = result.state / self.model.unit * self.unit_over_scale
        points = np.hstack([states, self._shares(result.parameter)])
        allowed = POINT_ALLOWANCE * result.error_estimate
        allowed += self._allowance() * max(self.unit_over_scale, 1)
        grid = np.linspace(self.span[0] - 0.1, self.span[1] + 0.1, 1500)
        table = np.array([self._exact(s) for s in grid])
        for point in points:
            nearest = grid[np.linalg.norm(table - point, axis=1).argmin()]
            fit = optimize.least_squares(
                lambda s, x=point: self._exact(s[0]) - x, nearest, gtol=None
            )
            if (miss := np.abs(fit.fun).max()) > allowed:
                return f"a point is {miss:.1e} off the curve, with {result.error_estimate:.1e}"
        own = np.vstack([points[:, -2:], *(self._shares(b.parameter) for b in result.bifurcations)])
        inside = table[(self.span[0] < grid) & (grid < self.span[1]), -2:]
        gaps = np.abs(inside[:, None] - own).max(axis=2).min(axis=1)
        if gaps.max() > 0.08 + allowed:
            return f"the curve lacks a part, {gaps.max():.2f} from its nearest point"
        return ""
