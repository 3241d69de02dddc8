"""`eqfree plot`."""

import argparse

from eqfree_mpi.cli.exit_codes import DONE
from eqfree_mpi.cli.export import source_and_target
from eqfree_mpi.kinds import KINDS, find
from eqfree_mpi.report import plots


def run(arguments: argparse.Namespace, comm: None) -> int:
    result, output = source_and_target(arguments, ".png")
    plots.save(find(KINDS[result.attributes["command"]].figure)(result), output)
    print(output)
    return DONE
