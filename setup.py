"""The C extension. Everything else is in setup.cfg."""

from glob import glob

from setuptools import Extension, setup

KERNEL = Extension(
    "eqfree_mpi.models._kernel",
    sources=["eqfree_mpi/models/kernel/module.c"],
    depends=sorted(glob("eqfree_mpi/models/kernel/*.h")),
    # Fused multiply-adds round differently, and all of a cluster's nodes must agree to the bit.
    extra_compile_args=["-O3", "-std=c11", "-ffp-contract=off", "-fno-trapping-math"],
)

setup(ext_modules=[KERNEL])
