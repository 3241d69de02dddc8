"""What the search for a fixed point knows between two steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import FixedPointSampler
from eqfree_mpi.solvers.progress import Progress, unknown


@dataclass(kw_only=True)
class SearchProgress(Progress):
    """The search for a fixed point. An empty array stands for what is not measured yet."""

    #: The current iterate, and the particles that each stratum gets in the next measurement.
    state: Array
    samples: Array

    #: The best answer so far, the covariance of its error, and the bound that this gives.
    answer: Array = unknown()
    covariance: Array = unknown()
    error_estimate: float = np.inf

    #: For each stratum, the covariance that it adds to H(state), times its particles.
    unit_noise: Array = unknown()
    #: The probed Jacobian of the residual, and the state at which it was probed.
    jacobian: Array = unknown()
    probed_at: Array = unknown()
    #: The direction that it shrinks most; the state at which that was differenced, and how far to
    #: each side. Along it, the relative noise of the slope, and the curvature over the slope.
    weakest: Array = unknown()
    weakest_at: Array = unknown()
    weakest_span: float = 0.0
    weakest_error: float = 0.0
    weakest_bend: float = 0.0
    #: For a faint mode: the error that a unit of residual makes, in its linear coordinates.
    faint_mode: Array = unknown()

    #: Newton: H(state), between the measurement and the step that uses it.
    image: Array = unknown()
    #: Newton: the covariance of the error of `state`, which need not have a certificate.
    state_covariance: Array = unknown()
    #: Newton: the move from `state` to the answer, if a faint mode is kept from making it.
    held_back: Array = unknown()
    #: Renormalization: the iterates of the stretch being averaged, and its planned length.
    stretch: Array = unknown()
    stretch_length: int = 0
    #: Steps in a row that did not lower the estimate.
    setbacks: int = 0

    #: Stability: orthonormal rows, and samples of the Jacobian times each, at two step lengths.
    basis: Array = unknown()
    projections: Array = unknown()

    @classmethod
    def start(cls, sampler: FixedPointSampler[Any]) -> "SearchProgress":
        return cls(
            state=sampler.initial_state(),
            samples=np.full(sampler.strata, sampler.tuning.first_samples),
        )

    def fit_to(self, sampler: FixedPointSampler[Any]) -> None:
        """A checkpoint may be from a release with other strata. Their noise is measured anew."""
        if len(self.samples) != sampler.strata:
            self.samples = np.full(sampler.strata, sampler.tuning.first_samples)
            self.image = self.stretch = np.zeros(0)
            # Until then, each stratum is taken to have an even share of it.
            if self.unit_noise.size:
                share = self.unit_noise.sum(axis=0) / sampler.strata
                self.unit_noise = np.tile(share, (sampler.strata, 1, 1))
