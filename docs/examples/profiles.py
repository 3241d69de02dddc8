"""Self-similar profiles that no formula gives, by weighted particles and by the sectional scheme.

It prints a table and writes profiles.png, in under a minute on two cores:

    mpirun -n 2 python docs/examples/profiles.py [TOLERANCE]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import eqfree_mpi as ef

TOL = float(sys.argv[1]) if len(sys.argv) > 1 else 2e-3
FAT = [("brownian", 0.5), ("brownian", 0.8), ("free-molecular", 0.8)]
POWERS = np.array([1.25, 1.5, 1.75, 2])


def both(kernel, rho=1.0):
    particles = ef.self_similar(ef.Coagulation(kernel, rho=rho), tol=TOL)
    return particles, ef.self_similar(ef.Coagulation(kernel, rho=rho, scheme="sectional"), tol=1e-5)


def power_product(total):
    return lambda x, y: (x * y) ** (total / 2)


fat = [both(*case) for case in FAT]
shear = both("shear")
gelling = [both(power_product(total)) for total in POWERS]

if MPI.COMM_WORLD.rank == 0:
    figure = Figure((13, 3.9), layout="constrained")
    tails, mass, exponents = figure.subplots(1, 3)
    for (kernel, rho), (dots, line) in zip(FAT, fat, strict=True):
        low, high = ([np.interp(q, r.number_cdf, r.size) for r in (dots, line)] for q in (0.1, 0.9))
        gap = np.abs(dots.number_cdf - np.interp(dots.size, line.size, line.number_cdf)).max()
        print(
            f"{kernel}, rho {rho}: 10% {np.round(low, 4)}, 90% {np.round(high, 3)}, gap {gap:.1e}"
        )
        (drawn,) = tails.loglog(line.size, line.size * line.density, label=f"{kernel}, ρ = {rho}")
        tails.loglog(dots.size[::6], (dots.size * dots.density)[::6], ".", color=drawn.get_color())
    tails.set(xlim=(3e-3, 1e5), ylim=(1e-4, 1), xlabel="size over the median", ylabel="$s\\,n$")
    tails.set_title("Fat tails under Brownian motion")
    tails.legend()

    print("shear:", *(f"{1 / r.beta:.5f} +- {r.beta_error / r.beta**2:.1g}" for r in shear))
    for result, style, every in zip(shear, ["C0.", "k-"], (5, 1), strict=True):
        mass.semilogx(result.size[::every], (result.size**2 * result.density)[::every], style)
    mass.set(xlim=(1e-12, 1e3), xlabel="size $s$", ylabel="$s^2 n$")
    mass.set_title(f"Shear: sizes grow as exp({1 / shear[1].beta:.3f} τ)")

    for total, pair in zip(POWERS, gelling, strict=True):
        print(
            f"lambda {total}:",
            *(f"{r.gel_exponent:.5f} +- {r.gel_exponent_error:.1g}" for r in pair),
        )
    exponents.plot([1, 2], [2, 2.5], "k:", label="the scaling guess, (λ + 3)/2")
    exponents.plot(
        POWERS, [pair[1].gel_exponent for pair in gelling], "k_", ms=18, label="sectional"
    )
    exponents.plot(POWERS, [pair[0].gel_exponent for pair in gelling], "C0o", label="particles")
    exponents.set(xlabel="λ", ylabel="gel exponent", title="Gelation under $(xy)^{λ/2}$")
    exponents.legend()
    figure.savefig("profiles.png", dpi=110)
