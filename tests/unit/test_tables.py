"""Tables as people save them, and the exponent of their tails."""

import numpy as np
import pytest
from launching import run, true_error

import eqfree_mpi as ef
from eqfree_mpi.readers import text
from eqfree_mpi.runs.self_similar_inputs import Start

CLEAN = "size,number_density\n0.5,1250.5\n1,0.25\n2000,3e-07\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("size", "Size (µm³)").encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace("size,", "size [cubic m] ").replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1250", "1.250").replace("2000", "2.000"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"').replace("2000", '"2,000"'),
    "full width": CLEAN.replace("0.25", "０．２５").replace("size", "size（m３）"),
    "fortran": CLEAN.replace("3e-07", "0.3D-06"),
    "title": "sep=,\nSize, number and more\n\n" + CLEAN,
    "commented header": "# " + CLEAN.replace(",", " "),
    "comments and empty rows": CLEAN.replace("\n1,0.25", "\n,\n# note\n\n1,0.25 # why") + ",,\n",
    "case": CLEAN.replace("size,number_density", '"SIZE", "Number Density"'),
    "units row": CLEAN.replace("\n0.5", "\nm3,1/m6\n0.5"),
    "unsorted, other columns": "id,number_density,size\na,3e-7,2000\nb,1250.5,.5\nc,.25,1\n",
}


