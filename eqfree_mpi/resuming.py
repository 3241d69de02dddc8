"""Where a run starts: afresh, from a checkpoint, or from a finished result. For rank 0."""

import logging
from pathlib import Path
from typing import Any

from eqfree_mpi.errors import InputError
from eqfree_mpi.files import atomic
from eqfree_mpi.files.checkpoint import Checkpoints, Saved
from eqfree_mpi.files.result import load
from eqfree_mpi.files.stored import Stored

log = logging.getLogger(__name__)


def earlier_work(
    checkpoints: Checkpoints, output: Path, settings: dict[str, Any], resume: bool, overwrite: bool
) -> Saved | Stored | None:
    """What there is to go on from. Raises InputError, with no file touched, if it is not ours."""
    atomic.check_writable(output, overwrite or resume)
    if not resume:
        for path in [] if overwrite else checkpoints.existing():
            raise InputError(
                f"{path} holds an unfinished run; pass --resume to go on with it, or --overwrite"
            )
        return None
    if saved := checkpoints.load():
        _refuse_differences(checkpoints.latest, saved.settings, settings)
        log.info("resuming after step %d", len(saved.progress.history))
        return saved
    if not output.exists():
        log.info("there is nothing to resume, so this run starts afresh")
        return None
    result = load(output)
    stored = vars(result) | result.attributes
    if settings.get("scheme") != "published":
        stored["tol"] = min(stored["tol"], settings["tol"])
    _refuse_differences(output, stored, settings)
    return result


def _refuse_differences(path: Path, stored: dict[str, Any], settings: dict[str, Any]) -> None:
    differences = [
        f"{name} is {stored.get(name)!r} there and {value!r} here"
        for name, value in settings.items()
        if stored.get(name) != value
    ]
    if differences:
        raise InputError(
            f"cannot resume from {path}: {'; '.join(differences)}. Use the same settings, "
            "another output, or --overwrite in place of --resume"
        )
