"""What noisy diagrams cost, and whether their errors have the right size."""

import numpy as np
import pytest
from branches import FOLDS, Family, PlainSurface, Walkers, even, scores

import eqfree_mpi as ef
from eqfree_mpi.bench.diagrams import INTERVAL, Field, SCurve

CUBIC_FOLDS = [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]


def runs_of(result):
    return result.attributes["simulator_runs"]


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(np.hstack(values))))


def s_curve(noise, seed):
    """With each point's miss over its error."""
    result = ef.continuation(SCurve(noise), "p", INTERVAL, tol=1e-2, particles=1, seed=seed)
    x = result.state[:, 0]
    errors = result.parameter_error + np.abs(3 * x**2 - 1) * result.state_error[:, 0]
    return result, (result.parameter + x - x**3) / errors


def test_the_points_of_an_s_curve_share_their_samples():
    """One at a time they would take 18 times the floor."""
    result, misses = s_curve(0.06, 0)
    assert result.converged
    assert runs_of(result) < 6 * SCurve(0.06).floor(1e-2)
    assert np.abs([*misses, *scores(result, CUBIC_FOLDS)]).max() < 3.5
    np.testing.assert_allclose(sorted(result.parameter[[0, -1]]), INTERVAL)


def test_a_biased_lift_is_seen_at_a_first_point_that_began_rough():
    class Biased(SCurve):
        """Near its start, a lift pushes the state aside during the first burst."""

        def lift(self, state, particles, random):
            return *super().lift(state, particles, random), 0.05 * np.exp(
                -((self.p - 0.9) ** 2) / 0.05
            )

        def evolve(self, realization, time, random):
            x, error = super().evolve(realization[:2], time, random)
            return x + realization[2], error, 0.0

    model = Biased(0.05)
    model.p = 0.9
    result = ef.continuation(model, "p", (0.45, 1.6), tol=1e-2, particles=1, max_runs=30_000)
    assert (
        "the lift is biased: longer bursts move the point at p = 0.9"
        in result.attributes["verdict"]
    )


def test_a_faint_hopf_point_gets_long_steps_along_its_own_modes():
    """With the search's steps in all five directions it takes over 30,000 runs."""

    def law(y, p):
        own = 0.4 * p - 0.5 * (y[0] ** 2 + y[1] ** 2)
        return np.array([own * y[0] - y[1], own * y[1] + y[0], *(y[0] - 3 * y[2:])])

    model = Family(law, -0.5, np.zeros(5), even(0.06), steps=5, common=False)
    result = ef.continuation(model, "p", (-1, 1), tol=5e-3)
    assert result.converged
    assert np.abs(scores(result, [("hopf", 0.0)])) < 3.5
    assert runs_of(result) < 15_000


def test_a_large_state_that_relaxes_fast_takes_few_runs():
    result = ef.fixed_point(Field(5000), tol=1e-2)
    assert result.converged
    assert np.abs(result.state - 1).max() < result.error_estimate
    assert runs_of(result) < 1000


@pytest.mark.early
def test_a_hundred_cells_of_walkers_are_followed_around_their_fold():
    assert_around_the_fold(ef.continuation(Walkers(), "a", (0.2, 0.5), tol=2e-2, max_runs=60_000))


def assert_around_the_fold(result):
    assert result.converged
    assert np.abs(scores(result, [("fold", 0.39174)])) < 3.5
    np.testing.assert_allclose(result.parameter[[0, -1]], 0.2)
    assert sorted(result.unstable[[0, -1]]) == [0, 1]


@pytest.mark.study
def test_the_walkers_over_ten_seeds():
    results = [ef.continuation(Walkers(), "a", (0.2, 0.5), tol=2e-2, seed=s) for s in range(1, 11)]
    print("runs", sorted(map(runs_of, results)))
    for result in results:
        assert_around_the_fold(result)
    assert np.median([runs_of(result) for result in results]) < 60_000


