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
from eqfree_mpi.solvers.continuation.progress import BranchProgress
from eqfree_mpi.solvers.fixed_point.adaptive.progress import AdaptiveProgress
from eqfree_mpi.solvers.fixed_point.tuned.progress import SearchProgress
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.stepping.progress import SteppingProgress

#: From the stored name to the field.
COMMON = {
    "evolver_calls": "evolver_calls",
    "particles": "particles",
    "simulator_runs": "simulator_runs",
    "failed_runs": "failed_runs",
    "seconds": "seconds",
    "drew_random": "drew_random",
    "lift_bias": "lift_bias",
    "lift_bias_error": "lift_bias_error",
    "verdict": "verdict",
}
#: Stored names that no longer have a use.
RETIRED = ("planned_limit",)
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
        "weakest": "weakest",
        "weakest_at": "weakest_at",
        "weakest_span": "weakest_span",
        "weakest_error": "weakest_error",
        "weakest_bend": "weakest_bend",
        "faint_mode": "faint_mode",
        "state_covariance": "state_covariance",
        "held_back": "held_back",
        "image": "image",
        "stretch": "stretch",
        "stretch_length": "stretch_length",
        "setbacks": "setbacks",
        "basis": "basis",
        "projections": "projections",
    },
    # In format 1 a user's model had a SearchProgress. Of that, only the state is taken over: its
    # answer had no certificate.
    AdaptiveProgress: {
        "state": "state",
        "deterministic": "deterministic",
        "stage": "stage",
        "certified_answer": "answer",
        "answer_error": "answer_error",
        "certified_bound": "error_estimate",
        "best_residual": "best_residual",
        "best_step": "best_step",
        "steps_without_gain": "setbacks",
        "plain_steps": "plain_steps",
        "plain_stretch": "stretch_length",
        "lengths": "lengths",
        "moves": "moves",
        "changes": "changes",
        "responses": "responses",
        "sample": "sample",
        "rounding": "rounding",
        "step": "step",
        "surveyed_at": "surveyed_at",
        "current": "current",
        "probed": "probed",
        "forcing": "forcing",
        "stencil_particles": "stencil_particles",
        "bulk_particles": "bulk_particles",
        "least_runs": "least_runs",
        "near": "near",
        "axes": "axes",
        "ceilings": "ceilings",
        "stencil_moves": "stencil_moves",
        "stencil_rows": "stencil_rows",
        "stencil_site": "stencil_site",
        "stencil_centre": "stencil_centre",
        "stencil_runs": "stencil_runs",
        "pool_states": "pool_states",
        "pool_rows": "pool_rows",
        "pool_sizes": "pool_sizes",
        "eigenvalues": "eigenvalues",
    },
    SteppingProgress: {
        "state": "state",
        "step": "step",
        "effort": "effort",
        "replica_cost": "replica_cost",
        "wave_began": "wave_began",
        "position": "position",
        "outputs": "outputs",
        "finished": "finished",
        "plain": "plain",
        "strides": "strides",
        "piloting": "piloting",
        "pilot_bursts": "pilot_bursts",
        "damping": "damping",
        "looseness": "looseness",
        "lift_offset": "offset",
        "lift_mismatch": "mismatch",
        "checking_lift": "checking_lift",
    },
}
STORED[BranchProgress] = STORED[AdaptiveProgress] | {
    "point_vectors": "point_vectors",
    "point_spectra": "point_spectra",
    "point_figures": "point_figures",
    "legs": "legs",
    "first_leg": "first_leg",
    "leg_is_over": "leg_is_over",
    "trouble": "trouble",
    "stride": "stride",
    "failures": "failures",
    "targets": "targets",
    "largest": "largest",
    "offset": "offset",
    "shortening": "shortening",
    "target_vectors": "target_vectors",
    "target_figures": "target_figures",
    "began_step": "began_step",
    "began_particles": "began_particles",
}


def to_checkpoint(settings: dict[str, Any], nodes: Array, progress: Progress) -> Checkpoint:
    names = COMMON | STORED[type(progress)]
    values = {stored: getattr(progress, field) for stored, field in names.items()}
    return Checkpoint(settings, nodes, progress.history, progress.tallies, values)


def restored(start: P, saved: Checkpoint) -> P:
    """The progress of a checkpoint, given that of a new run of the same kind."""
    names = COMMON | STORED[type(start)]
    fields = {
        field: saved.values[stored] for stored, field in names.items() if stored in saved.values
    }
    history = [Step(*row) for row in saved.history]
    return replace(start, tallies=saved.tallies, history=history, **fields)
