"""The direct simulation against its twin, and the kernels that are refused."""

import numpy as np
import pytest
from kernels import KERNELS, OWN, long_in_si, power_product
from scenarios import cloud

import eqfree_mpi as ef
from eqfree_mpi.models.coagulation.kernels import Kernel
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.csrc import _coagulation


def plain_twin(kernel, sizes, time, random):
    """Gillespie's direct method, over all pairs."""
    while len(sizes) > 1:
        i, j = np.tril_indices(len(sizes), -1)
        rates = np.cumsum(kernel(sizes[i], sizes[j]))
        if (time := time - random.exponential() / rates[-1]) < 0:
            break
        pair = np.searchsorted(rates, random.random() * rates[-1])
        i, j = i[pair], j[pair]
        sizes = np.append(np.delete(sizes, [i, j]), sizes[i] + sizes[j])
    return sizes


@pytest.mark.parametrize("name", KERNELS | OWN)
def test_the_compiled_process_has_the_law_of_its_plain_twin(name):
    function, random = (KERNELS | OWN)[name], np.random.default_rng(1)
    kernel, sizes = (
        Kernel(Law(name if name in KERNELS else function)),
        7 * random.lognormal(0, 1.5, 12),
    )
    time = 2 / (len(sizes) * np.median(function(sizes[:, None], sizes) + 0 * sizes))

    def figures(evolved):
        return len(evolved), evolved.max(), evolved.min(), np.log(evolved).sum()

    ours = np.array([figures(kernel.coagulate(sizes, time, random)) for _ in range(20000)])
    twin = np.array([figures(plain_twin(function, sizes, time, random)) for _ in range(2000)])
    error = np.sqrt(ours.var(axis=0) / len(ours) + twin.var(axis=0) / len(twin))
    assert np.all(np.abs(ours.mean(axis=0) - twin.mean(axis=0)) < 4 * error)


@pytest.mark.parametrize("seed", range(12))
def test_any_sizes_keep_their_mass_and_end_as_one(seed):
    random = np.random.default_rng(seed)
    kernel = Kernel(Law([*KERNELS, np.add][seed % 4]))
    sizes = random.lognormal(
        random.uniform(-50, 50), random.uniform(0, 12), random.integers(1, 999)
    )
    for time in (0, random.lognormal(-5, 3), 1e200):
        evolved = kernel.coagulate(sizes, time, random)
        assert evolved.sum() == pytest.approx(sizes.sum(), rel=1e-12)
        assert len(evolved) == len(sizes) or time > 0
    assert len(evolved) == 1


@pytest.mark.parametrize("sizes", [[], [0.0], [-1.0], [np.nan], [np.inf], [1e-30], [1e30]])
def test_the_extension_refuses_sizes_that_have_no_octave(sizes):
    kernel = Kernel(Law("constant"))
    with pytest.raises(ValueError, match="out of range"):
        _coagulation.run(kernel._ceiling, kernel._chance, np.array(sizes), 1.0, 0)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (lambda x, y: (x ** (1 / 3) + y ** (1 / 3)) ** 4, r"gels: K\(x, y\) grows as y\^1.333"),
        (lambda x, y: (x**2 + y**2) / np.sqrt(x * y), r"gels: K\(x, y\) grows as y\^1.5"),
        (lambda x, y: x, "not symmetric"),
        (lambda x, y: x - y, "not negative"),
        (lambda x, y: np.nan, "finite"),
        (lambda x, y: 0, "is zero"),
        (lambda x, y: max(x, y), "two NumPy arrays"),
        (lambda x, y: None, "two NumPy arrays"),
        ("brown", "must be constant, brownian"),
        (3, "must be constant, brownian"),
        ("fuchs+", "must be constant, brownian"),
        ("__import__('os')", "must be constant, brownian"),
    ],
)
def test_a_bad_kernel_is_refused_with_the_reason(kernel, cause):
    with pytest.raises(ef.InputError, match=cause):
        ef.self_similar(ef.Coagulation(kernel))
    with pytest.raises(ef.InputError, match=cause):
        ef.evolve("exponential", [1], kernel=kernel)


@pytest.mark.parametrize("scheme", ["particles", "sectional"])
@pytest.mark.parametrize(
    ("kernel", "rho", "cause"),
    [
        (lambda x, y: 1 + x + y, 1, "not homogeneous"),
        ("fuchs", 1, "not homogeneous"),
        ("brownian", 0.3, "above 0.3333, and at most 1"),
        ("free-molecular", 0.6, "above 0.6667"),
        ("shear", 0.5, "below about 0.22, or 1"),
        ("product", 0.5, "rho must be 1"),
        (power_product(1), 1, "there is no profile"),
        (power_product(0.5), 0.8, "pile up"),
        (lambda x, y: np.sqrt(x) + np.sqrt(y), 0.8, "pile up"),
    ],
)
def test_a_profile_that_does_not_exist_is_refused_with_the_range(kernel, rho, cause, scheme):
    with pytest.raises(ef.InputError, match=cause):
        ef.self_similar(ef.Coagulation(kernel, rho=rho, scheme=scheme), tol=1e-2)


def test_longs_kernel_in_si_units_is_not_taken_for_homogeneous():
    """It is additive for all sizes from a drop of 50 µm up, and cloud droplets are smaller."""
    result = ef.evolve(cloud(10), [900, 1800], kernel=long_in_si)
    assert (result.converged, result.attributes["scheme"]) == (True, "sectional")
    np.testing.assert_allclose(result.number, [220.1e6, 177.5e6], rtol=2e-3)
