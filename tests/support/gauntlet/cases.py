"""From a seed to a call of the package, and from its result to a score."""

import time
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import optimize

import eqfree_mpi as ef
from gauntlet import audit_costs, flows
from gauntlet.disguises import Disguised, Front
from gauntlet.simulators import STYLES, Simulator
from gauntlet.twists import TWISTS

#: No case may take longer than this, so a run that needs more is unsolved.
MAX_RUNS = {"fixed-point": 20_000, "stability": 20_000, "branch": 80_000, "course": 20_000}
#: A claim of 99% holds for each point of a branch by itself. Of some fifty, one may be this far
#: out.
POINT_ALLOWANCE = 1.5
#: A multiplier is wrong if it is this many of its standard errors off.
MULTIPLIER_ALLOWANCE = 4.0


class Grade(Enum):
    RIGHT, UNSOLVED, WRONG, CRASHED = "right", "unsolved", "wrong", "crashed"


class Score(NamedTuple):
    kind: str
    seed: int
    title: str
    grade: Grade
    #: What was wrong, or the verdict.
    remark: str
    runs: int
    noisy: bool
    #: If not, the right answer is to decline.
    solvable: bool
    seconds: float
    #: Those of `runs` that audits made.
    audit_runs: int = 0
    #: For a converged branch: each bifurcation's kind, and its miss over its standard error.
    misses: tuple = ()


class Case:
    """All draws for one seed. Each kind has seeds of its own."""

    def __init__(self, kind, seed):
        self.kind, self.seed, self._began = kind, seed, time.process_time()
        self.random = random = np.random.default_rng([list(JUDGES).index(kind), seed])
        self.unit_over_scale, self.misses = 1.0, ()
        self.burst, self.options = random.choice([0.5, 1.0, 1.0, 2.0]), {}
        if kind in ("fixed-point", "stability") and random.random() < 0.1:
            self._draw_front()
        else:
            self._draw_flow()
        self.tol = 10 ** random.uniform(*self.style.tolerances)
        self.options |= {"tol": self.tol, "seed": seed, "max_runs": MAX_RUNS[kind]}
        if self.noisy and random.random() < 0.25:
            self.options["particles"] = int(10 ** random.uniform(3.5, 5))
        self.title = f"{self.system.name}, {self.system.size} unknowns, {self.style.name}"
        # Twists have a generator of their own, so that a new one leaves most seeds' cases alone.
        for index, twist in enumerate(TWISTS if isinstance(self.system, Disguised) else ()):
            if name := twist(self, np.random.default_rng([100 + index, len(kind), seed])):
                self.title += f", {name}"
                break

    def _draw_style(self, adaptive):
        styles = [style for style in STYLES if adaptive or style.adaptive is None]
        weights = np.array([style.weight for style in styles])
        self.style = styles[self.random.choice(len(styles), p=weights / weights.sum())]
        self.noisy = self.style.shared_noise is not None

    def _draw_front(self):
        random = self.random
        self._draw_style(adaptive=False)
        self.solvable, self.burst = self.kind == "stability" or random.random() < 0.3, 2.0
        self.system, self.q = Front(int(random.integers(30, 81)), self.solvable, random), 0.0
        self.model = Simulator(self.system, self.style, self.burst, 1.0, random)
        self.model.start = self.system.guess
        if self.noisy:
            self.style = self.style._replace(tolerances=(-1.7, -1.2))

    def _draw_flow(self):
        random, makers = self.random, flows.WITH_BRANCH
        if self.kind == "fixed-point" and random.random() < 0.15:
            makers = flows.WITHOUT_FIXED_POINT
        self.flow = flow = makers[random.integers(len(makers))](random)
        self._draw_style(adaptive=not flow.is_map)
        self.solvable, self.burst = flow.has_fixed_point, 1.0 if flow.is_map else self.burst
        low, high = [(1, 2), (2, 7), (7, 41), (41, 201)][
            random.choice(4, p=[0.5, 0.36, 0.06, 0.08])
        ]
        size = int(low * (high / low) ** random.random())
        self.system = Disguised(flow, size, self.burst, random)
        self._draw_interval()

        y, self.q = flow.branch(self.position)
        fastest = max(np.abs(np.linalg.eigvals(flow.jacobian(*row))).max() for row in self._rows(9))
        self.model = model = Simulator(self.system, self.style, self.burst, fastest, random)
        offset = random.choice([0.0, 0.01, 0.05]) if self.kind != "course" else 0.3
        y = y + offset * random.uniform(-1, 1, len(y))
        w = offset * random.uniform(-1, 1, self.system.size - len(y))
        model.start = self.system.admissible(self.system.revealed(y, self.q, w))
        model.p = model.p_of(self.q)

    def _draw_interval(self):
        """Also the start's position, and the span of the branch that lies within the interval."""
        random, flow = self.random, self.flow
        self.interval = low, high = random.uniform([-1.1, 0.75], [-0.75, 1.1])
        if self.kind == "branch" and not self.noisy and random.random() < 0.15:
            self.interval = low, high = low, random.uniform(3, 10)
        places = np.linspace(*flow.span, 4001)
        values = np.array([flow.branch(s)[1] for s in places])
        places, values = (each[(low < values) & (values < high)] for each in (places, values))
        self.span = places[0], places[-1]
        gaps = [np.abs(places - s) for _, s in flow.bifurcations]
        self.position = random.choice(places[np.min([*gaps, np.ones(len(places))], axis=0) > 0.2])

    def _rows(self, count):
        return [self.flow.branch(s) for s in np.linspace(*self.span, count)]

    @property
    def attracts(self):
        if (root := self.system.root_near(self.model.start, self.q)) is None:
            return False
        return np.abs(self.system.multipliers(root, self.q, self.burst)).max() < 0.9

    def score(self, comm):
        with audit_costs.counted() as runs:
            return self._judged(comm)._replace(audit_runs=sum(runs), misses=self.misses)

    def call(self, options):
        return JUDGES[self.kind](self, options)

    def _judged(self, comm):
        try:
            result, fault = self.call(self.options | {"comm": comm})
        except ef.RunError as error:
            return self._scored(Grade.UNSOLVED, str(error), 0)
        runs = result.attributes["simulator_runs"]
        if not result.converged:
            grade = Grade.UNSOLVED if self.solvable else Grade.RIGHT
            return self._scored(grade, result.attributes["verdict"], runs)
        if remark := fault():
            return self._scored(Grade.WRONG, remark, runs)
        if self.kind == "stability" and result.stability == "undecided":
            return self._scored(Grade.UNSOLVED, "the stability is undecided", runs)
        return self._scored(Grade.RIGHT, "", runs)

    def _scored(self, grade, remark, runs):
        figures = runs, self.noisy, self.solvable, time.process_time() - self._began
        return Score(self.kind, self.seed, self.title, grade, remark, *figures)


