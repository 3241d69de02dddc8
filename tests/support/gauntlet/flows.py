"""Small systems y′ = rate(y, q), each with a branch of fixed points in closed form.

Their states, their rates and the parameter q are all of order 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Flow(NamedTuple):
    name: str
    #: Takes and gives a list. For a map it is the next state.
    rate: Callable
    #: From a position s along the branch to (y, q); and the range of s.
    branch: Callable
    span: tuple
    #: The kind and the position of each bifurcation.
    bifurcations: tuple = ()
    is_map: bool = False
    #: Whether y[0] cannot be negative, and has no noise at 0.
    has_edge: bool = False
    has_fixed_point: bool = True
    is_loop: bool = False

    def jacobian(self, y, q):
        """By complex steps, which are exact."""
        steps = np.asarray(y) + 1e-30j * np.eye(len(y))
        return np.array([self.rate(list(row), q) for row in steps]).imag.T / 1e-30

    def multipliers(self, y, q, time):
        values = np.linalg.eigvals(self.jacobian(y, q)).astype(complex)
        return values if self.is_map else np.exp(values * time)


def variant(draw):
    """A further uniform number from a draw's digits, which leaves the later draws alone."""
    return abs(draw) * 1e6 % 1


#: Wide enough for any interval that is drawn.
LINE = (-12.0, 12.0)


def s_curve(random):
    a, tilt = random.uniform(0.3, 1.2), random.uniform(-0.15, 0.15)
    turn = math.sqrt(a / 3)
    if variant(a) < 0.15:
        return _with_absent_species(a, tilt, turn + 0.1 + variant(a))
    if variant(a) > 0.85:
        return _small_loop(tilt, 0.25 * a, variant(tilt))
    if 0.5 < variant(a) < 0.65:
        return _sharp_folds(tilt, a * 0.1 ** (2 * variant(tilt)) / 2, 0.02 + 0.04 * a)
    return Flow(
        "S-curve",
        lambda y, q: [q - tilt + a * y[0] - y[0] ** 3],
        lambda s: ([s], tilt + s**3 - a * s),
        (-2.6, 2.6),
        (("fold", -turn), ("fold", turn)),
    )


def _small_loop(middle, radius, shape):
    height = radius * (0.7 + shape)

    def rate(y, q):
        square = (y[0] / height) ** 2 + ((q - middle) / radius) ** 2
        return [height * (1 - square) / (1 + square)]

    return Flow(
        "small loop",
        rate,
        lambda s: ([height * math.sin(s)], middle + radius * math.cos(s)),
        (-math.pi / 2, 3 * math.pi / 2),
        (("fold", 0.0), ("fold", math.pi)),
        is_loop=True,
    )


def _sharp_folds(tilt, half, width):
    """A Z with rounded tips, which may be small as a whole."""
    half += 1.5 * width

    def level(y):
        return tilt + y + ((y - half) ** 2 + width**2) ** 0.5 - ((y + half) ** 2 + width**2) ** 0.5

    turn = optimize.brentq(lambda y: level(y + 1e-30j).imag, 0, 3)
    return Flow(
        "sharp folds",
        lambda y, q: [q - level(y[0])],
        lambda s: ([s], level(s)),
        LINE,
        (("fold", -turn), ("fold", turn)),
    )


def _with_absent_species(a, tilt, place):
    """A second component is 0 all along the branch, and can invade beyond some place."""

    def rate(y, q):
        own = q - tilt + a * y[0] - y[0] ** 3 - y[0] * y[1] ** 2
        return [own, y[1] * ((y[0] - place) / (1 + y[0] ** 2) - y[1] ** 2)]

    turn = math.sqrt(a / 3)
    points = ("fold", -turn), ("fold", turn), ("branch", place)
    return Flow(
        "S-curve with an absent species",
        rate,
        lambda s: ([s, 0.0], tilt + s**3 - a * s),
        (-2.6, 2.6),
        points,
    )


def _oscillator(name, growth, random, places):
    frequency = random.choice([random.uniform(0.7, 2.5), random.uniform(2.5, 6)])
    squeeze = random.uniform(0.6, 1.6)

    def rate(y, q):
        own = growth(q) - 0.5 * (y[0] ** 2 + y[1] ** 2)
        return [own * y[0] - frequency * squeeze * y[1], own * y[1] + frequency / squeeze * y[0]]

    return Flow(name, rate, lambda s: ([0.0, 0.0], s), LINE, tuple(("hopf", s) for s in places))


def hopf(random):
    place, slope = random.uniform(-0.4, 0.4), random.uniform(0.5, 1.2) * random.choice([-1, 1])
    return _oscillator("Hopf", lambda q: slope * math.tanh(q - place), random, [place])


def close_hopfs(random):
    place, half, width = random.uniform([-0.3, 0.03, 0.15], [0.3, 0.15, 0.4])

    def growth(q):
        return (half**2 - (q - place) ** 2) / (width**2 + (q - place) ** 2)

    return _oscillator("close Hopfs", growth, random, [place - half, place + half])


