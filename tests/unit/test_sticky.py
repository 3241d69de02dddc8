"""The C code against its twin, the Hopf–Lax formula, SciPy and the Borel law."""

import numpy as np
import pytest
import scipy.optimize
from scipy import special, stats

from eqfree_mpi.models.burgers import sticky, sticky_twin

SHOCKS = sticky.Shocks(
    np.array([0, 0.02, 0.1, 0.3, 0.3]), np.array([1, 1, 0.5, 0.2, 0.1]), mean_gap=0.4
)
BOTH = pytest.mark.parametrize("code", [sticky, sticky_twin], ids=["c", "twin"])


def random_field(seed, most):
    random = np.random.default_rng(seed)
    count = random.integers(1, most)
    return random.pareto(1.5, count) + 0.01, random.exponential(3, count), random.uniform(0.05, 2)


def hopf_lax(sizes, gaps, time, x):
    """u(x, t) = (x − y)/t at the y that minimises ∫u₀ + (x − y)²/2t, by trying every piece."""
    jumps = np.cumsum(gaps)
    velocity = np.append(0, -np.cumsum(sizes))
    y = np.clip(x[:, None] - time * velocity, np.append(-np.inf, jumps), np.append(jumps, np.inf))
    potential = -np.maximum(y[..., None] - jumps, 0) @ sizes
    best = np.argmin(potential + (x[:, None] - y) ** 2 / (2 * time), axis=1)
    return (x - y[np.arange(len(x)), best]) / time


