"""From the values in a checkpoint of an earlier format to those of today's."""

from typing import Any

import numpy as np

from eqfree_mpi.files.checkpoint import FORMAT_VERSION, Checkpoint
from eqfree_mpi.solvers.fixed_point.adaptive.progress import AdaptiveProgress
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.stepping.progress import Projection, SteppingProgress, SteppingStage


def migrated(saved: Checkpoint, start: Progress) -> dict[str, Any]:
    """`start` is the progress of a new run of the same kind."""
    if saved.format_version == FORMAT_VERSION:
        return saved.values
    # Formats 1 and 2 hold an empty array for what was not measured yet.
    values = {name: value for name, value in saved.values.items() if np.size(value)}
    if isinstance(start, SteppingProgress):
        return _stepping(values)
    if isinstance(start, AdaptiveProgress):
        for name in ("answer", "error_estimate", "setbacks", "stretch_length"):
            values.pop(name, None)
        return _renamed(values, certified_answer="answer", certified_bound="error_estimate")
    return values


def _stepping(values: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 hold an evolution's stages as flags, and 0 for a cost that is not known."""
    if values.get("plain"):
        projection = Projection.ABANDONED
    elif values.get("piloting"):
        projection = Projection.PILOT
    else:
        projection = Projection.CHOSEN if values.get("looseness") else Projection.NOT_BEGUN
    stage = SteppingStage.CHECKING_LIFT if values.get("checking_lift") else SteppingStage.EVOLVING
    values = _without_burst(values) | {"projection": projection.name, "stage": stage.name}
    if not values.get("replica_cost"):
        values.pop("replica_cost", None)
    return _renamed(
        values,
        lift_offset="offset",
        lift_mismatch="mismatch",
        effort="sample_factor",
        looseness="local_tol",
    )


def _without_burst(values: dict[str, Any]) -> dict[str, Any]:
    """In formats 1 and 2, each state of an evolution ends with the length of a burst."""
    replicas, width = np.atleast_2d(values["state"]).shape
    bare = {"state": values["state"][..., : width - 1]}
    # With healing, a mismatch follows each of the other states.
    if "finished" in values:
        bare["finished"] = np.delete(values["finished"], width - 1, axis=-1)
    if "outputs" in values:
        outputs = values["outputs"].reshape(len(values["outputs"]), replicas, -1)
        bare["outputs"] = np.delete(outputs, width - 1, axis=-1).reshape(len(outputs), -1)
    return values | bare


def _renamed(values: dict[str, Any], **new_names: str) -> dict[str, Any]:
    return {new_names.get(name, name): value for name, value in values.items()}