def hopf_near_fold(random):
    """As near a Bogdanov–Takens point."""
    a, damping = random.uniform(0.6, 1.2), random.uniform(0.4, 1.0)
    turn = math.sqrt(a / 3)
    place = turn + 10 ** random.uniform(-1.7, -0.5)
    return Flow(
        "Hopf near a fold",
        lambda y, q: [y[1], q + a * y[0] - y[0] ** 3 + damping * (y[0] - place) * y[1]],
        lambda s: ([s, 0.0], s**3 - a * s),
        (-2.6, 2.6),
        (("fold", -turn), ("fold", turn), ("hopf", place)),
    )


def pitchfork(random):
    place = random.uniform(-0.3, 0.3)

    if variant(place) > 0.85:
        return _two_pitchforks(place, variant(place) - 0.7)
    if variant(place) < 0.25:
        return _imperfect_pitchfork(place, 10 ** (-3 + 4 * variant(place)))

    def rate(y, q):
        return [math.tanh(q - place) * y[0] - y[0] ** 3]

    return Flow("pitchfork", rate, lambda s: ([0.0], s), LINE, (("branch", place),))


def _two_pitchforks(place, gap):
    """One mode turns unstable and then another stable, so their multipliers change places."""

    def rate(y, q):
        return [
            math.tanh(q - place) * y[0] - y[0] ** 3,
            math.tanh(place + gap - q) * y[1] - y[1] ** 3,
        ]

    points = ("branch", place), ("branch", place + gap)
    return Flow("two pitchforks", rate, lambda s: ([0.0, 0.0], s), LINE, points)


def _imperfect_pitchfork(place, push):
    """Another branch passes near, and does not cross."""

    def branch(s):
        y = math.exp(3 * s) if s < -0.5 else math.exp(-1.5) * (1 + 3 * (s + 0.5))
        return [y], place + y**2 - push / y

    def rate(y, q):
        return [((q - place - y[0] ** 2) * y[0] + push) / (1 + y[0] ** 2)]

    return Flow("imperfect pitchfork", rate, branch, (-2.7, 5))


def pitchfork_side(random):
    place = random.uniform(-0.4, 0.1)
    if variant(place) < 0.15:
        return _hopfs_beside_a_tip(place, 0.15 + variant(place))
    return Flow(
        "side of a pitchfork",
        lambda y, q: [(q - place - y[0] ** 2) * y[0] / (1 + y[0] ** 2)],
        lambda s: ([s], place + s**2),
        (-3.6, 3.6),
        (("branch", 0.0),),
    )


def _hopfs_beside_a_tip(place, reach):
    def rate(y, q):
        growth = (reach**2 - y[0] ** 2) / (1 + y[0] ** 2)
        return [(q - place - y[0] ** 2) * y[0] / (1 + y[0] ** 2), *_spiral(y[1:], growth)]

    points = ("hopf", -reach), ("branch", 0.0), ("hopf", reach)
    return Flow(
        "Hopfs beside a tip", rate, lambda s: ([s, 0.0, 0.0], place + s**2), (-3.6, 3.6), points
    )


def _spiral(y, growth):
    own = growth - y[0] ** 2 - y[1] ** 2
    return [own * y[0] - y[1], own * y[1] + y[0]]


def _fold_beside_branch_point(place, reach):
    return Flow(
        "fold beside a branch point",
        lambda y, q: [(q - place + reach * y[0] - y[0] ** 2) * y[0] / (1 + y[0] ** 2)],
        lambda s: ([s], place + s**2 - reach * s),
        (-3.6, 3.9),
        (("branch", 0.0), ("fold", reach / 2)),
    )


def transcritical(random):
    place, slope = random.uniform(-0.3, 0.3), random.uniform(-0.5, 0.3)
    if variant(place) < 0.2:
        return _fold_beside_branch_point(place, 0.25 + 2 * variant(place))

    def rate(y, q):
        level = math.tanh(q - place)
        return [(y[0] - slope * level) * (level - y[0]) / (1 + y[0] ** 2)]

    def branch(s):
        return [slope * math.tanh(s - place)], s

    return Flow("transcritical", rate, branch, LINE, (("branch", place),))


def shallow_crossing(place, angle):
    """Both branches curve, so a step along the tangent of one may end nearer to the other."""

    def rate(y, q):
        off, gap = y[0] - math.sin(2 * q) ** 2 / 2, angle * math.tanh(q - place)
        return [off * (gap - off) / angle / (1 + (off / angle) ** 2)]

    def branch(s):
        return [math.sin(2 * s) ** 2 / 2], s

    return Flow("transcritical", rate, branch, LINE, (("branch", place),))


