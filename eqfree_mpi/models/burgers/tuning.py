"""The constants that were tuned for shocks, against the exact profiles for ρ from 0.05 to 1."""

from eqfree_mpi.sampler import Tuning

#: Smoluchowski time τ of a burst. Half of the shocks survive it.
BURST_TIME = 0.7
#: The part of the tolerance that the dust may use up.
DUST_SHARE = 0.04
#: A realization is a ring, which biases it by about (shocks in a cluster)/(shocks in the ring).
#: At the upper size that is some 1e-5; beyond it the work no longer fits in cache.
RING_SIZES = (2**9, 2**17)

#: The state is the log-odds of F, in which the map is nearly linear over a few tenths.
SHOCK_TUNING = Tuning(
    warm_up=4,
    first_samples=2.0**15,
    step=0.15,
    eigenvalue_step=0.08,
    # Near ρ = 1 that is the tail's amplitude, to which the map responds as its exponential.
    max_weak_step=0.75,
    rough_noise=0.012,
    fine_noise=0.004,
    max_differencing_samples=2**19,
    min_eigenvalue_samples=2.0**16,
    max_probing_residual=0.1,
    max_jacobian_distance=0.3,
    max_move=2.0,
    secant_error=0.05,
)
