"""Sharing, keys and exact sums."""

import math

import numpy as np
import pytest

from eqfree_mpi.parallel import exact_sum, sharing
from eqfree_mpi.parallel.batch import Batch, Call
from eqfree_mpi.parallel.dealing import Deal
from eqfree_mpi.parallel.tally import Sums
from eqfree_mpi.sampler import GROUPS, Plan


def random_batch(random):
    plans = (Plan(random.integers(1, 9, 5), 2 ** random.integers(0, 9, 5)) for _ in range(4))
    return Batch([Call(np.zeros(1), plan, stream) for stream, plan in enumerate(plans)])


@pytest.mark.parametrize("seed", range(10))
def test_every_realization_has_one_owner_and_its_own_key(seed):
    random = np.random.default_rng(seed)
    batch, teams = random_batch(random), int(random.integers(1, 200))
    start = int(random.integers(batch.runs))
    deal = Deal.of(batch, batch.particles, start, teams, whole=True)
    assert deal.complete
    chunks = [(0, start), *map(deal.first, range(teams))]
    pieces = [piece for chunk in chunks for piece in batch.pieces(*chunk)]
    found = [(p.call, *pair) for p in pieces for pair in zip(p.stratum, p.number, strict=True)]
    assert found == [
        (index, stratum, number)
        for index, call in enumerate(batch.calls)
        for stratum, count in enumerate(call.plan.realizations)
        for number in range(count)
    ]
    keys = [sharing.keys(seed, p.call, p.stratum, p.number) for p in pieces for seed in (0, 1)]
    assert len(np.unique(np.concatenate(keys))) == 2 * batch.runs


@pytest.mark.parametrize("seed", range(10))
def test_first_chunks_are_even_to_within_one_realization(seed):
    random = np.random.default_rng(seed)
    batch, teams = random_batch(random), int(random.integers(1, 15))
    cuts = Deal.of(batch, batch.particles, 0, teams, whole=True).cuts
    shares = np.diff([batch.before(batch.particles, cut) for cut in cuts])
    assert shares.max() <= batch.cost / teams + batch.particles.max() + 1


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
    limbs = np.zeros((min(count, GROUPS), strata, 1, exact_sum.LIMBS), np.int64)
    exact_sum.add_to_rows(limbs.reshape(-1), np.arange(count) % GROUPS, values[..., 0])
    sums = Sums(limbs, Plan(np.full(strata, count), np.ones(strata, np.int64)))
    np.testing.assert_allclose(sums.mean(), values.mean(axis=0))
    variance = (sums.deviations() ** 2).sum(axis=0)
    assert abs(variance.mean() - 4 / count) < 4 * variance.std() / strata**0.5
