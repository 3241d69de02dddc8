"""`eqfree plot`."""

import argparse

from eqfree_mpi import plots
from eqfree_mpi.cli.export import source_and_target
from eqfree_mpi.cli.main import DONE


def run(arguments: argparse.Namespace, comm: None) -> int:
    result, output = source_and_target(arguments, ".png")
    plots.save(plots.overview(result), output)
    print(output)
    return DONE