def table(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read_table(path):
    return ef.read_distribution(path)._table[:3]


def tabulate(tmp_path, header, size, value, style="%.10g"):
    path = tmp_path / "table.csv"
    np.savetxt(path, np.transpose([size, value]), style, ",", header=header, comments="")
    return path


def exponent_of(path):
    return Start.of(ef.BurgersLevy("auto", path))


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, name):
    kind, log_size, mass = read_table(table(tmp_path, VARIANTS[name]))
    assert kind == "density"
    np.testing.assert_allclose(np.exp(log_size), [0.5, 1, 2000])
    np.testing.assert_allclose(mass, [312.625, 0.25, 1.2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("0.25", "-250"), "line 3: the value -250 is negative"),
        (CLEAN.replace("0.25", "inf"), "line 3: 'inf' is not a finite number"),
        (CLEAN.replace("1,0.25", "#DIV/0!,0.25"), "line 3: '#DIV/0!' is not"),
        (CLEAN.replace("0.5,1250.5", "#N/A,#N/A"), "line 2: '#N/A' is not"),
        (CLEAN.replace("1,0.25", "1,").replace(",", " "), "line 3: a value is missing"),
        (CLEAN.replace("1,0.25", ",0.25"), "line 3: a size is missing"),
        (CLEAN.replace("0.25", "1e999"), "line 3: a number is too large"),
        (CLEAN.replace("0.25", "0,25"), "line 3: 3 filled columns.*decimal comma"),
        (CLEAN.replace("number_density", "colour"), "line 1: no value column"),
        ("radius," + CLEAN, "line 1: the size is ambiguous"),
        ("size;number\n1,234;5\n", "line 2: '1,234' is ambiguous"),
        ("size;number\n1,5;5\n2.5;5\n", "line 3: '2.5' has another decimal mark"),
        (CLEAN + "1,0.3\n", "line 5: line 3 gives another"),
        ("size,mass_cdf\n1,0.5\n2,0.4\n", "line 3: the mass_cdf falls"),
        ("size,number\n1,0\n", "no mass"),
        ("size,number\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_bad_table_gets_its_line_and_cause(tmp_path, content, cause):
    with pytest.raises(ef.InputError, match=cause):
        read_table(table(tmp_path, content))


def test_a_file_over_the_limit_is_refused(tmp_path):
    with open(path := table(tmp_path, CLEAN), "ab") as stream:
        stream.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ef.InputError, match="limit of 64 MiB"):
        read_table(path)


@pytest.mark.parametrize(
    ("cell", "sizes", "note"),
    [
        ("-0.25", [0.5, 1, 2000], "1 small negative value taken as 0, first at line 3"),
        ("NaN", [0.5, 2000], "1 blank or NaN value left out, first at line 3"),
        ("", [0.5, 2000], "1 blank or NaN value left out, first at line 3"),
    ],
)
def test_a_gap_in_a_density_gets_its_line(tmp_path, cell, sizes, note):
    data = ef.read_distribution(table(tmp_path, CLEAN.replace("0.25", cell)))
    assert data.notes == (note,)
    np.testing.assert_allclose(np.exp(data._table.log_size), sizes)


def test_diameters_and_radii_give_volumes(tmp_path):
    for header, size in (("Diameter (nm)", 2), ("radius", 1)):
        _, log_size, mass = read_table(table(tmp_path, f"{header},number\n{size},3\n"))
        assert (np.exp(log_size[0]), mass[0]) == pytest.approx((4 * np.pi / 3, 4 * np.pi))
    _, log_size, mass = read_table(table(tmp_path, "diameter,dN/dlogDp\n1,7\n10,7\n"))
    assert np.mean(mass / np.exp(log_size)) * np.ptp(log_size) == pytest.approx(7)


@pytest.mark.parametrize("rho", [0.1, 0.37, 0.62, 0.93])
@pytest.mark.parametrize("column", ["number_density", "mass_density", "mass_cdf", "number"])
def test_a_clean_tail_gives_its_exponent(tmp_path, rho, column):
    size = np.arange(1.0, 3000) if column == "number" else np.logspace(-2, 6, 81)
    value = {
        "number_density": (1 + size) ** (-2 - rho),
        "mass_density": size * (1 + size) ** (-2 - rho),
        "mass_cdf": 1 - (1 + size) ** -rho,
        "number": size ** (-2 - rho),
    }[column]
    start = exponent_of(tabulate(tmp_path, f"size,{column}", size, value))
    assert abs(start.rho - rho) < min(0.005, 3 * start.rho_uncertainty + 1e-4)


def test_a_noisy_tail_gives_its_uncertainty(tmp_path):
    size, scores = np.logspace(0, 6, 120), []
    for seed in range(30):
        value = size**-2.5 * np.random.default_rng(seed).lognormal(0, 0.03, len(size))
        start = exponent_of(tabulate(tmp_path, "size,number_density", size, value))
        scores.append((start.rho - 0.5) / start.rho_uncertainty)
    assert np.sqrt(np.mean(np.square(scores))) < 1 + 3 / 60**0.5


def test_light_tails_give_one(tmp_path):
    size = np.logspace(-2, 1.5, 50)
    for column, value in (
        ("number_density", np.exp(-size)),
        ("number_density", size**-3.5),
        ("number_density", 1.0 * (size < 3)),
        ("mass_cdf", np.round(1 - (1 + size) * np.exp(-size), 6)),
    ):
        assert exponent_of(tabulate(tmp_path, f"size,{column}", size, value)).rho == 1
    assert exponent_of(table(tmp_path, "size,number\n2,5\n")).rho == 1


@pytest.mark.parametrize(
    ("decades", "power", "cause"),
    [(0.5, -2.5, "too short"), (4, -1.8, "infinite mass"), (4, -2, "infinite mass")],
)
def test_tails_that_give_no_exponent_say_why(tmp_path, decades, power, cause):
    size = np.logspace(0, decades, 30)
    with pytest.raises(ef.InputError, match=cause):
        exponent_of(tabulate(tmp_path, "size,number_density", size, size**power))


def test_rho_auto_converges_to_the_tables_profile(tmp_path):
    size = np.logspace(-12, -4, 60)
    path = tabulate(tmp_path, "volume (m3),number_density", size, (1e-10 + size) ** -2.44)
    job = run("solve", "--rho", "auto", "--initial", path, cwd=tmp_path, ranks=2)
    result = ef.load(tmp_path / "profile.h5")
    assert "from the table" in job.out
    assert result.rho == pytest.approx(0.44, abs=0.005)
    assert true_error(result) <= 1e-3
