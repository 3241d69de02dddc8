"""What the search for a fixed point knows between two steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import FixedPointSampler
from eqfree_mpi.solvers.progress import Progress, unknown


@dataclass(kw_only=True)
class SearchProgress(Progress):
    """The search for a fixed point. What is not measured yet is None, or an empty array."""

    #: The current iterate.
    state: Array
    #: The particles that each stratum gets in the next measurement.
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
    #: The *weakest* direction: the Jacobian's right singular vector of least singular value.
    weakest: Array = unknown()
    #: The state at which that direction was differenced, and the step to each side.
    weakest_at: Array = unknown()
    weakest_span: float = 0.0
    #: The relative noise of the residual's slope along that direction.
    weakest_error: float = 0.0
    #: The residual's curvature along that direction, over its slope.
    weakest_bend: float = 0.0
    #: For a faint mode: the error that a unit of residual makes, in the mode's linear coordinates.
    faint_mode: Array | None = None

    #: Newton: H(state), between the measurement and the step that uses it.
    image: Array | None = None
    #: Newton: the covariance of the error of `state`, which need not have a certificate.
    state_covariance: Array | None = None
    #: Newton: the move from `state` to the answer, which is left out to keep a faint mode
    #: measurable.
    held_back: Array | None = None
    #: Renormalization: the iterates of the stretch being averaged, and its planned length.
    stretch: Array = unknown()
    stretch_length: int = 0
    #: Steps in a row that did not lower the estimate.
    setbacks: int = 0

    #: Stability: the orthonormal rows of Arnoldi's basis. Empty until the search has converged.
    basis: Array = unknown()
    #: Stability: samples of the Jacobian times each row of the basis, at two step sizes.
    projections: Array = unknown()

    @classmethod
    def start(cls, sampler: FixedPointSampler[Any]) -> "SearchProgress":
        return cls(
            state=sampler.initial_state(),
            samples=np.full(sampler.strata, sampler.tuning.first_samples),
        )

    def distrust_jacobian(self) -> None:
        """Have the Jacobian probed again, by placing its probes infinitely far from any state."""
        self.probed_at = np.full(len(self.state), np.inf)

    def fit_to(self, sampler: FixedPointSampler[Any]) -> None:
        """A checkpoint may be from a release with other strata. Their noise is measured anew."""
        if len(self.samples) != sampler.strata:
            self.samples = np.full(sampler.strata, sampler.tuning.first_samples)
            self.image, self.stretch = None, np.zeros(0)
            # Until then, each stratum is taken to have an even share of the old noise.
            if self.unit_noise.size:
                share = self.unit_noise.sum(axis=0) / sampler.strata
                self.unit_noise = np.tile(share, (sampler.strata, 1, 1))
