"""Waves, cycles and curves on several ranks, and across stops."""

import pytest
from launching import assert_same_bits, run, script

import eqfree_mpi as ef


@pytest.mark.parametrize(
    ("kind", "last_run"), [("wave", 150), ("cycle", 2500), ("cycles", 9000), ("curve", 3000)]
)
def test_a_stop_and_other_ranks_change_no_bit(kind, last_run, tmp_path):
    program = script("long_runs.py")
    run(kind, tmp_path / "a.h5", 0, program=program)
    run(kind, tmp_path / "b.h5", last_run, program=program, expect=75)
    assert "resuming after step" in run(kind, tmp_path / "b.h5", 0, program=program, ranks=2).err
    assert ef.load(tmp_path / "a.h5").converged
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")
