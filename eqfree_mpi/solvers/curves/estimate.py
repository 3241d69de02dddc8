"""One step of Newton's method on a surface, to the point of the curve on a plane.

The step is repeated for each row of the surface's errors, which carries them to all that it gives.
"""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.curves.conditions import Condition, FoldCondition, null_vectors
from eqfree_mpi.solvers.curves.progress import PLACES, STATE, CurveSearch, Task
from eqfree_mpi.solvers.curves.stencil import Surface

#: The condition's slopes against the matrix's entries come from steps as long as its own value,
#: within these limits. Where two pairs of multipliers meet, shorter ones would see an infinite
#: slope, and so take any value for 0.
MATRIX_STEPS = 1e-7, 3e-3
#: Healing has forgotten a direction of which it keeps less than this share. Solving for a weaker
#: one would take the lifted state far away; ignoring a stronger one would keep the lift's bias.
MIN_MEMORY = 0.01
#: It is also forgotten below so many errors of that share, as its multiplier would be noise.
MEMORY_ERRORS = 5.0
#: A second burst tells nothing of a mode of which the first leaves less than this share.
MIN_CARRIED = 0.2


class CurveEstimate(NamedTuple):
    """The first five have the value in row 0, and then a row for each of the surface's errors, with
    that error added."""

    position: Array
    reported: Array
    #: Of the position, as a unit vector; and the change of what is reported along it.
    tangent: Array
    reported_tangent: Array
    tests: Array
    #: The step along the surface's axes, as shares of their lengths, in the same rows.
    stride: Array
    #: Of the Newton system, over its value in row 0.
    determinant: Array
    #: Its sign, in coordinates that are the same all along the curve.
    orientation: float
    noise: slice
    multipliers: Array
    #: The critical modes, and the sine of their angle with the surface's.
    critical: Array
    misalignment: float

    def standard_error(self, rows: Array) -> Array:
        return np.asarray(np.sqrt(np.sum((rows[self.noise] - rows[0]) ** 2, axis=0)))

    def systematic_error(self, rows: Array) -> Array:
        return np.asarray(np.abs(rows[self.noise.stop :] - rows[0]).sum(axis=0))


def estimated(
    surface: Surface,
    kind: type[Condition],
    search: CurveSearch,
    heals: bool,
    double: Surface | None = None,
) -> CurveEstimate:
    """It raises LinAlgError if the system is singular. With the same surface for two bursts in one
    run, the estimate is for the map of the second burst, which has no lift of its own."""
    axes, size, count = surface.axes, len(surface.centre) - 2, surface.second.shape[1]
    value, slopes, second = map(_with_errors, (surface.value, surface.slopes, surface.second))
    to_residual, to_memory = _healing_maps(surface) if heals else np.split(np.eye(3 * size), 3)[:2]

    # Columns are along the axes. The multipliers solve (memory − jacobian) v = μ memory v.
    jacobian = to_residual @ slopes.swapaxes(1, 2)
    memory = to_memory @ slopes[:, :size].swapaxes(1, 2)
    matrix = np.linalg.solve(memory, jacobian[:, :, :size])
    condition = kind(matrix[0], search.task is not Task.FIRST)

    # On (row, axis, entry, critical mode): how each axis changes the matrix's critical columns.
    bends = second.transpose(0, 2, 3, 1)
    changes = to_residual @ bends - to_memory @ bends @ matrix[:, None, :count, :count]
    changes = np.linalg.inv(memory)[:, None] @ changes
    residual, sensitivity = value @ to_residual.T, _sensitivity(condition, matrix[0], count)
    if double:
        long_value, long_slopes = map(_with_errors, (double.value, double.slopes[:, :count]))
        short = np.linalg.solve(memory, residual[..., None])[..., 0]
        long = np.linalg.solve(memory, (long_value @ to_residual.T)[..., None])[..., 0]
        columns = np.linalg.solve(memory, to_residual @ long_slopes.swapaxes(1, 2))
        short, matrix = _second_burst(short, matrix, changes, long, columns)
        residual = np.einsum("rej,rj->re", memory, short)
    values = condition.values(matrix)
    gradients = np.einsum("rjec,ecf->rfj", changes, sensitivity)

    plane = np.broadcast_to(axes @ search.normal, (len(value), 1, len(axes)))
    system = np.concatenate([jacobian, gradients[:, :1], plane], axis=1)
    anchor = surface.centre if search.bracket else search.anchor
    beyond = np.full(len(value), (surface.centre - anchor) @ search.normal)
    inverse = np.linalg.inv(system)
    residual = np.column_stack([residual, values[:, 0], beyond])
    move, along = -np.einsum("rje,re->rj", inverse, residual), inverse[:, :, -1]
    along = along / np.linalg.norm(along @ axes, axis=1, keepdims=True)

    position, tangent = surface.centre + move @ axes, along @ axes
    own = slice(size, 2 * size)
    state, state_tangent = np.einsum("krj,rje->kre", np.array([move, along]), slopes[:, :, own])
    cusp = np.ones(len(value))
    if kind is FoldCondition:
        # The determinant's slope along the null vector is the normal form's quadratic coefficient.
        cusp = np.sum(gradients[:, 0, :size] * null_vectors(matrix), axis=1)
    signs, logarithms = np.linalg.slogdet(system)
    return CurveEstimate(
        position,
        np.hstack([value[:, own] + state, position[:, PLACES]]),
        tangent,
        np.hstack([state_tangent, tangent[:, PLACES]]),
        np.column_stack([cusp, values[:, 1] + np.sum(gradients[:, 1] * move, axis=1)]),
        move / surface.lengths,
        signs * signs[0] * np.exp(logarithms - logarithms[0]),
        float(signs[0] * np.linalg.slogdet(memory[0])[0]),
        surface.noise,
        1.0 - condition.rates,
        *condition.modes(axes[:size, STATE], axes[:count, STATE]),
    )


