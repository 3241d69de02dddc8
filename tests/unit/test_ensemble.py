"""Sharing, keys and exact sums."""

import math

import numpy as np
import pytest

from eqfree_mpi.parallel import exact_sum, sharing
from eqfree_mpi.parallel.tally import Tally
from eqfree_mpi.sampler import GROUPS, Plan


@pytest.mark.parametrize("seed", range(10))
def test_every_realization_has_one_owner_and_its_own_key(seed):
    random = np.random.default_rng(seed)
    plan = Plan(random.integers(1, 9, 5), np.ones(5, np.int64))
    ranks, total = int(random.integers(1, 40)), int(plan.realizations.sum())
    cut = int(random.integers(total))
    shares = [
        sharing.locate(plan, sharing.owned(start, stop, rank, ranks))
        for start, stop in ((0, cut), (cut, total))
        for rank in range(ranks)
    ]
    stratum, index = np.hstack(shares)
    expected = [(s, i) for s, count in enumerate(plan.realizations) for i in range(count)]
    assert sorted(zip(stratum, index, strict=True)) == expected
    keys = [sharing.keys(a, b, stratum, index) for a, b in ((0, 0), (0, 1), (1, 0))]
    assert len(np.unique(keys)) == 3 * total


@pytest.mark.parametrize("seed", range(10))
def test_limbs_sum_without_rounding(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=1000) * 10.0 ** random.integers(-3, 15, 1000)
    limbs = exact_sum.to_limbs(values)
    assert np.abs(exact_sum.from_limbs(limbs) - values).max() <= 2.0**-65
    assert exact_sum.from_limbs(limbs.sum(axis=0)) == pytest.approx(math.fsum(values), rel=1e-15)


@pytest.mark.parametrize("count", [5, 16, 23])
def test_groups_give_the_variance_of_the_mean(count):
    strata = 4000
    values = np.random.default_rng(count).normal(3, 2, (count, strata, 1))
    tally = Tally(np.zeros((GROUPS, strata, 1, exact_sum.LIMBS), np.int64))
    exact_sum.add_to_rows(tally.sums.reshape(-1), np.arange(count) % GROUPS, values[..., 0])
    plan = Plan(np.full(strata, count), np.ones(strata, np.int64))
    np.testing.assert_allclose(tally.mean(plan), values.mean(axis=0))
    variance = (tally.deviations(plan) ** 2).sum(axis=0)
    assert abs(variance.mean() - 4 / count) < 4 * variance.std() / strata**0.5
