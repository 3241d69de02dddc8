"""Whether samples show a fixed point, and within what distance.

The answer is one Newton step from the mean of the samples near it. Its error has three sources:
their noise; the noise of the Jacobian, times the length of that step and of the error itself, as
in Fieller's interval for a ratio; and the curvature. As in Kantorovich's theorem, a root exists if
the Jacobian is off by a share κ well below 1 in all of that range. Beyond a fold it never is.

A stencil is often far longer than the error. If its two halves differ in slope, all of that change
may lie at the answer. Unless the stencil shows that it is smooth, the flatter half counts.

Distances are counted in two ways: as changes of the state, and in steps of each stencil.
"""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.stencils import Jacobian, errors_of, shares
from eqfree_mpi.solvers.sampling import CONFIDENCE, Z, largest_error

LARGEST_KAPPA = 0.7
#: Fewer runs at a point of a stencil say too little of the noise. Fewer in all near the answer may
#: miss an event that one run in fifteen has; and if they all agree, one in sixty.
FEWEST_FOR_STENCILS, FEWEST_RUNS, FEWEST_ALIKE = 8, 64, 300
#: The shares by which a half of a stencil may be flatter: with no change of the bound, and at all.
HARMLESS_CORNER, LARGEST_CORNER = 0.2, 0.6
#: A curvature beyond this share of the slope counts, even if it may be noise.
SUSPECT_BEND = 0.35
#: A sample further from the answer than so many steps is beyond what the stencils have seen.
FURTHEST = 1.5
MOST_BATCHES = 24


class Pool(NamedTuple):
    """Samples of the residual, oldest first."""

    states: Array
    #: On (batch, mean or deviation, entry). A batch with fewer groups is filled up with zeros.
    rows: Array
    #: For each batch: its particles, its runs and its groups.
    sizes: Array

    def plus(self, state: Array, rows: Array, plan: Plan) -> "Pool":
        new = Pool(state[None], rows[None], np.array([[plan.cost, plan.runs, len(rows) - 1.0]]))
        if not self.states.size:
            return new
        depth = max(self.rows.shape[1], len(rows))
        padded = (
            np.pad(r, ((0, 0), (0, depth - r.shape[1]), (0, 0))) for r in (self.rows, new.rows)
        )
        joined = (
            np.vstack([self.states, new.states]),
            np.vstack(list(padded)),
            np.vstack([self.sizes, new.sizes]),
        )
        return Pool(*joined).last(MOST_BATCHES)

    def last(self, count: int) -> "Pool":
        return Pool(*(part[-count:] for part in self))


class Certificate(NamedTuple):
    answer: Array
    #: One standard error, and the bound on the largest error. They count only if `holds`.
    error: Array
    bound: float
    holds: bool
    #: The bound that the samples' noise alone would give, and the part from what is not covered.
    noise: float
    uncovered: float
    #: The batches that were used; and in steps, rows whose outer products are their covariance.
    pool: Pool
    noise_in_steps: Array
    #: From the answer to the latest sample's state.
    offset: Array

    #: The share by which the Jacobian is off: at random, as one standard deviation; as it has
    #: changed since it was measured; and as it varies within the bound. Of that last, the part
    #: that is significant, and not just the noise of the stencils.
    spread: float
    staleness: float
    variation: float
    sure_variation: float
    #: For each stencil: its share in `spread`; and its curvature and its cubic term over its slope,
    #: where they are significant.
    spreads: Array
    bends: Array
    cubics: Array
    #: For each stencil: how much flatter one of its halves may be; and the bound, in its steps.
    corners: Array
    reach: Array
    #: For each stencil: its step, if no run's output changed along it at all. Otherwise zeros.
    mute: Array