def _second_burst(
    residual: Array, matrix: Array, changes: Array, long: Array, long_columns: Array
) -> tuple[Array, Array]:
    """The residual and the matrix, with what two bursts in one run show beyond two runs. Only the
    value and the critical columns of the long run are used, as its map bends far more."""
    size, count = long_columns.shape[1:]
    step = np.eye(size) - matrix
    # The second run would start where the first has ended.
    moved = matrix.copy()
    moved[:, :, :count] -= np.einsum("rjec,rj->rec", changes[:, :size], residual)
    excess = long_columns - (matrix + moved @ step)[:, :, :count]
    corrected = matrix.copy()
    corrected[:, :, :count] += excess @ np.linalg.pinv(step[0, :count, :count], MIN_CARRIED)
    return long - np.einsum("rej,rj->re", step, residual), corrected


def _with_errors(rows: Array) -> Array:
    return np.concatenate([rows[:1], rows[0] + rows[1:]])


def _sensitivity(condition: Condition, matrix: Array, count: int) -> Array:
    """On (entry, column, value): the slopes of the condition's values against so many columns."""
    size = len(matrix)
    nudges = np.zeros((size * count, size, size))
    step = np.clip(abs(condition.values(matrix)[0]), *MATRIX_STEPS)
    nudges[:, :, :count] = step * np.eye(size * count).reshape(-1, size, count)
    slopes = (condition.values(matrix + nudges) - condition.values(matrix)) / step
    return slopes.reshape(size, count, -1)


def _healing_maps(surface: Surface) -> tuple[Array, Array]:
    """From a surface's entries to a residual and a healed state whose Jacobians are regular.

    The equations do not fix the lifted state along directions that healing forgets. So it is put
    on the slow manifold: it equals the healed state across the directions that healing leaves.
    """
    size, count = len(surface.centre) - 2, surface.second.shape[1]
    healed = np.linalg.solve(surface.axes[:size, STATE], surface.slopes[:, :size, size : 2 * size])
    left, memories, right = np.linalg.svd(healed[0].T)
    errors = np.linalg.norm(healed[1:].swapaxes(1, 2) @ right.T, axis=(0, 1))
    is_kept = memories > np.maximum(MIN_MEMORY, MEMORY_ERRORS * errors)
    is_kept[: 1 + (count > 1 and memories[1] > MIN_MEMORY)] = True
    kept, lost = (left[:, part] @ left[:, part].T for part in (is_kept, ~is_kept))
    return np.hstack([kept, -lost, lost]), np.hstack([0 * kept, kept, lost])
