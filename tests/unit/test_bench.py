"""The parts of `eqfree bench` are right. No test asserts a time."""

import numpy as np
import pytest

from eqfree_mpi.bench import golovin, scaling
from eqfree_mpi.bench.ranks import Trace
from eqfree_mpi.parallel import sharing, stack
from eqfree_mpi.parallel.ensemble import Round
from eqfree_mpi.sampler import Plan


def test_one_run_closes_in_on_golovins_solution():
    truth, alone = golovin.exact_cdf(), stack.mpi().COMM_SELF
    assert truth[0] + 1 - truth[-1] < 1e-4
    assert np.abs(golovin.ours(alone, 1e-3, 1e8, seed=1).cdf - truth).max() < golovin.GOAL / 2


@pytest.mark.parametrize("ranks", [1, 3, 64])
def test_the_projection_deals_as_the_ensemble_does(ranks):
    plan = Plan(np.array([5, 17, 2]), np.array([512, 4096, 1024]))
    shares = [sharing.locate(plan, sharing.owned(0, 24, rank, ranks))[0] for rank in range(ranks)]
    assert scaling.busiest_share(plan, ranks) == max(plan.particles[s].sum() for s in shares)


def test_the_projection_is_amdahls_law_and_the_messages():
    plan = Plan(np.array([64]), np.array([512]))
    one = Trace(10.0, [Round(plan, 0, 5.0, 0.25, 0, 0), Round(plan, 40, 3.0, 0.25, 0, 0)])
    assert scaling.projected_seconds(one, 1) == 10
    for ranks, levels, sampling in ((4, 2, 2), (4096, 12, 8 / 64)):
        messages = 2 * levels * 4 * scaling.LATENCY_SECONDS
        assert scaling.projected_seconds(one, ranks) == pytest.approx(2 + sampling + messages)
