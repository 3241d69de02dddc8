"""Other kernels from the command line, and on several ranks."""

import pytest
from launching import assert_same_bits, run


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve --kernel product", "gels"),
        ("solve --kernel constant --rho 0.5", "additive kernel only"),
        ("solve --kernel constant --eigenvalues 21", "from 0 to 20"),
        ("evolve --kernel constant --initial exponential --times 1e12", "is beyond"),
    ],
)
def test_the_command_line_refuses_with_exit_2(words, cause, tmp_path):
    assert cause in run(*words.split(), cwd=tmp_path, expect=2).messages[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words",
    [
        "solve --kernel brownian --tol 1e-2",
        "evolve --kernel free-molecular --initial monodisperse --times 1,10 --tol 5e-3",
    ],
)
def test_one_rank_and_three_resumed_ones_give_the_same_bits(words, tmp_path):
    one, three = tmp_path / "one.h5", tmp_path / "three.h5"
    assert "converged" in run(*words.split(), "-o", one).out
    run(*words.split(), "-o", three, "--max-minutes", 1e-6, ranks=2, expect=75)
    other = run(*words.split(), "-o", three, "--resume", "--kernel", "constant", expect=2)
    assert "kernel is" in other.messages[0]
    run(*words.split(), "-o", three, "--resume", ranks=3)
    assert_same_bits(one, three)
    for command, suffix in (("plot", ".png"), ("export", ".csv")):
        run(command, one)
        assert one.with_suffix(suffix).stat().st_size > 5000
