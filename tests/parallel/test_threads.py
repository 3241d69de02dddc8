"""The launcher decides how many threads BLAS takes, and must not decide a result's bits."""

import sys

import pytest
from launching import assert_same_bits, run
from linear_models import SPIRAL, Linear
from threadpoolctl import threadpool_info, threadpool_limits

import eqfree_mpi as ef

UNSET = ["env", "-u", "OMP_NUM_THREADS", "-u", "OPENBLAS_NUM_THREADS", sys.executable]


def threads():
    return {pool["num_threads"] for pool in threadpool_info()}


@pytest.mark.parametrize("method", ["newton", "renormalize"])
def test_a_script_that_sets_no_variable_gets_the_same_bits_on_any_ranks(tmp_path, method):
    code = (
        "import sys, eqfree_mpi as ef\n"
        "ef.self_similar(ef.BurgersLevy(0.3), method=sys.argv[1], seed=90217, output=sys.argv[2])"
    )
    # Open MPI binds each of two ranks to one core, and a lone process has them all.
    for ranks in (None, 2):
        run("-c", code, method, tmp_path / f"{ranks}.h5", program=UNSET, ranks=ranks)
    assert_same_bits(tmp_path / "None.h5", tmp_path / "2.h5")


@pytest.mark.parametrize("chosen", [False, True])
def test_a_model_gets_one_thread_unless_the_user_chose(monkeypatch, chosen):
    seen = []

    class Watching(Linear):
        def restrict(self, x):
            if not seen:
                seen.append(threads())
            return x

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    if not chosen:
        monkeypatch.delenv("OMP_NUM_THREADS")
    model = Watching(SPIRAL)
    ef.integrate(Linear(SPIRAL), [0.1], tol=0.1)  # Every library is loaded after this.
    with threadpool_limits(2):
        before = threads()
        ef.integrate(model, [0.1], tol=0.1)
        assert threads() == before
    assert seen == [before if chosen else {1}]
