"""Where a run starts: afresh, from a checkpoint, or from a finished result. For rank 0."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from eqfree_mpi.errors import InputError
from eqfree_mpi.files import atomic
from eqfree_mpi.files.checkpoint import Checkpoint, Checkpoints
from eqfree_mpi.results.stored import Stored
from eqfree_mpi.runs.engine.options import Options
from eqfree_mpi.runs.load import load
from eqfree_mpi.solvers.verdicts import CONVERGED

log = logging.getLogger(__name__)

_OF_THE_LAST_RUN = (
    "tol",
    "max_particles",
    "verdict",
    "evolver_calls",
    "particles",
    "simulator_runs",
    "max_runs",
    "seconds",
)
#: What a file means that was written before these settings existed.
_IMPLIED = {"kernel": "additive", "eigenvalue_count": 0, "healing_time": 0.0, "realization_size": 0}
_IMPLIED |= {"scheme": "particles", "source": "", "loss": "", "conditions": "", "log": 0}


def earlier_work(
    checkpoints: Checkpoints,
    settings: dict[str, Any],
    options: Options,
    refinable: bool,
) -> Checkpoint | Stored | None:
    """What there is to go on from. Raises InputError, with no file touched, if it is not ours."""
    output, resume, overwrite = checkpoints.output, options.resume, options.overwrite
    atomic.check_writable(output, overwrite or resume)
    if not resume:
        for path in [] if overwrite else checkpoints.existing():
            raise InputError(
                f"{path} holds an unfinished run; pass --resume to go on with it, or --overwrite"
            )
        return None
    if saved := checkpoints.load():
        _refuse_differences(checkpoints.latest, saved.settings, settings)
        log.info("resuming after step %d", len(saved.history))
        return saved
    if not output.exists():
        log.info("there is nothing to resume, so this run starts afresh")
        return None
    result = load(output)
    _refuse_differences(output, _settings_of(result, settings, refinable), settings)
    return result


def earlier_answer(output: Path, settings: dict[str, Any]) -> Stored | None:
    """The result at the output, if a run with these settings is a refinement of it."""
    try:
        old: Stored = load(output)
        _refuse_differences(output, _settings_of(old, settings, refinable=True), settings)
    except InputError:
        return None
    return old


def better_answer(output: Path, settings: dict[str, Any], new: Stored) -> Stored | None:
    """The result that a refinement started from, if the refinement gave up before it did better.

    It takes on the new run's goal, cost and history, so that the same command does not try again.
    """
    old = earlier_answer(output, settings)
    if old is None or new.converged or not old.error_estimate < new.error_estimate:
        return None
    converged = old.error_estimate <= settings["tol"]
    attributes = old.attributes | {name: new.attributes[name] for name in _OF_THE_LAST_RUN}
    attributes |= {"verdict": str(CONVERGED)} if converged else {}
    return replace(old, converged=converged, attributes=attributes, history=new.history)


def _settings_of(result: Stored, wanted: dict[str, Any], refinable: bool) -> dict[str, Any]:
    stored = vars(result) | result.attributes
    return stored | {"tol": min(stored["tol"], wanted["tol"])} if refinable else stored


def _refuse_differences(path: Path, stored: dict[str, Any], settings: dict[str, Any]) -> None:
    stored = _IMPLIED | stored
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
