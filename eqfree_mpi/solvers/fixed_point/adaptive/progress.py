"""What the search for a model's fixed point knows between two steps."""

from dataclasses import dataclass

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.progress import Progress, unknown

SEARCHING, CHECKING_LIFT, MEASURING_EIGENVALUES = range(3)


@dataclass(kw_only=True)
class AdaptiveProgress(Progress):
    """An empty array stands for what is not measured yet. Lengths are in units of `scale`."""

    #: The state that is lifted next.
    state: Array
    deterministic: bool
    stage: int = SEARCHING

    #: The best answer with a certificate, its standard errors, and its bound.
    answer: Array = unknown()
    answer_error: Array = unknown()
    error_estimate: float = np.inf
    #: The smallest residual and Newton step so far, and the steps since either fell.
    best_residual: float = np.inf
    best_step: float = np.inf
    setbacks: int = 0
    #: Renormalization: the plain iterations to go, and the length of their stretch.
    plain_steps: int = 0
    stretch_length: int = 0

    #: For each component, the length over which the map is differenced or surveyed.
    lengths: Array = unknown()
    #: The rows of a `Linearisation`. Without healing, `changes` are the moves and are left out.
    moves: Array = unknown()
    changes: Array = unknown()
    responses: Array = unknown()

    #: Deterministic: the sample at `state`, and the rounding error of each component.
    sample: Array = unknown()
    rounding: Array = unknown()
    #: The state at which that was measured.
    surveyed_at: Array = unknown()
    #: The step of a product, in `lengths`.
    step: float = 0.0
    #: So many of the rows are products at about this state. The rest are older, and only
    #: precondition.
    current: int = 0
    #: Whether those include a search for slow modes in all directions.
    probed: bool = False
    #: The share of the residual that the next linear solve may leave.
    forcing: float = 0.1

    #: Noisy: the particles for each point of a stencil, and for the next sample at `state` alone.
    stencil_particles: float = 0.0
    bulk_particles: float = 0.0
    #: The fewest runs at such a point, if more are needed than usual.
    least_runs: int = 0
    #: Whether the answer is near, so that the next stencils may serve a certificate.
    near: bool = False
    #: For a small state: the steps of the next stencils, as rows.
    axes: Array = unknown()
    #: For each component, the longest step since a corner was seen.
    ceilings: Array = unknown()
    #: The fields of `Stencils`.
    stencil_moves: Array = unknown()
    stencil_rows: Array = unknown()
    stencil_site: Array = unknown()
    stencil_centre: Array = unknown()
    stencil_runs: int = 0
    #: The fields of `Pool`.
    pool_states: Array = unknown()
    pool_rows: Array = unknown()
    pool_sizes: Array = unknown()

    #: Rows for the real parts, the imaginary parts and the errors.
    eigenvalues: Array = unknown()
