"""A solver's progress as a checkpoint holds it.

The stored names are the format, so they never change. When a field is renamed, only its entry
here follows. A field that a file lacks takes its default.
"""

from dataclasses import replace
from typing import Any

from eqfree_mpi.files.checkpoint import Checkpoint
from eqfree_mpi.model import Array
from eqfree_mpi.results.history import Step
from eqfree_mpi.runs.engine.job import P
from eqfree_mpi.solvers.fixed_point.progress import SearchProgress
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.stepping.replicas import SteppingProgress

#: From the stored name to the field.
COMMON = {
    "evolver_calls": "evolver_calls",
    "particles": "particles",
    "seconds": "seconds",
    "verdict": "verdict",
}
STORED: dict[type[Progress], dict[str, str]] = {
    SearchProgress: {
        "state": "state",
        "samples": "samples",
        "answer": "answer",
        "covariance": "covariance",
        "error_estimate": "error_estimate",
        "unit_noise": "unit_noise",
        "jacobian": "jacobian",
        "probed_at": "probed_at",
        "image": "image",
        "stretch": "stretch",
        "stretch_length": "stretch_length",
        "setbacks": "setbacks",
        "basis": "basis",
        "projections": "projections",
    },
    SteppingProgress: {
        "state": "state",
        "step": "step",
        "effort": "effort",
        "planned_limit": "planned_limit",
        "position": "position",
        "outputs": "outputs",
        "finished": "finished",
    },
}


def to_checkpoint(settings: dict[str, Any], nodes: Array, progress: Progress) -> Checkpoint:
    names = COMMON | STORED[type(progress)]
    values = {stored: getattr(progress, field) for stored, field in names.items()}
    return Checkpoint(settings, nodes, progress.history, progress.tally, values)


def restored(start: P, saved: Checkpoint) -> P:
    """The progress of a checkpoint, given that of a new run of the same kind."""
    names = COMMON | STORED[type(start)]
    fields = {
        field: saved.values[stored] for stored, field in names.items() if stored in saved.values
    }
    return replace(
        start, tally=saved.tally, history=[Step(*row) for row in saved.history], **fields
    )
