"""`eqfree plot`."""

import argparse
from functools import partial
from pathlib import Path

from eqfree_mpi.cli.export import source_and_target
from eqfree_mpi.errors import InputError
from eqfree_mpi.kinds import KINDS, find
from eqfree_mpi.parallel.exit_codes import DONE
from eqfree_mpi.report import plots
from eqfree_mpi.report.plots.spectra import Measured, PlotChoices
from eqfree_mpi.results.branch import Branch
from eqfree_mpi.results.named import Named
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.load import load_so_far

_VIEW_FLAGS = ("panels", "log", "size_unit", "time_unit", "size_range", "measured", "scans")


def run(arguments: argparse.Namespace, comm: None) -> int:
    result, output = source_and_target(arguments, ".png")
    command, components = result.attributes["command"], arguments.component
    if components and not isinstance(result, Named):
        raise InputError(
            f"--component is for the state of a user's model, and {arguments.file} is a result of "
            f"{command}"
        )
    choices = [components] if components else []
    if command in ("evolve", "fit"):
        choices.append(_view(arguments))
    elif given := [flag for flag in _VIEW_FLAGS if getattr(arguments, flag)]:
        raise InputError(f"--{given[0].replace('_', '-')} is for a result of evolve or of fit")
    draw = find(KINDS[command].figure)
    if arguments.others:
        draw = partial(draw, others=_branches_beside(result, arguments, output))
    with plots.plain_text():
        plots.save(draw(result, *choices), output)
    print(output)
    return DONE


def _view(arguments: argparse.Namespace) -> PlotChoices:
    limits = tuple(arguments.size_range or ())
    if limits and not (len(limits) == 2 and 0 < limits[0] < limits[1] < float("inf")):
        raise InputError("--size-range must be two rising sizes, such as 10,500")
    if arguments.scans and not arguments.measured:
        raise InputError("--scans chooses among those of a --measured file")
    return PlotChoices(
        tuple(arguments.panels.split(",")) if arguments.panels else (),
        tuple(arguments.log or ()),
        arguments.size_unit,
        arguments.time_unit,
        _measured(arguments) if arguments.measured else None,
        limits,
    )


def _measured(arguments: argparse.Namespace) -> Measured:
    # The readers take a while to load, and most plots need none.
    from eqfree_mpi.readers.series import read_scans

    scans = read_scans(arguments.measured, scans=arguments.scans, interval=arguments.interval)
    size, space = scans._units.size, scans._units.space
    if not (size and space):
        raise InputError(f"{arguments.measured} needs the units of its diameters and of its values")
    amounts = scans.dN_dlogDp / space.si, scans._numbers.sum(axis=1) / space.si
    return Measured(scans.time, size.si * scans.diameter, *amounts)


def _branches_beside(first: Stored, arguments: argparse.Namespace, output: Path) -> list[Branch]:
    branches: list[Branch] = []
    loaded = [(first, arguments.file), *map(load_so_far, arguments.others)]
    for result, path in loaded:
        if output.exists() and path.exists() and output.samefile(path):
            raise InputError(f"the output {output} is one of the result files")
        if not isinstance(result, Branch):
            command = result.attributes["command"]
            raise InputError(f"only branches share a diagram, and {path} is a result of {command}")
        if not result.parameter.size:
            raise InputError(f"{path} has no point to plot: {result.attributes['verdict']}")
        branches.append(result)
        if _axes(result) != _axes(branches[0]):
            raise InputError(
                f"the branches do not fit one diagram: {arguments.file} has {_axes(branches[0])}, "
                f"and {path} has {_axes(result)}"
            )
    return branches[1:]


def _axes(branch: Branch) -> str:
    return f"a state of {branch.state.shape[1]} against {branch.attributes['parameter_name']}"