def threshold(random):
    """An epidemic's, or with `power` 2 an order parameter's, from either side."""
    place, power, speed = random.uniform(-0.3, 0.2), random.choice([1, 1, 2]), random.uniform(1, 2)

    def rate(y, q):
        return [speed * y[0] * (math.tanh(q - place) - y[0] ** power)]

    if random.random() < 0.4:
        along = lambda s: ([0.0], s), LINE, (("branch", place),)
        return Flow("along an edge", rate, *along, has_edge=True)
    choice, size = divmod(8 * variant(speed), 1)
    makers = {0: _steep_threshold, 1: _backward_threshold, 2: _imported_cases}
    makers |= {4: _hopf_beside_threshold, 5: _threshold_with_immunity}
    if choice in makers:
        return makers[choice](place, speed, size)

    def branch(s):
        return [math.tanh(s**power) ** (1 / power)], place + s**power

    span = 0.0, 13 ** (1 / power)
    return Flow("up to an edge", rate, branch, span, (("boundary", 0.0),), has_edge=True)


def _steep_threshold(place, speed, size):
    """The order parameter grows as a power above 1, as in percolation on a scale-free network."""
    power = 1.3 + size

    def rate(y, q):
        return [speed * y[0] * (math.tanh(q - place) - (y[0] ** 2) ** (0.5 / power))]

    def branch(s):
        return [math.tanh(s) ** power], place + s

    return Flow(
        "up to an edge, flatly", rate, branch, (0.0, 13), (("boundary", 0.0),), has_edge=True
    )


def _backward_threshold(place, speed, size):
    """A fold close to the edge, as when treatment saturates."""
    knee = 10 ** (-1 - 1.5 * size)

    def level(y):
        return place + y - 0.3 * y / (knee + y)

    def rate(y, q):
        return [speed * y[0] * (q - level(y[0])) / (1 + y[0] + q * q)]

    points = ("boundary", 0.0), ("fold", math.sqrt(0.3 * knee) - knee)
    return Flow(
        "back to an edge", rate, lambda s: ([s], level(s)), (0.0, 13), points, has_edge=True
    )


def _imported_cases(place, speed, size):
    """The branch heads for the edge, and turns away."""
    supply = 10 ** (-2 - 3 * size)

    def rate(y, q):
        return [speed * (y[0] * (math.tanh(q - place) - y[0]) + supply)]

    def branch(s):
        level = math.tanh(s - place)
        return [(level + math.sqrt(level**2 + 4 * supply)) / 2], s

    return Flow("past an edge", rate, branch, LINE, has_edge=True)


def _threshold_with_immunity(place, speed, size):
    """A second component fades slowly, and is not known at the edge until the branch is there."""
    fading = 0.05 + 0.5 * size

    def rate(y, q):
        return [speed * y[0] * (math.tanh(q - place) - y[1]), fading * (y[0] + y[0] ** 2 - y[1])]

    def branch(s):
        return [math.sqrt(0.25 + math.tanh(s)) - 0.5, math.tanh(s)], place + s

    return Flow(
        "up to an edge, slowly", rate, branch, (0.0, 13), (("boundary", 0.0),), has_edge=True
    )


def _hopf_beside_threshold(place, speed, size):
    """It is further from the threshold than the loosest tolerance."""
    level = 0.06 + 0.1 * size

    def rate(y, q):
        return [speed * y[0] * (math.tanh(q - place) - y[0]), *_spiral(y[1:], level - y[0])]

    def branch(s):
        return [math.tanh(s), 0.0, 0.0], place + s

    points = ("boundary", 0.0), ("hopf", math.atanh(level))
    return Flow("Hopf beside an edge", rate, branch, (0.0, 13), points, has_edge=True)


def flip(random):
    place, slope = random.uniform(-0.3, 0.3), random.uniform(0.4, 0.8)

    width = 0.05 + variant(place) if variant(place) < 0.25 else 1.0

    def step(y, q):
        return [-(1 + slope * math.tanh(q - place)) * y[0] / (1 + (y[0] / width) ** 2)]

    name = "flip" if width == 1 else "narrow flip"
    return Flow(name, step, lambda s: ([0.0], s), LINE, (("flip", place),), is_map=True)


def drift(random):
    """One mode decays, and the other only drifts."""
    speed = 10 ** random.uniform(-4, -2)
    rate, branch = lambda y, q: [-y[0], speed + 0 * y[1]], lambda s: ([0.0, 0.0], s)
    return Flow("drift", rate, branch, LINE, has_fixed_point=False)


def bottleneck(random):
    """Just beyond a fold."""
    gap = 10 ** random.uniform(-4, -2)
    rate, branch = lambda y, q: [-gap - y[0] ** 2 / (1 + y[0] ** 2)], lambda s: ([0.1], s)
    return Flow("bottleneck", rate, branch, LINE, has_fixed_point=False)


WITH_BRANCH = (
    s_curve, hopf, close_hopfs, hopf_near_fold, pitchfork, pitchfork_side, transcritical,
    threshold, flip,
)  # fmt: skip
WITHOUT_FIXED_POINT = (drift, bottleneck)
