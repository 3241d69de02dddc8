"""`eqfree export`."""

import argparse
import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from eqfree_mpi.cli.main import DONE
from eqfree_mpi.errors import InputError
from eqfree_mpi.files import atomic
from eqfree_mpi.files.result import CURVES, Evolution, Result, load


def run(arguments: argparse.Namespace, comm: None) -> int:
    result, output = source_and_target(arguments, ".csv")
    arrays = {"time": result.time[:, None]} if isinstance(result, Evolution) else {}
    arrays |= {name: getattr(result, name) for name in ("size", *CURVES)}
    shape = result.mass_cdf.shape
    columns = {name: np.broadcast_to(a, shape).ravel().tolist() for name, a in arrays.items()}
    atomic.write(output, as_csv(columns).encode())
    print(output)
    return DONE


def source_and_target(
    arguments: argparse.Namespace, suffix: str
) -> tuple[Result | Evolution, Path]:
    """The result that a command reads, and the path that it may write."""
    result = load(arguments.file)
    output = arguments.output or arguments.file.with_suffix(suffix)
    if output.exists() and output.samefile(arguments.file):
        raise InputError(f"the output {output} is the result file itself")
    atomic.check_writable(output, arguments.overwrite)
    return result, output


def as_csv(columns: Mapping[str, Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()
