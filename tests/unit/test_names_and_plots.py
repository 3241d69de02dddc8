"""The names of a state's components, what the plots show, and branches in a logarithm."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import xarray
from branches import Family
from launching import ROOT

import eqfree_mpi as ef
from eqfree_mpi.cli.arguments import parse
from eqfree_mpi.cli.export import run as export
from eqfree_mpi.cli.plot import run as plot
from eqfree_mpi.report import plots
from eqfree_mpi.report.plots.branch import diagram
from eqfree_mpi.report.plots.coarse import fixed_point, trajectory

NAMES = ['θ, "CO₂"', "_hidden", r"$\beta_{$"]
WIDE = (1e-6, 1e2)


def decay():
    return Family(lambda y, p: p * np.array([1, 2, 3]) - y, 1.0, [0.0, 0.0, 0.0], steps=4)


VERBS = {
    "fixed_point": ef.fixed_point,
    "integrate": lambda model, **options: ef.integrate(model, [1, 2], **options),
    "continuation": lambda model, **options: ef.continuation(model, "p", (0, 2), **options),
}


def command(run, *words):
    return run(parse([run.__module__.rpartition(".")[2], *map(str, words)]), None)


def exported(path):
    command(export, path, "--overwrite")
    with open(path.with_suffix(".csv"), encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def made_up(parameter, state, unstable, bifurcations=(), **fields):
    """Each bifurcation is its kind, the point before it, its parameter and its state."""
    kinds, after, values, states = zip(*bifurcations, strict=True) if bifurcations else [()] * 4
    state = np.array(state, float).reshape(len(parameter), -1)
    return ef.Branch(
        parameter=np.array(parameter, float),
        parameter_error=np.zeros(len(parameter)),
        state=state,
        state_error=0 * state,
        unstable=np.array(unstable, int),
        bifurcation_kind=np.array(kinds, "S8"),
        bifurcation_after=np.array(after, int),
        bifurcation_parameter=np.array(values, float),
        bifurcation_parameter_error=np.zeros(len(kinds)),
        bifurcation_state=np.array(states, float),
        bifurcation_directions=np.zeros((len(kinds), 2, 2)),
        error_estimate=0.0,
        **{"attributes": {"model": "M 0", "parameter_name": "p"}} | fields,
    )


def curves(axes):
    lines = (line for line in axes.lines if line.get_linestyle() in ("-", "--"))
    return [(line.get_linestyle(), list(line.get_xdata())) for line in lines]


@pytest.mark.parametrize("verb", VERBS)
def test_names_reach_the_file_the_table_and_the_plot(verb, tmp_path):
    plain, path = tmp_path / "plain.h5", tmp_path / "named.h5"
    assert VERBS[verb](decay(), output=plain).names is ef.load(plain).names is None
    assert VERBS[verb](decay(), names=np.array(NAMES), output=path).names == NAMES
    assert ef.load(path).names == NAMES
    with xarray.open_dataset(path, engine="h5netcdf") as dataset:
        assert (dataset["names"].dims, list(dataset["names"].values)) == (("component",), NAMES)
    rows = exported(path)
    assert [row.pop("name") for row in rows] == [NAMES[int(row["component"])] for row in rows]
    assert rows == exported(plain)
    command(plot, path, "-o", tmp_path / "a.svg")
    assert all(name in (tmp_path / "a.svg").read_text() for name in ("θ", "_hidden", r"beta_{"))


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("abc", "must be a list of strings"),
        ({"a", "b", "c"}, "must be a list of strings"),
        (["a", "b"], "the state has 3, and names has 2"),
        (["a", "b", 3], "must be a string"),
        (["a", "b", " "], "must be a string"),
        (["a", "b", "a"], "'a' is given more than once"),
        (["a", "b", "c\0"], "cannot be printed"),
        (["a", "b", "\udc80"], "cannot be printed"),
    ],
)
def test_bad_names_are_refused_before_any_run(verb, names, message):
    with pytest.raises(ef.InputError, match=message):
        VERBS[verb](model := decay(), names=names)
    assert model.runs == 0


def test_a_resume_may_add_or_change_the_names(tmp_path):
    options = {"output": tmp_path / "a.h5", "resume": True}
    first = ef.fixed_point(decay(), **options)
    for given, kept in ((NAMES, NAMES), (None, NAMES), (list("abc"), list("abc"))):
        again = ef.fixed_point(decay(), names=given, **options)
        assert again.names == ef.load(tmp_path / "a.h5").names == kept
        assert repr((again, again.history)) == repr((first, first.history))


def test_a_branch_with_no_point_keeps_its_names(tmp_path):
    path = tmp_path / "a.h5"
    ef.continuation(decay(), "p", (0, 2), names=NAMES, max_runs=8, output=path)
    assert (ef.load(path).names, ef.load(path).parameter.size, exported(path)) == (NAMES, 0, [])


def test_components_are_chosen_by_name_or_index():
    names, chosen = ["2", "_b", "c"], ["_b", "2"]
    course = VERBS["integrate"](decay(), names=names)
    axes = trajectory(course, chosen).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == chosen
    np.testing.assert_array_equal(axes.containers[1][0].get_ydata(), course.state[:, 0])
    branch = made_up([0, 1], [[1, 2, 3], [4, 5, 6]], [0, 0], names=names)
    panels = diagram(branch, ["c", "1"]).axes
    assert [(a.get_ylabel(), *a.lines[0].get_ydata()) for a in panels] == [
        ("c", 3, 6),
        ("_b", 2, 5),
    ]
    axes = fixed_point(ef.fixed_point(decay(), names=names), ["c"]).axes[0]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["c"]


def test_the_command_chooses_components_and_refuses_unknown_ones(tmp_path):
    path, picture = tmp_path / "a.h5", tmp_path / "a.svg"
    VERBS["integrate"](decay(), names=["first", "second", "third"], output=path)
    command(plot, path, "--component", "third", "--component", 0, "-o", picture)
    assert [name in picture.read_text() for name in ("first", "second", "third")] == [1, 0, 1]
    for word in ("fourth", "3", "-1"):
        with pytest.raises(ef.InputError, match="from 0 to 2, or one of 'first', 'second'"):
            command(plot, path, "--component", word)
    with pytest.raises(ef.InputError, match="is a result of solve"):
        command(plot, ROOT / "tests/data/format1.h5", "--component", 0, "-o", tmp_path / "a.png")
    assert not (tmp_path / "a.png").exists()


def test_a_parameters_name_stays_text(tmp_path):
    about = {"model": "$M_{$ 0", "parameter_name": r"$\beta_{$"}
    plots.save(diagram(made_up([0, 1], [0, 1], [0, 0], attributes=about)), tmp_path / "a.png")


def test_halves_of_one_norm_are_drawn_apart_and_dashes_lie_on_top():
    y = np.linspace(-1, 1, 10)
    # Component 0 varies most, but is the same on both halves.
    state = np.column_stack([9 * y**2, 0 * y, 0 * y, y, 0 * y])
    branch = made_up(y**2, state, y < 0, [("fold", 4, 0.0, np.zeros(5))])
    (axes,) = diagram(branch).axes
    assert axes.get_ylabel() == "component 3"
    dashed, solid = diagram(branch, ["0"]).axes[0].lines[:2]
    assert (dashed.get_linestyle(), solid.get_linestyle()) == ("--", "-")
    assert dashed.get_zorder() > solid.get_zorder()
    assert dashed.get_color() != solid.get_color()
    assert diagram(made_up(y, state[:, ::-1], 0 * y)).axes[0].get_ylabel() == "component 4"


def test_boundaries_are_the_ends_of_the_curve_and_of_the_table():
    found = [("boundary", -1, 0, [0]), ("hopf", 0, 1.5, [1]), ("boundary", 2, 4, [0])]
    branch = made_up([1, 2, 3], [1, 2, 1], [0, 2, 2], found)
    assert curves(diagram(branch).axes[0]) == [("-", [0, 1, 1.5]), ("--", [1.5, 2, 3, 4])]
    table = branch._table()
    assert list(table["kind"].ravel()) == ["boundary", "", "hopf", "", "", "boundary"]
    assert list(table["parameter"].ravel()) == [0, 1, 1.5, 2, 3, 4]
    alone = replace(branch, unstable=np.array([0, 0, 0]), bifurcation_after=np.array([-1, 2, 2]))
    assert [style for style, _ in curves(diagram(alone).axes[0])] == ["-", "--"]


def folding():
    """With q = log(p / 1e-3) / 4, its one fold is at q = 0."""
    return Family(lambda y, p: np.log(p / 1e-3) / 4 - y**2, 1.0, [1.3], time=0.3, steps=6)


def test_a_fold_in_a_logarithm(tmp_path):
    ef.continuation(folding(), "p", WIDE, log=True, tol=1e-5, output=tmp_path / "a.h5")
    branch = ef.load(tmp_path / "a.h5")
    (fold,) = branch.bifurcations
    assert (branch.converged, branch.attributes["log"], fold.kind) == (True, 1, "fold")
    assert abs(fold.parameter - 1e-3) < 3 * fold.parameter_error < 3e-5 * np.log(1e8) * 1e-3
    np.testing.assert_allclose(
        np.log(branch.parameter / 1e-3) / 4, branch.state[:, 0] ** 2, 0, 1e-4
    )
    assert np.all(branch.parameter_error < 1e-5 * np.log(1e8) * branch.parameter)
    assert diagram(branch).axes[0].get_xscale() == "log"
    assert diagram(made_up([1, 2], [0, 1], [0, 0])).axes[0].get_xscale() == "linear"
    with pytest.raises(ef.InputError, match="log is 1 there and 0 here"):
        ef.continuation(folding(), "p", WIDE, tol=1e-5, output=tmp_path / "a.h5", resume=True)


def test_the_other_branch_in_a_logarithm(tmp_path):
    model = Family(lambda y, p: np.log(p / 1e-3) / 10 * y - y**3, 1e-5, [0.0], steps=6)
    ef.continuation(model, "p", WIDE, log=True, output=tmp_path / "a.h5")
    (point,) = ef.load(tmp_path / "a.h5").bifurcations
    assert abs(point.parameter - 1e-3) < 3 * point.parameter_error < 1e-4
    sides = ef.continuation(model, "p", WIDE, log=True, through=point)
    assert sides.converged
    np.testing.assert_allclose(sides.state[:, 0] ** 2, np.log(sides.parameter / 1e-3) / 10, 0, 1e-4)
    np.testing.assert_allclose(sides.parameter[[0, -1]], 1e2)
    assert sides.state[0, 0] * sides.state[-1, 0] < 0


@pytest.mark.parametrize("low", [0, -1])
def test_a_logarithm_needs_a_positive_interval(low):
    with pytest.raises(ef.InputError, match="must be positive"):
        ef.continuation(folding(), "p", (low, 2), log=True)