def certify(jacobian: Jacobian, pool: Pool) -> Certificate:
    linear, curvature = jacobian.linear, jacobian.curvature
    batches = _Batches.of(linear, pool)
    fits = (_fit(jacobian, batches, used) for used in range(len(pool.states), 0, -1))
    widest = next(each for each in fits if each.sound)
    # Fewer batches may have less bias. But they must not be chosen for having missed an event.
    variance = np.sum(widest.rows**2, axis=0) * pool.sizes[-widest.used :, 0].sum()
    fits = (_fit(jacobian, batches, used, variance) for used in range(widest.used - 1, 0, -1))
    best = min([widest, *(each for each in fits if each.sound)], key=lambda each: each.bound(Z))
    pool, own = pool.last(best.used), np.linalg.norm(best.rows, axis=0)
    z = _widened(best.rows, own)

    wary = np.hypot(curvature.mean_in_steps, curvature.noise_in_steps)
    spread = np.sqrt(_radius(jacobian.slope.noise_in_steps**2))
    staleness, variation = (
        _radius(2 * wary * far[:, None]) for far in (np.abs(best.site), best.reach)
    )
    offset = batches.sites[-1] - best.answer
    weight = (best.step + best.reach) / max(np.abs(offset).max() + best.bound(z), 1e-300)

    def matters(in_state: Array, in_steps: Array) -> Array:
        """To the Jacobian's inverse, or to the answer itself."""
        return np.maximum(shares(in_steps), in_state.max(axis=1) * weight)

    cubics = matters(*jacobian.cubic.significant())
    # What is left after a cubic term is taken out is about its square.
    kappa = Z * spread + staleness + variation + min(cubics.max(), 1) ** 2
    corners = _corners(jacobian)
    response, length = (
        np.abs(rows / linear.units).max(axis=1)
        for rows in (linear.changes - linear.responses, linear.moves)
    )
    flatter = 1 - np.clip((corners.max() - HARMLESS_CORNER) / (1 - HARMLESS_CORNER), 0, 0.9)
    enough = jacobian.stencils.runs >= FEWEST_FOR_STENCILS and (
        pool.sizes[:, 1].sum() >= fewest_runs(pool)
    )
    return Certificate(
        answer=best.answer,
        error=np.hypot(best.scatter / flatter, best.bias + best.uncovered),
        bound=float(best.bound(z) / flatter),
        holds=bool(enough and kappa <= LARGEST_KAPPA and corners.max() <= LARGEST_CORNER),
        noise=z * float(own.max()),
        uncovered=float(best.uncovered.max()),
        pool=pool,
        noise_in_steps=linear.coefficients(best.rows),
        offset=offset,
        spread=float(spread),
        staleness=staleness,
        variation=variation,
        sure_variation=_radius(2 * curvature.significant()[1] * best.reach[:, None]),
        spreads=matters(jacobian.slope.noise, jacobian.slope.noise_in_steps),
        bends=matters(*curvature.significant()),
        cubics=cubics,
        corners=corners,
        reach=best.reach + best.step,
        mute=linear.moves * (response < 1e-9 * length)[:, None],
    )


def fewest_runs(pool: Pool) -> int:
    return FEWEST_RUNS if pool.rows[:, 1:].any() else FEWEST_ALIKE


def _corners(jacobian: Jacobian) -> Array:
    curvature, corner = jacobian.curvature, jacobian.corner
    bends = np.maximum(
        shares(curvature.significant()[1]), np.abs(np.diag(curvature.mean_in_steps)) - SUSPECT_BEND
    )
    return np.minimum(bends, shares(np.abs(corner.mean_in_steps) + 2 * corner.noise_in_steps))


class _Batches(NamedTuple):
    """What each batch of a pool says by itself."""

    #: Its state y, the root that it points to, and that root's deviations.
    sites: Array
    roots: Array
    deviations: Array
    #: Of its residual, what the stencils do not cover.
    leftovers: Array
    sizes: Array

    @classmethod
    def of(cls, linear: Linearisation, pool: Pool) -> "_Batches":
        means, size = pool.rows[:, 0], len(linear.units)
        return cls(
            sites=pool.states + means[:, size:] if means.shape[1] > size else pool.states,
            roots=pool.states - errors_of(linear, means),
            deviations=errors_of(linear, pool.rows[:, 1:], amplified=True),
            leftovers=linear.solve(means[:, :size]).leftover,
            sizes=pool.sizes,
        )