@pytest.mark.study
def test_an_s_curve_takes_four_times_the_floor_of_its_folds():
    results, misses = zip(*(s_curve(0.12, seed) for seed in range(100, 130)), strict=True)
    ratio = np.median([runs_of(result) for result in results]) / SCurve(0.12).floor(1e-2)
    folds = root_mean_square([scores(result, CUBIC_FOLDS) for result in results])
    print(f"{ratio:.2f} floors; scores: folds {folds:.2f}, points {root_mean_square(misses):.2f}")
    assert all(result.converged for result in results)
    assert ratio <= 4
    assert 0.7 < folds < 1.3
    assert 0.7 < root_mean_square(misses) < 1.3


@pytest.mark.study
def test_co_oxidation_over_thirty_seeds(tmp_path):
    model = PlainSurface(tmp_path)
    results = [ef.continuation(model, "beta", (1, 10), tol=3e-3, seed=s) for s in range(200, 230)]
    found = [scores(result, FOLDS) for result in results if result.converged]
    print(len(found), sorted(map(runs_of, results)), f"scores {root_mean_square(found):.2f}")
    assert len(found) >= 28
    assert np.median([runs_of(result) for result in results]) < 14_000
    assert 0.7 < root_mean_square(found) < 1.3


class NoisyMap(ef.Model):
    """Its mean burst is `step(x, p)`, and `noise(x, random)` is added."""

    p = 0.0

    def __init__(self, step, start, noise):
        self.step, self.start, self.noise = step, start, noise

    def initial_state(self):
        return self.start

    def lift(self, state, particles, random):
        return state, 0.0

    def evolve(self, realization, time, random):
        x = self.step(realization[0], self.p)
        return x, self.noise(x, random)

    def restrict(self, realization):
        return realization[0] + realization[1]


@pytest.mark.parametrize("seed", [6, 7])
def test_noise_in_a_weak_modes_response_does_not_pass_for_its_decay(seed):
    """These runs are too few for the tolerance, and the estimate has to show that."""
    random = np.random.default_rng(seed)
    multipliers = np.append(1.02, 0.6 * random.random(299))

    def unshared(x, random):
        return 0.004 * np.random.default_rng(
            [random.integers(2**63), *x[:2].view(np.uint32)]
        ).normal(size=300)

    model = NoisyMap(
        lambda x, p: 0.5 + multipliers * (x - 0.5), 0.5 + 0.02 * np.eye(300)[0], unshared
    )
    result = ef.fixed_point(model, tol=1e-2, particles=1000, seed=seed, max_runs=6000)
    assert np.abs(result.state - 0.5).max() < result.error_estimate


def test_a_point_whose_runs_miss_a_jump_takes_its_neighbours_noise():
    def jumps(x, random):
        return 0.01 * random.standard_normal(1) + 0.2 * ((random.random() < 0.04) - 0.04)

    misses = []
    for seed in range(4):
        model = NoisyMap(lambda x, p: (x + 0.3 + 0.5 * p) / 2, [0.3], jumps)
        result = ef.continuation(model, "p", (0, 1), tol=1e-2, particles=1, seed=seed)
        errors = result.state_error[:, 0] + result.parameter_error / 2
        misses += list((result.state[:, 0] - 0.3 - result.parameter / 2) / errors)
    assert root_mean_square(misses) < 1.5


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_point_in_a_narrow_range_of_instability_is_not_called_stable(seed):
    """The search's stencils are wider than that range."""

    def multiplier(p):
        return -0.8 - 0.3 * np.exp(-(((p - 0.55) / 0.07) ** 2))

    def step(x, p):
        return 0.2 * p + multiplier(p) * (x - 0.2 * p)

    model = NoisyMap(step, [0.0], lambda x, random: 0.03 * random.standard_normal(1))
    model.p = 0.1
    result = ef.continuation(model, "p", (0, 1), tol=1e-2, particles=1, seed=seed)
    assert result.converged
    assert np.abs(scores(result, [("flip", 0.50543), ("flip", 0.59457)])).max() < 4


def with_noise(level):
    return lambda x, random: level * random.standard_normal(1)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_loop_is_passed_once_and_its_folds_are_its_own(seed):
    """All of it lies within a step of either fold."""
    model = NoisyMap(lambda x, p: x + 6 * (0.05**2 - x**2 - p**2), [0.05], with_noise(0.002))
    result = ef.continuation(model, "p", (-1, 1), tol=1e-2, particles=1, seed=seed)
    assert result.converged
    assert np.abs(scores(result, [("fold", -0.05), ("fold", 0.05)])).max() < 4


