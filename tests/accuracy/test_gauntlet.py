"""A quick slice of `make gauntlet`, and the seeds that once gave a wrong answer."""

import pytest
from gauntlet import coagulation
from gauntlet.cases import Case, Grade
from mpi4py import MPI

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("fixed-point", 20),
        ("stability", 20),
        ("course", 20),
        ("branch", 3),
        pytest.param("branch", 6, marks=pytest.mark.study),
    ],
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
        ("branch", 100288, "Hopfs beside a tip, 5 unknowns, fixed steps, an offset"),
        ("branch", 285, "S-curve"),
        ("branch", 120, "fold beside a branch point"),
        ("branch", 889, "a modulus, from its floor"),
        ("branch", 480104, "a modulus, from its floor"),
        ("branch", 480227, "Hopf near a fold"),
        ("branch", 430122, "close Hopfs, 2 unknowns, shared noise"),
    ],
)
def test_a_hard_case_is_right(kind, seed, title):
    score = Case(kind, seed).score(MPI.COMM_SELF)
    assert title in score.title
    assert score.grade is Grade.RIGHT, score.remark


@pytest.mark.parametrize(
    ("kind", "seed", "title"),
    [
        ("stability", 101081, "adaptive, default"),
        ("stability", 10268, "along an edge, 107 unknowns"),
        ("branch", 450007, "side of a pitchfork"),
        ("branch", 80024, "close Hopfs"),
        ("branch", 102099, "fold beside a branch point"),
        ("branch", 100030, "Hopf beside an edge, 3 unknowns, whole particles"),
    ],
)
def test_a_case_at_the_limit_of_its_samples_is_right_or_says_so(kind, seed, title):
    score = Case(kind, seed).score(MPI.COMM_SELF)
    assert title in score.title
    assert score.grade is not Grade.WRONG, score.remark


@pytest.mark.parametrize("count", [3, pytest.param(16, marks=pytest.mark.study)])
@pytest.mark.parametrize("kind", coagulation.KINDS)
def test_the_first_sectional_cases_are_right(kind, count):
    cases = [coagulation.KINDS[kind](kind, seed) for seed in range(count)]
    scores = [case.score(MPI.COMM_SELF) for case in cases if not case.noisy]
    assert [score for score in scores if score.grade is not Grade.RIGHT] == []


@pytest.mark.parametrize(
    ("kind", "seed", "title"),
    [
        ("profile", 18, "y^0.95 difference"),
        ("profile", 84, "y^1 difference"),
        ("profile", 121, "y^0.95 sum of powers"),
        ("evolution", 17, "channels, a source"),
        ("evolution", 99, "a loss as s^1.78"),
    ],
)
def test_a_hard_case_of_coagulation_is_right(kind, seed, title):
    score = coagulation.KINDS[kind](kind, seed).score(MPI.COMM_SELF)
    assert title in score.title
    assert score.grade is Grade.RIGHT, score.remark