class _Fit(NamedTuple):
    """The answer from the latest so many batches."""

    used: int
    answer: Array
    #: Their outer products sum to the covariance of its noise.
    rows: Array
    #: One standard error, with the Jacobian's noise; and bounds on what is not noise.
    scatter: Array
    bias: Array
    uncovered: Array
    #: In steps from the answer: the stencils' site, the mean sample, and the bound.
    site: Array
    step: Array
    reach: Array
    #: Whether the older batches are near, and agree with the rest.
    sound: bool

    def bound(self, z: float) -> float:
        return float(np.max(z * self.scatter + self.bias + self.uncovered))


def _fit(jacobian: Jacobian, batches: _Batches, used: int, variance: Array | float = 0.0) -> _Fit:
    """The noise is at least `variance` over the particles."""
    linear, slope, curvature = jacobian.linear, jacobian.slope, jacobian.curvature
    sites, roots, deviations, leftovers, sizes = (part[-used:] for part in batches)
    weights = sizes[:, 0] / sizes[:, 0].sum()
    answer = weights @ roots
    rows = deviations * weights[:, None, None]
    # The variance is itself an estimate. It has Welch's degrees of freedom, or fewer if it rests
    # on a few large deviations.
    squares = rows[..., (rows**2).sum(axis=(0, 1)).argmax()] ** 2
    parts, groups = squares / (squares.sum() + 1e-300), sizes[:, 2]
    unevenness = np.sum((parts**2).sum(axis=1) - parts.sum(axis=1) ** 2 / groups) / 2
    freedom = 1 / max(np.sum(parts.sum(axis=1) ** 2 / (groups - 1)), unevenness, 1e-9)
    rows = rows.reshape(-1, len(answer)) * scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) / Z
    lacking = np.maximum(variance / sizes[:, 0].sum() - np.sum(rows**2, axis=0), 0)
    rows = np.vstack([rows, np.sqrt(lacking)])

    away, site = (linear.coefficients(each - answer) for each in (sites, jacobian.stencils.site))
    step, own = np.abs(weights @ away), (linear.coefficients(rows) ** 2).sum(axis=0)
    reach = Z * np.sqrt(own)
    for _ in range(6):
        reach = np.minimum(Z * np.sqrt(own + (step + reach) ** 2 @ slope.noise_in_steps**2), 1e9)
    scatter = np.sqrt((rows**2).sum(axis=0) + (step + reach) ** 2 @ slope.noise**2)
    # With the Jacobian from a, a sample at u from the root is off by curvature · u · (u − 2a). The
    # part in the square of the error lengthens one tail and shortens the other, so it counts less.
    bend = np.hypot(curvature.mean, curvature.noise)
    bias = (np.abs(weights @ (away * (away - 2 * site))) + 2 * np.abs(site) * reach) @ bend
    scatter = np.hypot(scatter, reach**2 @ bend)
    stray = np.abs(roots - answer) - 4 * np.linalg.norm(deviations, axis=1)
    sound = (
        np.abs(away[:-1]).max(initial=0) <= FURTHEST
        and stray[:-1].max(initial=0) <= Z * scatter.max()
    )
    uncovered = linear.amplification * np.abs(weights @ leftovers)
    return _Fit(used, answer, rows, scatter, bias, uncovered, site, step, reach, bool(sound))


def _widened(rows: Array, errors: Array) -> float:
    """Z for the largest of several errors. Bonferroni's is exact if one dominates, and random draws
    do better if many are correlated."""
    if not errors.any():
        return Z
    shares = errors[errors > errors.max() / 10] / errors.max()
    union = scipy.optimize.brentq(
        lambda z: 2 * scipy.special.ndtr(-z / shares).sum() - (1 - CONFIDENCE), Z / 2, 4 * Z
    )
    return max(min(largest_error(rows.T / errors.max(), 0 * errors), union), Z)


def _radius(matrix: Array) -> float:
    """Unlike a norm, the spectral radius does not depend on the lengths of the steps."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())
