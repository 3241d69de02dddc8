"""`eqfree plot`."""

import argparse

from eqfree_mpi import plots
from eqfree_mpi.cli.export import source_and_target
from eqfree_mpi.cli.main import DONE
from eqfree_mpi.files.result import Result
from eqfree_mpi.plots import evolution, profiles


def run(arguments: argparse.Namespace, comm: None) -> int:
    result, output = source_and_target(arguments, ".png")
    figure = profiles.overview(result) if isinstance(result, Result) else evolution.overview(result)
    plots.save(figure, output)
    print(output)
    return DONE