# A judge makes the call. It gives the result, and a function that names a fault of a converged one.


def _fixed_point(case, options):
    method = "renormalize" if case.attracts and case.random.random() < 0.2 else "newton"
    result = ef.fixed_point(case.model, method=method, **options)
    return result, lambda: _state_fault(case, result)


def _state_fault(case, result):
    state = result.state / case.model.unit
    if (root := case.system.root_near(state, case.q)) is None:
        return "there is no fixed point"
    miss = np.abs(state - root).max() * case.unit_over_scale
    if miss > result.error_estimate + 1e-13:
        return f"off by {miss:.1e}, with a claim of {result.error_estimate:.1e}"
    return ""


def _stability(case, options):
    result = ef.fixed_point(case.model, eigenvalues=2, **options)
    return result, lambda: stability_fault(case, result)


def stability_fault(case, result):
    if remark := _state_fault(case, result):
        return remark
    root = case.system.root_near(result.state / case.model.unit, case.q)
    exact = np.abs(case.system.multipliers(root, case.q, case.burst)).max()
    found, error = abs(result.eigenvalues[0]), result.eigenvalue_error[0]
    allowance = case.style.accuracy * max(exact, 1)
    opposite = "stable" if exact > 1 else "unstable"
    if abs(found - exact) > MULTIPLIER_ALLOWANCE * error + allowance or (
        result.stability == opposite and abs(exact - 1) > allowance
    ):
        return f"{result.stability}, with the modulus {found:.4f} ± {error:.1e} for {exact:.4f}"
    return ""


def _branch(case, options):
    interval = tuple(case.model.p_of(q) for q in case.interval)
    result = ef.continuation(case.model, "p", interval, **options)
    return result, lambda: branch_fault(case, result)


def branch_fault(case, result):
    return _bifurcation_fault(case, result) or _point_fault(case, result)


def _bifurcation_fault(case, result):
    flow, length = case.flow, np.ptp(case.interval)
    exact = [(kind, s, flow.branch(s)[1]) for kind, s in flow.bifurcations]
    found = [(each.kind, case.model.q_of(each.parameter)) for each in result.bifurcations]
    for way in (1, -1):
        order = found[::way]
        if [kind for kind, _ in order] == [kind for kind, *_ in exact] and all(
            abs(q - true) <= result.error_estimate * length + _own_shift(case, kind, s)
            for (_, q), (kind, s, true) in zip(order, exact, strict=True)
        ):
            case.misses = tuple(
                (each.kind, float((each.parameter - case.model.p_of(q)) / each.parameter_error))
                for each, (*_, q) in zip(result.bifurcations[::way], exact, strict=True)
            )
            return _located_state_fault(case, result.bifurcations[::way])
    listed = (", ".join(f"{row[0]} {row[-1]:.5f}" for row in each) for each in (found, exact))
    return "found [{}] for [{}]".format(*listed) + f", ± {result.error_estimate * length:.1e}"


