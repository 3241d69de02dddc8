"""Every example under docs/ runs, and finds what it says."""

import ast
import re
import sys

import numpy as np
import pytest
from launching import ROOT, USUAL_START, assert_same_bits, run
from scipy import integrate, optimize, stats

import eqfree_mpi as ef

EXAMPLES = ROOT / "docs/examples"


def example(name, folder, ranks=None):
    folder.mkdir(exist_ok=True)
    options = {"program": [sys.executable], "cwd": folder, "ranks": ranks, "env": USUAL_START}
    return run(EXAMPLES / f"{name}.py", **options).out


def test_no_example_is_left_out():
    tests = "".join(path.read_text() for path in (ROOT / "tests/accuracy").glob("*.py"))
    for path in EXAMPLES.glob("*.py"):
        assert f"def test_the_{path.stem}_example" in tests


@pytest.mark.parametrize("name", ["magnet", "walkers"])
def test_a_model_takes_under_40_lines_and_no_mpi(name):
    source = (EXAMPLES / f"{name}.py").read_text()
    (model,) = (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef))
    assert model.end_lineno - model.lineno + 1 < 40
    assert "mpi4py" not in source


def test_the_tutorial_shows_the_examples_own_code():
    code = "".join(path.read_text() for path in EXAMPLES.glob("*.py"))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text(), re.DOTALL)
    assert blocks
    for line in "".join(blocks).splitlines():
        assert line.strip() in code


def test_the_cloud_box_example(tmp_path):
    words = example("cloud_box", tmp_path, ranks=2).split()
    assert (float(words[0]), float(words[3])) == pytest.approx((2**23, 1.0), rel=1e-4)
    assert (tmp_path / "cloud_box.png").exists()


def test_the_make_decay_example(tmp_path):
    example("make_decay", tmp_path)
    made, kept = (ef.read_scans(folder / "decay.csv") for folder in (tmp_path, EXAMPLES))
    np.testing.assert_allclose(made.dN_dlogDp, kept.dN_dlogDp, atol=2e-3 * kept.dN_dlogDp.max())


def test_the_fat_tail_example(tmp_path):
    beta = float(example("fat_tail", tmp_path).split()[0])
    assert beta == ef.load(tmp_path / "profile.h5").beta


def test_the_walkers_example(tmp_path):
    example("walkers", tmp_path, ranks=2)
    result = ef.load(tmp_path / "walkers.h5")
    assert (result.converged, result.stability) == (True, "stable")
    gaussian = stats.halfnorm.ppf([0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 0.985])
    assert np.abs(result.state - [*gaussian, 0.5]).max() < 3e-3
    assert abs(result.state[-1] - 0.5) < 4 * result.state_error[-1]
    # A burst doubles the width, and so divides the excess kurtosis by 2⁴.
    assert abs(result.eigenvalues[0] - 2.0**-4) < 4 * result.eigenvalue_error[0] < 0.03


@pytest.mark.study
def test_three_ranks_change_no_bit_of_the_magnet(tmp_path):
    example("magnet", tmp_path / "one")
    example("magnet", tmp_path / "three", ranks=3)
    for name in ("magnet-newton.h5", "magnet-renormalize.h5"):
        assert_same_bits(tmp_path / "one" / name, tmp_path / "three" / name)


@pytest.mark.early
def test_the_magnet_example(tmp_path):
    printed = example("magnet", tmp_path)

    def rate(m):
        return np.tanh(1.5 * m + 0.05) - m

    for method, side, stability in (("newton", -0.5, "unstable"), ("renormalize", 1, "stable")):
        result, root = ef.load(tmp_path / f"magnet-{method}.h5"), optimize.brentq(rate, 0.1, side)
        assert (result.converged, result.stability) == (True, stability)
        assert abs(result.state[0] - root) < 5e-3
        slope = 1.5 * (1 - root**2) - 1
        assert abs(result.eigenvalues[0] - (1 + slope / 20) ** 20) < 4 * result.eigenvalue_error[0]

    course = np.array(re.findall(r"[\d.]+", printed.rsplit(":", 1)[1]), float)
    expected = integrate.odeint(lambda m, t: rate(m), 0.1, [0, 2, 4, 8])[1:, 0]
    # The simulator's own steps of 0.05 cost up to 0.007.
    np.testing.assert_allclose(course, expected, atol=0.01 + 0.007)


@pytest.mark.study
def test_the_profiles_example(tmp_path):
    printed = run(
        EXAMPLES / "profiles.py", 1e-2, program=[sys.executable], cwd=tmp_path, ranks=2
    ).out
    particles, _, sectional, _ = map(
        float, re.findall(r"\d[\d.e-]*", printed.split("lambda 2.0:")[1])
    )
    assert (particles, sectional) == pytest.approx((2.5, 2.5), rel=0.01)
    assert (tmp_path / "profiles.png").exists()


@pytest.mark.study
def test_the_inert_example(tmp_path):
    assert example("inert", tmp_path, ranks=2).count("converged") == 3
    cycles, curve = (ef.load(tmp_path / f"{name}.h5") for name in ("cycles", "hopf"))
    ends = np.sort(cycles.bifurcation_parameter[cycles.bifurcation_kind == b"hopf"])
    assert ends == pytest.approx([20.2395, 21.2779], abs=5 * cycles.error_estimate)
    assert [each.kind for each in curve.bifurcations] == ["bogdanov-takens"]


def test_the_kept_shocks_example(tmp_path):
    ef.kinetics("white-noise", [1], tol=0.1, keep=40, output=tmp_path / "a.h5")
    out = run(EXAMPLES / "kept_shocks.py", tmp_path / "a.h5", program=[sys.executable]).out
    count, correlation, error = map(float, re.findall(r"\d\.\d+", out))
    # The grid misses a few per cent of Groeneboom's shocks, which are the smallest.
    assert 0.9 * 1.6735 < count < 1.6735
    assert correlation > 10 * error


@pytest.mark.study
def test_the_shock_fields_example(tmp_path):
    run(EXAMPLES / "shock_fields.py", 0.05, 1, program=[sys.executable], cwd=tmp_path)
    assert (tmp_path / "shock_fields.png").stat().st_size > 10_000
