"""The simulator of weighted particles against its twin and against the equation's own rates."""

import numpy as np
import pytest
from kernels import KERNELS
from scenarios import gap

import eqfree_mpi as ef
from eqfree_mpi.models.coagulation import weighted_twin
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.weighted import Fineness, Simulator

FUNCTIONS = KERNELS | {"additive": np.add, "not homogeneous": lambda x, y: 5 + np.sqrt(x * y)}


def power_law(simulator, top, slope, power):
    """n ~ s^(−1−slope) from 1 to exp(top), with particles in proportion to s^power."""
    x = np.linspace(0, top, 400)
    number = -np.diff(np.exp(-slope * x))
    return x, number, simulator.lift(x, number, simulator.sizes**power)


def keys(count):
    return np.arange(count, dtype=np.uint64)


@pytest.mark.parametrize("name", ["brownian", "additive", "not homogeneous"])
def test_the_compiled_process_has_the_law_of_its_plain_twin(name):
    function, particles, random = FUNCTIONS[name], 120, np.random.default_rng(1)
    # Its own unit of size is then 1, as the twin's is.
    simulator = Simulator(Law(function), 0.01, 14, Fineness.of(0.03))
    _, _, lifted = power_law(simulator, 7, 0.8, 0.7)
    edges, weight = np.array([1.5, 3, 5, 7, 8]), lifted.weight / particles
    time = {"brownian": 0.3, "additive": 0.03}.get(name, 0.12)

    def twin():
        places = (np.arange(particles) + random.random(particles)) / particles
        sizes = np.interp(places, lifted.below, lifted.knots)
        sizes = weighted_twin.evolve(function, sizes, weight, lifted.group, time, 3, random)
        masses = sizes * weight[np.log2(sizes).astype(int)]
        return np.bincount(np.searchsorted(edges, np.log(sizes)), masses, len(edges) + 1)

    theirs = np.array([twin() for _ in range(60)])
    ours = simulator.burst(lifted, time, edges, 1, 2**14, keys(8))
    before = simulator.burst(lifted, 0, edges, 1, 2**14, keys(1))[0]
    # The twin's few particles bias it by about one in each bin.
    error = 4 * theirs.std(axis=0) / len(theirs) ** 0.5 + before.sum() / particles
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < error)
    assert np.any(np.abs(before - theirs.mean(axis=0)) > 2 * error)


@pytest.mark.parametrize("seed", range(10))
def test_any_weights_keep_the_mass_and_give_the_equations_rates(seed):
    """Over twenty decades, the number falls and the second moment grows as the kernel says."""
    random = np.random.default_rng(seed)
    function = list(FUNCTIONS.values())[seed % 5]
    simulator = Simulator(Law(function), 0, 52, Fineness.of(3e-3))
    slope, top = random.uniform(0.6, 1), random.uniform(8, 46)
    x, number, lifted = power_law(simulator, top, slope, slope + random.uniform(-0.1, 0.1))
    size = np.exp((x[1:] + x[:-1]) / 2)
    rates = function(size[:, None], size) * np.outer(number, number)
    moments = np.array([number.sum(), number @ size, number @ size**2])
    changes = np.array([-rates.sum() / 2, 0, size @ rates @ size]) / moments
    time = 0.02 / np.abs(changes).max()
    for power, change in enumerate(changes):
        after, before = (
            simulator.burst(lifted, t, np.zeros(0), power, 2**15, keys(16))[:, 0] for t in (time, 0)
        )
        error = 4 * np.std(after / before) / 4 + 0.03 * abs(time * change) + 1e-4
        assert abs(np.mean(after / before) - 1 - time * change) < error


def test_tiny_partners_add_the_right_mean_and_variance():
    """A rare large particle among monomers takes a Poisson number of them."""
    simulator, size, taken = Simulator(Law("constant"), 0, 12, Fineness.of(0.03)), 1500.0, 300.0
    x, number = np.log([1, 1.0001, size, size * 1.0001]), np.array([1, 0, 1e-12])
    lifted = simulator.lift(x, number, np.where(simulator.sizes > 500, 1e15, 1))
    # The monomers would merge among themselves too, so that is turned off.
    lifted.rate[:9] = 0
    moments = [
        simulator.burst(lifted, taken, np.log([500]), power, 2**16, keys(4))[:, 1].mean()
        for power in range(3)
    ]
    mean, square = moments[1] / moments[0], moments[2] / moments[0]
    # The drift's turns may use a tenth of the tolerance.
    assert mean == pytest.approx(size + taken, rel=3e-3)
    assert square - mean**2 == pytest.approx(taken, rel=0.1)


def test_data_of_twelve_decades_evolves_in_number_and_in_mass():
    data = ef.lognormal([(1e5, 2, 1.4), (1e-6, 2e4, 1.4)])
    result = ef.evolve(data, [0, 6], kernel="constant", tol=1e-2)
    assert result.converged
    np.testing.assert_allclose(result.number, 1e5 / (1 + result.tau / 2), rtol=1e-2)


@pytest.mark.parametrize(
    ("size", "number", "times"), [([1, 5], [1, 1], [2, 6]), ([1, 3000], [1, 1e-3], [0.02])]
)
def test_atoms_stay_where_they_are(size, number, times):
    """A drift would move them off their sizes, and so err by all of their mass."""
    data = {"size": size, "number": number}
    result = ef.evolve(data, times, kernel="brownian", tol=1e-2)
    assert result.converged
    assert gap(result, ef.evolve(data, times, kernel="brownian", scheme="sectional")) <= 1e-2


def test_a_nucleation_mode_keeps_its_number_among_burgers_shocks():
    result = ef.evolve(ef.lognormal([(1e5, 3, 1.3), (1e3, 200, 1.6)]), [0, 1], tol=1e-2)
    np.testing.assert_allclose(result.number, 1.01e5 * np.exp(-result.tau), rtol=1e-2)
    assert np.all(np.abs(result.number - 1.01e5 * np.exp(-result.tau)) < 4 * result.number_error)


@pytest.mark.parametrize(
    "kernel",
    [lambda x, y: 0.1 + np.abs(x - y) / (x + y), lambda x, y: 1.0 * (np.minimum(x, y) <= 2)],
    ids=["kink", "jump"],
)
def test_a_rough_kernel_is_exact_at_the_atoms(kernel):
    result = ef.evolve("monodisperse", [10], kernel=kernel, scheme="particles", tol=5e-3)
    assert result.converged
    assert gap(result, ef.evolve("monodisperse", [10], kernel=kernel, scheme="sectional")) <= 5e-3


def test_a_band_that_the_table_cannot_hold_is_not_called_converged():
    def banded(x, y):
        return 1 + 20.0 * (np.abs(x - 1.05) < 0.05) + 20.0 * (np.abs(y - 1.05) < 0.05)

    result = ef.evolve("exponential", [1], kernel=banded, scheme="particles", tol=1e-2)
    assert "kernel has sharper features" in result.attributes["verdict"]
    # A solver on a fine even grid gives 0.645, and the kernel without its band 0.667.
    judge = ef.evolve("exponential", [1], kernel=banded, scheme="sectional", tol=1e-2)
    assert judge.number[0] == pytest.approx(0.645, rel=1e-2)
    with pytest.raises(ef.InputError, match="a bump or a notch"):
        ef.self_similar(ef.Coagulation(lambda x, y: banded(x / y, y / x)))


def test_monodisperse_data_under_the_product_kernel_does_not_split_without_end():
    result = ef.evolve("monodisperse", [0.5], kernel="product", tol=1e-2)
    assert result.converged
    assert result.number[0] == pytest.approx(0.75, rel=1e-2)