def test_a_sharp_fold_is_not_blunted_by_the_shared_fit():
    def step(x, p):
        return x + (p - 0.5 + 1.5 * np.hypot(x, 0.02)) / 2

    misses = []
    for seed in range(4):
        model = NoisyMap(step, [-0.5], with_noise(0.005))
        model.p = -0.3
        result = ef.continuation(model, "p", (-1, 1), tol=5e-3, particles=1, seed=seed)
        misses += scores(result, [("fold", 0.47)])
    assert np.abs(misses).max() < 4


@pytest.mark.parametrize("seed", range(3))
def test_a_point_on_a_short_unstable_arc_is_not_called_stable(seed):
    """The search's stencils are ten times as long as that arc."""
    model = NoisyMap(lambda x, p: (x + p + 0.06 * np.tanh(x / 0.03)) / 2, [-0.7], with_noise(0.01))
    model.p = -0.6
    result = ef.continuation(model, "p", (-1, 1), tol=5e-3, particles=1, seed=seed, max_runs=20_000)
    multipliers = 0.5 + np.cosh(result.state[:, 0] / 0.03) ** -2.0
    assert not np.any((multipliers > 1.1) & (result.unstable == 0) & (result.in_doubt == 0))


def unshared(level):
    def noise(x, random):
        own = np.random.default_rng([random.integers(2**63), *x.view(np.uint32)])
        return level * own.standard_normal(len(x))

    return noise


def test_the_folds_of_a_small_s_are_not_pulled_together():
    def step(x, p):
        return x + 0.3 * (p - x + 0.06 * np.tanh((x - 0.13) / 0.02))

    inwards = []
    for seed in range(4):
        model = NoisyMap(step, [-0.5], with_noise(0.01))
        model.p = -0.4
        result = ef.continuation(model, "p", (-1, 1), tol=1e-2, particles=1, seed=seed)
        if result.converged:
            lower, upper = scores(result, [("fold", 0.10394), ("fold", 0.15606)])
            inwards += [lower, -upper]
    assert len(inwards) >= 4
    assert np.mean(inwards) < 3 / np.sqrt(len(inwards))


@pytest.mark.parametrize("seed", range(3))
def test_a_pair_that_turns_by_nearly_half_a_circle_is_no_flip(seed):
    def step(x, p):
        z = np.exp(0.5 * (p - 0.5) + 3.08j) * complex(*x) / (1 + x @ x)
        return np.array([z.real, z.imag])

    model = NoisyMap(step, [0.1, 0.0], unshared(0.004))
    model.p = 0.1
    result = ef.continuation(model, "p", (0, 1), tol=2e-2, particles=1, seed=seed)
    assert [each.kind for each in result.bifurcations] == ["hopf"]


class Patches(ef.Model):
    """Ricker's map on a ring. The parameter is one patch's rate, and that flips at 2.042."""

    p = 0.6

    def initial_state(self):
        return np.ones(80)

    def admissible(self, state):
        return np.maximum(state, 0)

    def lift(self, state, particles, random):
        return state, 0.3 / np.sqrt(particles)

    def evolve(self, realization, time, random):
        (x, noise), rates = realization, np.linspace(0.15, 0.8, 80)
        y = x * np.exp(np.where(np.arange(80) == 33, self.p, rates) * (1 - x))
        y += 0.02 * (np.roll(y, 1) + np.roll(y, -1) - 2 * y)
        return y + noise * random.standard_normal(80), noise

    def restrict(self, realization):
        return realization[0]


def test_one_patch_that_flips_among_eighty_slow_ones():
    result = ef.continuation(Patches(), "p", (0.5, 2.11), tol=1e-2, max_runs=25_000)
    assert result.converged
    assert np.abs(scores(result, [("flip", 2.042)])) < 4


def test_a_branch_that_starts_with_that_patch_unstable():
    model = Patches()
    model.p = 2.1
    result = ef.continuation(model, "p", (1.8, 2.2), tol=5e-2, max_runs=25_000)
    assert result.unstable[result.parameter > 2.08].tolist() == [1] * sum(result.parameter > 2.08)
    assert [each.kind for each in result.bifurcations] == ["flip"]
