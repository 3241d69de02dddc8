"""A quick slice of `make gauntlet`, and the seeds that once gave a wrong answer."""

import pytest
from gauntlet.cases import Case, Grade
from mpi4py import MPI

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize(
    ("kind", "count"), [("fixed-point", 20), ("stability", 20), ("course", 20), ("branch", 6)]
)
def test_the_first_seeds_give_no_wrong_answer(kind, count):
    scores = [Case(kind, seed).score(MPI.COMM_SELF) for seed in range(1, count + 1)]
    assert [score for score in scores if score.grade is Grade.WRONG] == []
    assert sum(score.grade is Grade.UNSOLVED for score in scores) <= round(count / 10)


@pytest.mark.parametrize(
    ("kind", "seed", "title"),
    [
        ("fixed-point", 338, "adaptive"),
        ("fixed-point", 805, "pinned front"),
        ("stability", 1848, "adaptive"),
        ("branch", 285, "S-curve"),
        ("branch", 120, "fold beside a branch point"),
        ("branch", 889, "a modulus, from its floor"),
    ],
)
def test_a_hard_case_is_right(kind, seed, title):
    score = Case(kind, seed).score(MPI.COMM_SELF)
    assert title in score.title
    assert score.grade is Grade.RIGHT, score.remark
