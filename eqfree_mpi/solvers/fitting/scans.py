"""The fit of a model to a run of scans.

The first scan is as noisy as the others, so the model does not simply start from it. It starts from
that scan times a smooth correction, whose coefficients are fitted along with the parameters. So
are the heights of its unseen tails, and the instrument's blur of the sizes.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import NDArray

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Layout
from eqfree_mpi.solvers.fitting.noise import (
    DIMENSIONS,
    Noise,
    Posterior,
    Regression,
    posterior,
    solved,
)
from eqfree_mpi.solvers.fitting.spectrum import TAIL_CHANNELS, FirstSpectrum
from eqfree_mpi.solvers.fitting.windows import Windows, blocks

Mask = NDArray[np.bool_]

#: The differencing step, for unknowns of about 1. The model's time steps are 1e4 times as accurate.
STEP = 1e-3
#: The width of the prior of the first scan's relative correction, and of that of a parameter in its
#: own scale. Both only keep the equations regular.
CORRECTION_WIDTH, PARAMETER_WIDTH = 0.5, 100.0
#: An instrument blurs the sizes. The prior of that blur's variance in log s has so many times that
#: width, which allows for a tenth of the diameter.
BLUR_WIDTH = 0.15
#: The correction is at most so many e-folds, which is ten times that width. A model that cannot
#: follow the scans asks for more, up to an overflow, and shows in the misfit instead.
MAX_CORRECTION = 5.0
#: The first, rough fit takes the noise for this share of each window, and of the largest.
ROUGH_NOISE = 0.05
#: The sweeps of the chain that gives the weights, and of that which gives the errors. With fewer,
#: the errors would change by over a tenth with the seed.
FIRST_SWEEPS, LAST_SWEEPS = 60, 120
#: Gauss and Newton's method has settled once a step is below this share of a standard error.
SETTLED = 0.05
#: Its limits on the steps, and on the halvings of one step.
MAX_STEPS, MAX_HALVINGS = 20, 6
#: The noise and the unknowns are found in turns, up to so many times, until the model's curvature
#: moves no parameter by this share of its error. A half adds an eighth to that error.
MAX_ROUNDS, NONLINEAR = 4, 0.5
#: A rival is given up if its sum of squares is higher by this, even under that large noise. Five
#: standard errors give as much. A higher limit only costs time.
MAX_RIVAL_COST = 25.0
#: A window is left out if particles from beyond the channels could change it by this share of the
#: largest. That is about the noise of a good scan.
MAX_UNSEEN = 3e-3
#: A parameter that is held is lacking if the scans show it by so many standard errors.
SIGNIFICANT = 4.0


class Particles(NamedTuple):
    """A quadrature: sizes, and on (time, size) the numbers."""

    log_size: Array
    number: Array


class ScanModel(Protocol):
    """Its parameters are scaled so that 1 changes the scans by about their own size."""

    #: The first guess, and the least values.
    guess: Array
    least: Array

    def rival(self, parameters: Array) -> Array:
        """The same, but for those parameters in which another optimum may differ."""

    def solved(self, parameters: Array, start: FirstSpectrum, step: float) -> Particles:
        """From these channels, on a grid of this step."""

    def unseen(self, parameters: Array, start: FirstSpectrum, step: float) -> Particles:
        """What would drift in, if the scan went on beyond its channels as it ends."""


class Estimates(NamedTuple):
    parameters: Array
    covariance: Array
    #: The corrected first scan, with its tails.
    start: FirstSpectrum
    #: The share of the particles that the model has in other windows than the scans; and the same
    #: for the change of the residuals from scan to scan, which shows the noise.
    misfit: float
    scatter: float
    #: For each parameter: whether it was held, although the scans show it.
    is_lacking: Mask
    has_settled: bool
    log_likelihood: float


class ScanFit:
    def __init__(
        self,
        model: ScanModel,
        edges: Array,
        numbers: Array,
        windows: Windows,
        pause: Callable[[], None],
    ) -> None:
        """`numbers` is on (scan, channel)."""
        self._model, self._edges, self._numbers, self._pause = model, edges, numbers, pause
        self._windows, self._blocks = windows, blocks(len(numbers))
        self._weights = windows.of_channels(edges)
        #: Three pivots to a window's interval keep the quadrature's error near 1e-3.
        self.step = min(windows.spacing / 3, 0.25)
        first = FirstSpectrum(edges, numbers[0]).split(self.step)
        self._first = first.with_tails()
        # A tail follows the outermost channel, and has unknowns of its own too.
        smooth = windows.covering().of_channels(first.edges)
        self._corrections = np.pad(smooth, ((0,), (TAIL_CHANNELS,)), mode="edge")
        self._tail_errors = self._first.tail_errors() / CORRECTION_WIDTH
        self._layout = Layout(
            parameters=len(model.guess),
            tails=len(self._tail_errors),
            correction=len(smooth),
            blur=1,
        )
        self._measured = self._blocks @ numbers @ self._weights.T
        self._is_used = np.ones(self._measured.shape, bool)

    def estimates(self, free: Mask, random: np.random.Generator) -> Estimates:
        """`free` says which parameters are fitted. All other unknowns always are."""
        found = [self._refined(start, free, random) for start in self._starts(free)]
        best = max(found, key=lambda each: each.log_likelihood)
        # Another optimum counts in the errors, as far as the scans allow it.
        odds = np.exp([each.log_likelihood - best.log_likelihood for each in found])
        gaps = np.array([each.parameters - best.parameters for each in found])[:, free]
        return best._replace(covariance=best.covariance + gaps.T * odds / odds.sum() @ gaps)

    def _starts(self, free: Mask) -> list[Array]:
        """The rough optimum; and its rival, unless that fits far worse. The true noise may favour
        either. Only the windows that suit both are then used."""
        first, cost = self._rough(self._model.guess, free)
        parameters, is_used = first[: len(free)], self._is_used
        is_alike = (rival := self._model.rival(parameters)) == parameters
        if is_alike.all():
            return [first]
        self._is_used = np.ones_like(is_used)
        try:
            second, rival_cost = self._rough(rival, free & is_alike)
        except RunError:
            # So much evaporation leaves the model next to nothing, unlike the scans.
            second, rival_cost = first, np.inf
        is_close = rival_cost < cost + MAX_RIVAL_COST
        self._is_used = is_used & self._is_used if is_close else is_used
        return [first, second] if is_close else [first]

    def _refined(self, unknowns: Array, free: Mask, random: np.random.Generator) -> Estimates:
        count = len(free)
        is_fitted = np.append(free, np.ones(len(unknowns) - count, bool))
        own, point = slice(np.count_nonzero(free)), np.full(DIMENSIONS, 0.5)
        for sweeps in (FIRST_SWEEPS, *[LAST_SWEEPS] * MAX_ROUNDS):
            design, noise = self._design(unknowns, is_fitted | True), self._noise(unknowns)
            linear = self._linear(unknowns, design, is_fitted)
            last = posterior(linear, noise, point, sweeps, random, self._pause)
            has_settled = sweeps == LAST_SWEEPS and self._is_linear(
                unknowns, is_fitted, linear, last
            )
            if has_settled:
                break
            unknowns, point = self._settled(unknowns, design, is_fitted, last.noise), last.point
        # The audit: what a grid twice as fine would change counts as an error too.
        finer = linear._replace(residual=self._residual(unknowns, self.step / 2))
        grid = solved(finer, last.noise).shift - solved(linear, last.noise).shift
        is_lacking, bias = np.zeros(count, bool), np.zeros(own.stop)
        if not free.all():
            wider = self._linear(unknowns, design, is_fitted | True)
            freed = posterior(wider, noise, last.point, FIRST_SWEEPS, random, self._pause)
            errors = np.sqrt(freed.covariance.diagonal()[:count])
            is_lacking = ~free & (np.abs(freed.shift[:count]) > SIGNIFICANT * errors)
            # So does what the lacking parameters would change.
            bias = (freed.shift[:count][free] - last.shift[own]) * is_lacking.any()
        unknowns[is_fitted] += last.shift * has_settled
        unknowns[:count] = np.maximum(unknowns[:count], self._model.least)
        # Lasting noise leaves the level of the whole run open. It is set to that of the scans.
        seen = self._predicted(unknowns, self.step)
        totals = np.array([(each * self._is_used).sum(axis=1) for each in (self._measured, seen)])
        levels = -np.diff(np.log(totals.clip(1e-300)), axis=0)[0]
        # Where the model has decayed below the scans' background, they say nothing of the level.
        levels = levels[np.abs(levels) < MAX_CORRECTION]
        level = levels.sum() / max(len(levels), 1)
        return Estimates(
            unknowns[:count],
            (last.covariance + np.outer(grid, grid))[own, own] + np.diag(bias**2),
            self._start(unknowns, level),
            *self._misfit(self._predicted(unknowns, self.step, level)),
            is_lacking,
            has_settled,
            last.log_likelihood,
        )

    def _is_linear(
        self, unknowns: Array, is_fitted: Mask, linear: Regression, found: Posterior
    ) -> bool:
        """Whether the model is so nearly linear over the shift that was found, that what is left
        hardly moves a parameter."""
        count, trial = len(self._model.guess), unknowns.copy()
        trial[is_fitted] += found.shift
        trial[:count] = np.maximum(trial[:count], self._model.least)
        residual = self._residual(trial) + linear.design @ (trial - unknowns)[is_fitted]
        shifts = (
            solved(x, found.noise).shift for x in (linear, linear._replace(residual=residual))
        )
        moves = np.subtract(*shifts) / np.sqrt(found.covariance.diagonal())
        return bool(np.abs(moves[: is_fitted[:count].sum()]).max() < NONLINEAR)

    def _start(self, unknowns: Array, level: float = 0.0) -> FirstSpectrum:
        smooth = level + unknowns[self._layout["correction"]] @ self._corrections
        # A high tail is linear in its unknown, as its effect is, and a low one stays positive.
        of_tails = np.arcsinh(unknowns[self._layout["tails"]] @ self._tail_errors)
        factors = np.exp(smooth.clip(-MAX_CORRECTION, MAX_CORRECTION) + of_tails)
        return self._first._replace(numbers=self._first.numbers * factors)

    def _particles(self, unknowns: Array, step: float, level: float = 0.0) -> Particles:
        self._pause()
        start = self._start(unknowns, level)
        return self._model.solved(unknowns[self._layout["parameters"]], start, step)

    def _seen(self, particles: Particles, blur: float = 0.0) -> Array:
        """On (block, window)."""
        width = np.interp(particles.log_size, self._edges.mean(axis=1), np.diff(self._edges)[:, 0])
        windows = self._windows.through(particles.log_size, width, BLUR_WIDTH * blur)
        return np.asarray(self._blocks @ particles.number @ windows.T)

    def _predicted(self, unknowns: Array, step: float, level: float = 0.0) -> Array:
        blur = unknowns[self._layout.index("blur")]
        return self._seen(self._particles(unknowns, step, level), blur)

    def _residual(self, unknowns: Array, step: float | None = None) -> Array:
        misses = self._measured - self._predicted(unknowns, step or self.step)
        return np.asarray(misses[self._is_used])

    def _rough(self, guess: Array, free: Mask) -> tuple[Array, float]:
        """The parameters and the tails, with the first scan as it is and plain weights; and the sum
        of squares. This also finds the windows that unseen particles could reach, and fits again
        without them."""
        unknowns, of_tails = self._layout.join(parameters=guess), self._layout["tails"]
        is_fitted = self._layout.join(parameters=free, tails=1) > 0
        least = self._layout.join(parameters=self._model.least, tails=-np.inf)[is_fitted]
        peak = self._measured.max(axis=1, keepdims=True).clip(1e-3 * self._measured.max())

        def weighted(values: Array) -> Array:
            unknowns[is_fitted] = values
            noise = ROUGH_NOISE * (self._measured + peak)[self._is_used]
            return np.append(
                self._residual(unknowns) / noise, unknowns[of_tails] / CORRECTION_WIDTH
            )

        def slopes(values: Array) -> Array:
            base = weighted(values)
            return (
                np.array([weighted(values + STEP * x) - base for x in np.eye(len(values))]).T / STEP
            )

        for _ in range(2):
            unknowns[is_fitted] = scipy.optimize.least_squares(
                weighted,
                unknowns[is_fitted],
                slopes,
                (least, np.inf),
                "dogbox",
                1e-3,
                1e-3,
                max_nfev=MAX_STEPS,
            ).x
            scan, parameters = FirstSpectrum(self._edges, self._numbers[0]), unknowns[: len(free)]
            unseen = self._seen(self._model.unseen(parameters, scan, self.step))
            is_used = unseen - unseen[0] < MAX_UNSEEN * peak
            if np.array_equal(is_used, self._is_used):
                break
            self._is_used = is_used
        return unknowns, float(np.sum(weighted(unknowns[is_fitted]) ** 2))

    def _design(self, unknowns: Array, which: Mask) -> Array:
        """The slopes of the prediction by those unknowns."""
        base, moves = self._residual(unknowns), STEP * np.eye(len(unknowns))[which]
        return np.array([base - self._residual(unknowns + move) for move in moves]).T / STEP

    def _linear(self, unknowns: Array, design: Array, is_fitted: Mask) -> Regression:
        is_parameter = np.arange(len(unknowns)) < len(self._model.guess)
        width = np.where(is_parameter, PARAMETER_WIDTH, CORRECTION_WIDTH)
        return Regression(
            self._residual(unknowns), design[:, is_fitted], unknowns[is_fitted], width[is_fitted]
        )

    def _noise(self, unknowns: Array) -> Noise:
        """Its signal is the model's, since weights from the scans would favour low values."""
        x, number = self._particles(unknowns, self.step)
        middle, width = self._edges.mean(axis=1), np.diff(self._edges)[:, 0]
        signal = (
            np.array([np.interp(middle, x, row) for row in self._blocks @ number])
            * width
            / self.step
        )
        block, window = np.nonzero(self._is_used)
        return Noise(
            self._weights[window], block, middle, np.abs(signal)[block] + 1e-12 * signal.max()
        )

    def _settled(self, unknowns: Array, design: Array, is_fitted: Mask, noise: Array) -> Array:
        """By Gauss and Newton's method. Only the slopes by the parameters and by the
        tails are renewed."""
        count, factor = len(self._model.guess), scipy.linalg.cho_factor(noise)
        is_renewed = is_fitted & (np.arange(len(unknowns)) < self._layout["tails"].stop)

        def cost(linear: Regression) -> float:
            misses = linear.residual @ scipy.linalg.cho_solve(factor, linear.residual)
            return float(misses + np.sum((linear.offset / linear.width) ** 2))

        for _ in range(MAX_STEPS):
            linear = self._linear(unknowns, design, is_fitted)
            shift, covariance, _ = solved(linear, noise)
            if np.abs(shift / np.sqrt(covariance.diagonal()))[: is_renewed.sum()].max() < SETTLED:
                break
            for halvings in range(MAX_HALVINGS):
                trial = unknowns.copy()
                trial[is_fitted] += shift / 2**halvings
                trial[:count] = np.maximum(trial[:count], self._model.least)
                if cost(self._linear(trial, design, is_fitted)) < cost(linear):
                    break
            else:
                # No shorter step gains either: this is the least, or a bound is in the way.
                break
            unknowns, design[:, is_renewed] = trial, self._design(trial, is_renewed)
        return unknowns

    def _misfit(self, predicted: Array) -> tuple[float, float]:
        predicted, measured = predicted * self._is_used, self._measured * self._is_used
        totals = np.maximum(np.abs(predicted) + measured, 0).sum(axis=1, keepdims=True) / 2
        shares = (measured - predicted) / np.maximum(totals, 1e-300)
        misfit, scatter = (
            np.sqrt(np.mean(np.abs(each).sum(axis=1) ** 2)) / 2
            for each in (shares, np.diff(shares, axis=0) / np.sqrt(2))
        )
        return float(misfit), float(scatter)