@BOTH
@pytest.mark.parametrize("seed", range(25))
def test_merge_is_the_entropy_solution(code, seed):
    sizes, gaps, time = random_field(seed, 40)
    mass, spacing = code.merge(sizes, gaps, time)
    shocks = np.cumsum(spacing)
    x = np.concatenate([shocks - 1e-5, shocks + 1e-5, np.linspace(-time * sizes.sum(), 150, 500)])
    velocity = -((x[:, None] > shocks) @ mass)
    np.testing.assert_allclose(velocity, hopf_lax(sizes, gaps, time, x), atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_merge_is_isotonic_regression_across_blocks(seed):
    sizes, gaps, time = random_field(seed, 20_000)
    flown = np.cumsum(gaps) + time * (sizes / 2 - np.cumsum(sizes))
    pools = scipy.optimize.isotonic_regression(flown, weights=sizes)
    mass, spacing = sticky.merge(sizes, gaps, time)
    np.testing.assert_allclose(mass, pools.weights, rtol=1e-10)
    np.testing.assert_allclose(np.cumsum(spacing), pools.x[pools.blocks[:-1]], atol=1e-6)


@pytest.mark.parametrize("period", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("count", [63, 64, 65, 128, 193, 1000])
def test_merge_of_regular_cascades_which_fill_its_queue(period, count):
    random = np.random.default_rng([period, count])
    sizes, gaps = random.uniform(1, 2, count), random.uniform(0, 0.1, count)
    gaps[::period] = -random.uniform(0, 1, len(gaps[::period]))
    pools = scipy.optimize.isotonic_regression(np.cumsum(gaps), weights=sizes)
    mass, spacing = sticky.merge(sizes, gaps, 0.0)
    np.testing.assert_allclose(mass, pools.weights, rtol=1e-10)
    np.testing.assert_allclose(np.cumsum(spacing), pools.x[pools.blocks[:-1]], atol=1e-9)


@BOTH
@pytest.mark.parametrize("seed", range(20))
def test_a_ring_is_the_middle_of_many_copies(code, seed):
    sizes, gaps, _ = random_field(seed, 3000 if seed % 2 else 6)
    time = 0.9 * gaps.sum() / sizes.sum()
    mass, spacing = code.merge(sizes, gaps, time, ring=True)
    copies, _ = sticky.merge(np.tile(sizes, 41), np.tile(gaps, 41), time)
    middle = copies[len(copies) // 2 :][: len(mass)]
    np.testing.assert_allclose(np.sort(mass), np.sort(middle), rtol=1e-9)
    assert spacing.sum() == pytest.approx(0.1 * gaps.sum())


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize("gaps", [[0.0], [-0.0], [0.1, 0.1], [0.0, 1.5], [1e-300, 0.0, 1.2]])
def test_fields_that_collapse_keep_their_mass(gaps, ring):
    gaps = np.resize(gaps, 5000)
    mass, _ = sticky.merge(np.ones(5000), gaps, 1.0, ring)
    assert mass.tolist() == [5000]


@pytest.mark.parametrize("particles", [512, 1024, 8192])
def test_lift_and_burst_match_the_twin(particles):
    for ours, twins in zip(
        sticky.lift(SHOCKS, particles, 7), sticky_twin.lift(SHOCKS, particles, 7), strict=True
    ):
        np.testing.assert_allclose(ours, twins, rtol=1e-6, atol=1e-7)
    arguments = SHOCKS, 0.8, np.array([0.15, 0.7, 3]), particles, np.arange(6, dtype=np.uint64)
    np.testing.assert_allclose(sticky.burst(*arguments), sticky_twin.burst(*arguments), atol=1e-6)


@pytest.mark.parametrize("time", [0, 0.5, 1.2, 1.55, 3])
@pytest.mark.parametrize("particles", [512, 4096])
def test_sweeps_make_the_same_clusters_as_the_merge(particles, time):
    """Up to clusters that span many lanes; by the last time the whole ring has collapsed."""
    edges, keys = np.geomspace(0.137, 137, 30), np.arange(10, dtype=np.uint64)
    for key, shares in zip(keys, sticky.burst(SHOCKS, time, edges, particles, keys), strict=True):
        mass, _ = sticky.merge(*sticky.lift(SHOCKS, particles, int(key)), time, ring=True)
        np.testing.assert_allclose(shares, mass @ (mass[:, None] > edges) / mass.sum(), atol=1e-6)
        alone = sticky.burst(SHOCKS, time, edges[9:10], particles, key[None])
        assert alone.item() == pytest.approx(shares[9], abs=1e-6)


@pytest.mark.parametrize("edges", [[0.7], [0.15, 0.7]])
@pytest.mark.parametrize("path", ["avx2", "avx512"])
def test_all_code_paths_give_the_same_bits(path, edges):
    if path not in sticky.PATHS:
        pytest.skip(f"this processor does not run {path}")
    arguments = SHOCKS, 0.8, np.array(edges), 2**15, np.arange(8, dtype=np.uint64)
    assert len({sticky.burst(*arguments, each).tobytes() for each in (path, "portable")}) == 1


def test_lifted_shocks_are_stratified_and_unrelated_to_their_neighbours():
    count, uniform = 2**14, sticky.Shocks(np.array([0.0, 1]), np.array([2.0, 1]), 1.0)
    scores = []
    for key in range(200):
        sizes, gaps = sticky.lift(uniform, count, key)
        assert stats.kstest(gaps, "expon").statistic <= 1.01 / count
        a, b = (2 - sizes - 0.5) * 12**0.5, (np.exp(-gaps) - 0.5) * 12**0.5
        pairs = [(a, np.roll(a, 1)), (a, np.roll(a, 2)), (b, np.roll(b, 1)), (a, b)]
        scores.append([x @ y / count**0.5 for x, y in pairs])
    assert np.abs(np.mean(scores, axis=0)).max() < 4 / 200**0.5
    assert np.abs(np.std(scores, axis=0) - 1).max() < 4 / 400**0.5


def test_a_burst_from_monodisperse_data_gives_the_borel_law():
    time, k, count = 0.5, np.arange(1, 21), 200
    borel = np.exp((k - 1) * np.log(k * time) - k * time - special.gammaln(k + 1))
    monodisperse = sticky.Shocks(np.zeros(1), np.ones(1), 1.0)
    above = sticky.burst(monodisperse, time, k + 0.5, 2**16, np.arange(count, dtype=np.uint64))
    error = 1 - above.mean(axis=0) - np.cumsum((1 - time) * k * borel)
    assert np.all(np.abs(error) < 4 * above.std(axis=0) / count**0.5)


@pytest.mark.parametrize(
    "change",
    [
        {"share": np.array([0, 0.5, 0.2, 0.6, 1])},
        {"share": np.array([0, 0.1, 0.2, 0.6, 1.5])},
        {"share": np.full(5, np.nan)},
        {"size": np.zeros(5)},
        {"size": np.ones(3)},
        {"mean_gap": np.inf},
        {"mean_gap": 0.0},
    ],
)
def test_the_c_code_refuses_tables_that_would_corrupt_memory(change):
    with pytest.raises(ValueError, match="the C code got"):
        sticky.burst(SHOCKS._replace(**change), 0.5, np.ones(1), 512, np.zeros(1, np.uint64))


def test_merge_refuses_impossible_shocks():
    for sizes, gaps in (([1, 0], [1, 1]), ([1, np.nan], [1, 1]), ([1, 1], [1, np.inf])):
        with pytest.raises(ValueError, match="positive"):
            sticky.merge(np.array(sizes), np.array(gaps), 1.0)
