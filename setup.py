"""The C extension. Everything else is in setup.cfg."""

from glob import glob

from setuptools import Extension, setup

KERNEL = Extension(
    "eqfree_mpi.models._kernel",
    sources=["eqfree_mpi/models/kernel/module.c"],
    depends=sorted(glob("eqfree_mpi/models/kernel/*.h")),
    extra_compile_args=[
        "-O3",
        "-std=c11",
        # Fused multiply-adds round differently, and all nodes of a cluster must agree to the bit.
        "-ffp-contract=off",
        # Either of these would keep the loops from being vectorised. Python's flags have -fwrapv.
        "-fno-trapping-math",
        "-fno-wrapv",
    ],
)

setup(ext_modules=[KERNEL])