def _located_state_fault(case, found):
    """At a fold, the state is far less sharply defined than the parameter."""
    for each, (kind, s) in zip(found, case.flow.bifurcations, strict=True):
        exact = case.system.revealed(*case.flow.branch(s))
        miss, error = (
            np.abs(each.state / case.model.unit - exact),
            each.state_error / case.model.unit,
        )
        allowed = MULTIPLIER_ALLOWANCE * error + max(case.tol, 3 * case.style.accuracy)
        if kind == "fold" and np.any(miss > allowed / min(case.unit_over_scale, 1)):
            return f"a fold's state is off by {miss.max():.1e}, with an error of {error.max():.1e}"
    return ""


def _own_shift(case, kind, s):
    """How far the simulator's own error in a multiplier moves a bifurcation."""
    if kind != "hopf":
        return 1e-12
    ends = [case.flow.branch(s + step) for step in (-1e-4, 1e-4)]
    moduli = [np.abs(case.flow.multipliers(y, q, case.burst)).max() for y, q in ends]
    return case.style.accuracy * abs((ends[1][1] - ends[0][1]) / (moduli[1] - moduli[0]))


def _point_fault(case, result):
    length, system, flow = np.ptp(case.interval), case.system, case.flow
    states, values = result.state / case.model.unit, case.model.q_of(result.parameter)
    points = np.column_stack([states * case.unit_over_scale, values / length])

    if case.model.modulus_of:
        # A finite realization shifts the points, which the error bars do not claim to cover.
        return "" if values.max() > case.interval[1] - 1e-6 else "the ordered branch is lacking"

    def exact(s):
        y, q = flow.branch(s)
        return np.append(system.revealed(y, q) * case.unit_over_scale, q / length)

    grid = np.linspace(max(case.span[0] - 0.1, flow.span[0]), case.span[1] + 0.1, 400)
    table, places = np.array([exact(s) for s in grid]), []
    for index, point in enumerate(points):
        nearest = np.abs(table - point).max(axis=1).argmin()
        around = grid[max(nearest - 2, 0)], grid[min(nearest + 2, len(grid) - 1)]
        s = optimize.golden(lambda s, x=point: np.abs(exact(s) - x).max(), brack=around, tol=1e-12)
        places.append(s)
        if (
            miss := np.abs(exact(s) - point).max()
        ) > POINT_ALLOWANCE * result.error_estimate + 1e-9:
            return (
                f"a point is {miss:.1e} off the branch, with a claim of {result.error_estimate:.1e}"
            )
        moduli = np.abs(flow.multipliers(*flow.branch(s), case.burst))
        clear = np.abs(moduli - 1).min() > case.style.accuracy + 10 * miss / min(
            case.unit_over_scale, 1
        )
        if clear and not result.in_doubt[index] and result.unstable[index] != np.sum(moduli > 1):
            return f"{result.unstable[index]} unstable modes at {values[index]:.4f}: {moduli}"
    # A branch that ends on an edge has its bifurcation there.
    places += [s for _, s in flow.bifurcations]
    is_short = min(places) > case.span[0] + 0.05 or max(places) < case.span[1] - 0.05
    if is_short and not flow.is_loop:
        return f"the branch covers only {min(places):.2f} to {max(places):.2f} of {case.span}"
    return ""


def _course(case, options):
    random, model, system = case.random, case.model, case.system
    times = case.burst * np.unique(random.integers(1, 13, 3))
    projective = None if case.flow.is_map else random.choice([None, None, "rk2", "euler"])
    result = ef.integrate(model, times, projective=projective, **options)

    def fault():
        exact, own, gaps = model.start, model.start, []
        for count, state in zip(np.diff(times, prepend=0) / case.burst, result.state, strict=True):
            for _ in range(round(count)):
                exact = system.advance(exact, case.q, case.burst, 400)
                own = model.without_noise(own, case.burst)
            # The error bar does not cover the simulator's own steps.
            allowance = 3 * np.abs(own - exact).max()
            gaps.append(np.abs(state / model.unit - exact).max() - allowance)
        if (miss := max(gaps) * case.unit_over_scale) > result.error_estimate + 1e-12:
            return f"off by {miss:.1e}, with a claim of {result.error_estimate:.1e}"
        return ""

    return result, fault


JUDGES = {
    "fixed-point": _fixed_point,
    "stability": _stability,
    "branch": _branch,
    "course": _course,
}
