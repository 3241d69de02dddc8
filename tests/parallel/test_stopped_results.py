"""The names and the result so far, on several ranks."""

from launching import run, script

import eqfree_mpi as ef


def test_every_rank_gets_the_result_so_far_and_they_save_it_together(tmp_path):
    out = run(tmp_path, program=script("stopped_branch.py"), ranks=2).out
    part = ef.load(tmp_path / "part.h5")
    assert out.count("refused: names must have one string for each component") == 2
    assert out.count(f"{len(part.parameter)} points, stopped by a signal") == 2
    assert (part.converged, part.names) == (False, ["θ"])
    assert "the result so far" in run("plot", tmp_path / "a.h5").err
    assert (tmp_path / "a.png").exists()
