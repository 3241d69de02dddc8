"""The parts of `eqfree bench` are right. No test asserts a time."""

import numpy as np
import pytest

from eqfree_mpi.bench import golovin
from eqfree_mpi.bench.ranks import LATENCY_SECONDS, Trace, busiest_share
from eqfree_mpi.parallel import stack
from eqfree_mpi.parallel.batch import Batch, Call
from eqfree_mpi.parallel.ensemble import Round
from eqfree_mpi.parallel.waiting import NAP_SHARE
from eqfree_mpi.sampler import Plan


def test_one_run_closes_in_on_golovins_solution():
    truth, alone = golovin.exact_cdf(), stack.mpi().COMM_SELF
    assert truth[0] + 1 - truth[-1] < 1e-4
    assert np.abs(golovin.ours(alone, 1e-3, 1e8, seed=1).cdf - truth).max() < golovin.GOAL / 2


@pytest.mark.parametrize(("ranks", "busiest"), [(1, 74240), (2, 38912), (64, 4096)])
def test_the_projection_deals_as_the_ensemble_does(ranks, busiest):
    plan = Plan(np.array([5, 17, 2]), np.array([512, 4096, 1024]))
    assert busiest_share(Batch([Call(np.zeros(1), plan, 0)]), ranks) == busiest


def test_the_projection_is_amdahls_law_and_the_messages():
    batch = Batch([Call(np.zeros(1), Plan(np.array([64]), np.array([512])), 0)])
    rounds = [Round(batch, 0, 1, 5.0, 0.25, 0, 0, 0), Round(batch, 40, 1, 3.0, 0, 0, 0, 0)]
    one = Trace(10.0, rounds)
    assert one.projected_seconds(1) == 10
    for ranks, levels, sampling in ((4, 2, 2), (4096, 12, 8 / 64)):
        waits = levels * (5 * LATENCY_SECONDS + 1.75 * NAP_SHARE / 2)
        assert one.ceiling(ranks) == 8 / sampling
        assert one.projected_seconds(ranks) == pytest.approx(2 + sampling + waits)
