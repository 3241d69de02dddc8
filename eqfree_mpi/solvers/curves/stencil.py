"""A local surface of the residual in the state and both parameters, from one batch of runs.

The condition on the multipliers depends to first order only on the slopes along the critical modes.
So those get seven nodes each, and every other axis three. Each critical mode is also crossed with
every other axis, which gives the condition's gradient at a cost in proportion to the state's size.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Problem
from eqfree_mpi.sampler import HIGH_END, LOW_END, Plan
from eqfree_mpi.solvers.curves.progress import PLACES, STATE, StencilFrame
from eqfree_mpi.solvers.newton.residuals import Residuals, sample_of

#: Along a critical mode, as shares of the reach; and the two of them that other axes cross.
NODES = np.array([0, -1, 1, -2, 2, -3, 3]) / 3
CROSSED = NODES[3:5]
#: The weights that give each power's coefficient: of the polynomial through all nodes, and of the
#: quartic that fits them best.
SEXTIC, QUARTIC = (np.linalg.pinv(np.vander(NODES, terms, True)) for terms in (7, 5))
#: What the two highest powers add to the slope and to the value. Each measures the truncation error
#: and the simulator's rounding.
HIGH_ORDERS = np.array([SEXTIC[1] - QUARTIC[1], SEXTIC[0] - QUARTIC[0]])

#: In units of `scale` and of the intervals. Beyond these few maps are near a polynomial, and below
#: the least length an output of single precision hardly moves.
MAX_REACH, MAX_STEP, MIN_LENGTH = 0.3, 0.1, 1e-5
#: A node that `admissible` moves by less than this share of the stencil is taken as it is.
ADMISSIBLE_SLACK = 1e-6
#: Along a three-node axis, the quadratic term may be this share of the linear one. More would bias
#: the slope and with it the error bars; less would let noise into the tangent.
MAX_BEND = 0.15
#: A term is taken for real at so many standard errors, and for noise below half as many. More would
#: let a bias through, and fewer would let noise shorten the stencil.
SEEN_TERM = 2.5
#: A stencil that shows no high order grows by this factor. More would overshoot at each growth.
LENGTHENING = 1.2


class NoRoom(Exception):
    """The edge of the admissible states is too near for any stencil."""


class Surface(NamedTuple):
    """Taylor coefficients along the axes, of the residual, the reported state and the lifted state,
    side by side. The first axis of each has the mean, then the deviations of the noise, and last
    the estimates of systematic errors."""

    centre: Array
    #: In rows: the critical modes, the coordinates that complete them, and the two parameters.
    axes: Array
    #: How far the nodes extend along each.
    lengths: Array
    value: Array
    #: On (row, axis, entry), and on (row, critical mode, axis, entry).
    slopes: Array
    second: Array
    #: The rows of noise.
    noise: slice
    #: The lengths that the terms of this surface call for.
    advised: StencilFrame


class Surveyor:
    """Measures surfaces of this steady-state problem, under its burst. With a `stream`, all have
    those random numbers."""

    def __init__(self, residuals: Residuals, stream: int | None = None) -> None:
        self._residuals, self._stream = residuals, stream

    def surface(
        self, centre: Array, frame: StencilFrame, plan: Plan, slope_error: float
    ) -> Surface:
        """The advice on lengths does not aim at a truncation error below `slope_error`."""
        count, coordinates = len(frame.critical), _completion(frame.critical)
        axes = np.vstack([_padded(frame.critical), np.eye(len(centre))[coordinates]])
        modes = self._fitting_modes(centre, axes[:count], frame.reaches)
        reaches = np.linalg.norm(modes, axis=1)
        sides = [
            self._fitting_nodes(centre, axis, step, modes)
            for axis, step in zip(axes[count:], frame.steps[coordinates], strict=True)
        ]
        # The nodes of each axis, beside the centre, at which it crosses the earlier critical modes.
        crossings = [CROSSED * reach for reach in reaches] + sides
        offsets = [np.zeros_like(centre), *(t * mode for mode in modes for t in NODES[1:])]
        offsets += [t * axis for axis, own in zip(axes[count:], sides, strict=True) for t in own]
        pairs = [(i, j) for i in range(count) for j in range(i + 1, len(axes))]
        for i, j in pairs:
            offsets += [t * axes[j] + s * modes[i] for t, s in product(crossings[j], CROSSED)]

        samples = iter(self._samples(centre + np.array(offsets), plan))
        middle = next(samples)

        def taken(number: int) -> Array:
            """Differences from the centre, in which an offset of the state does not round."""
            return np.array([next(samples) - middle for _ in range(number)])

        lines = np.array([[0 * middle, *taken(len(NODES) - 1)] for _ in modes])
        weights = [np.linalg.inv(np.vander([0, *own], 3, True)) for own in crossings]
        parabolas = np.array([np.tensordot(w[1:, 1:], taken(2), 1) for w in weights[count:]])
        along = np.einsum("t,itre->ire", SEXTIC[1], lines) / reaches[:, None, None]
        slopes = np.concatenate([along, parabolas[:, 0]])
        second = np.zeros((count, *slopes.shape))
        for i, line in enumerate(lines):
            second[i, i] = 2 * np.tensordot(QUARTIC[2], line, 1) / reaches[i] ** 2
        for i, j in pairs:
            corners = np.concatenate([lines[i, 3:5], taken(4)])
            rises = (corners[1::2] - corners[::2]) / (np.ptp(CROSSED) * reaches[i])
            second[i, j] = np.tensordot(weights[j][1], rises, 1)
            if j < count:
                second[j, i] = second[i, j]

        high = np.einsum("ot,itre->iore", HIGH_ORDERS, lines)
        steps = np.array([np.ptp([0, *own]) / 2 for own in sides])
        terms = parabolas * np.column_stack([steps, steps**2])[..., None, None]
        advised = frame._replace(
            reaches=_advised_reaches(reaches, high, slope_error * frame.slack**2),
            steps=frame.steps.copy(),
        )
        advised.steps[coordinates] = _advised_steps(frame.steps[coordinates], terms, frame.slack)
        value_errors, slope_errors = _systematic(high, reaches, terms[:, 1] / steps[:, None, None])
        second = np.moveaxis(second, 2, 0)
        return Surface(
            centre,
            axes,
            np.append(reaches, steps),
            np.concatenate([middle, value_errors]),
            np.concatenate([slopes.swapaxes(0, 1), slope_errors]),
            np.concatenate([second, np.zeros((len(value_errors), *second.shape[1:]))]),
            slice(1, len(middle)),
            advised,
        )

    def sharpest(self, centre: Array, frame: StencilFrame) -> StencilFrame:
        """Without noise: the lengths that balance truncation against the simulator's rounding."""
        modes, errors, reaches = _padded(frame.critical), [], []
        for length in np.geomspace(MAX_REACH, MIN_LENGTH, 9):
            fitted = self._fitting_modes(centre, modes, np.full(len(modes), length))
            nodes = centre + (fitted[:, None] * NODES[:, None]).reshape(-1, len(centre))
            lines = np.reshape(
                self._samples(nodes, self._residuals.one_run()), (len(modes), len(NODES), -1)
            )
            reaches.append(np.linalg.norm(fitted, axis=1))
            high = HIGH_ORDERS @ (lines - lines[:, :1])
            errors.append(np.linalg.norm(high, axis=(1, 2)) / reaches[-1])
        # Rounding is erratic, and grows as the reach shrinks. So an error that is far below that of
        # the next shorter reach is a fluke.
        shorter = np.array(errors[1:]) * np.array(reaches[1:]) / np.array(reaches[:-1])
        best = np.maximum(errors[:-1], shorter).argmin(axis=0)
        chosen = np.array(reaches)[best, np.arange(len(modes))]
        return StencilFrame(frame.critical, chosen, np.full(len(centre), chosen.min() * NODES[2]))

    def admissible(self, position: Array) -> Array:
        places = np.clip(position[PLACES], LOW_END, HIGH_END)
        return np.append(self._problem_at(places).admissible(position[STATE]), places)

    def _problem_at(self, places: Array) -> Problem:
        return self._residuals.problem.under(parameter=tuple(places.tolist()))

    def _samples(self, positions: Array, plan: Plan) -> list[Array]:
        """On common random numbers."""
        nodes = [self.admissible(each) for each in positions]
        posed = [(self._problem_at(node[PLACES]), node[STATE]) for node in nodes]
        requests = [problem.requests(x) for problem, x in posed]
        images = self._residuals.images(requests, plan, self._stream)
        samples = []
        for (problem, state), own in zip(posed, images, strict=True):
            rows = sample_of(problem, state, own)
            lifted = np.zeros((len(rows), len(state)))
            lifted[0] = state
            parts = self._residuals.residual(rows), self._residuals.reported(lifted, rows), lifted
            samples.append(np.hstack(parts))
        return samples

    def _allows(self, centre: Array, offsets: list[Array]) -> bool:
        return all(
            np.abs(self.admissible(centre + each) - (centre + each)).max()
            <= ADMISSIBLE_SLACK * np.abs(each).max()
            for each in offsets
        )

    def _fitting_modes(self, centre: Array, modes: Array, reaches: Array) -> Array:
        """The critical modes times their reaches, shortened to stay among the admissible states."""
        fitted = modes * reaches[:, None]
        for mode in fitted:
            while not self._allows(centre, [mode, -mode]):
                mode *= _shortening(mode)
        corners = np.array(list(product(CROSSED, repeat=len(modes))))
        while not self._allows(centre, list(corners @ fitted)):
            fitted *= _shortening(fitted)
        return np.asarray(fitted)

    def _fitting_nodes(self, centre: Array, axis: Array, step: float, modes: Array) -> Array:
        across = [0 * axis, *(share * mode for mode in modes for share in CROSSED)]
        for nodes in _node_choices(step):
            if self._allows(centre, [t * axis + each for t in nodes for each in across]):
                return nodes
        raise NoRoom


def _shortening(move: Array) -> float:
    if np.abs(move).max() < MIN_LENGTH / 2:
        raise NoRoom
    return 0.8


def _node_choices(step: float) -> Iterator[Array]:
    """In the order of their noise. Those to one side serve on an edge."""
    while step > MIN_LENGTH / 10:
        yield from step * np.array([[-1, 1], [-0.5, 0.5], [0.75, 1.5], [-0.75, -1.5]])
        step /= 4


def _padded(modes: Array) -> Array:
    """As directions of a position."""
    return np.pad(modes, ((0, 0), (0, 2)))


def _completion(critical: Array) -> Array:
    """The coordinates of a position that make a well-conditioned basis with the critical modes."""
    pivots = scipy.linalg.qr(critical, pivoting=True)[2][: len(critical)]
    return np.delete(np.arange(critical.shape[1] + 2), pivots)


def _size_and_noise(terms: Array) -> tuple[Array, Array]:
    """Of samples on the last two axes."""
    noise = np.linalg.norm(terms[..., 1:, :], axis=(-2, -1))
    return np.linalg.norm(terms[..., 0, :], axis=-1), noise


def _advised_reaches(reaches: Array, high: Array, slope_error: float) -> Array:
    """As long as they can be while the two highest powers are lost in the noise."""
    size, noise = _size_and_noise(high)
    excess = np.max(size / np.maximum(SEEN_TERM * noise, slope_error * reaches[:, None]), axis=1)
    # The error of the slope goes with the fourth power of the reach.
    shortening = np.maximum(2 * np.maximum(excess, 1), 1) ** -0.25
    factors = np.where(excess > 1, np.maximum(shortening, 0.4), 1.0)
    return np.clip(reaches * np.where(excess < 0.5, LENGTHENING, factors), MIN_LENGTH, MAX_REACH)


def _advised_steps(steps: Array, terms: Array, slack: float) -> Array:
    """From the linear and the quadratic term of each axis. A linear term may pass through 0, so the
    typical one stands in for it."""
    size, noise = _size_and_noise(terms[..., : terms.shape[-1] // 3])
    allowed = slack * MAX_BEND * np.maximum(size[:, 0], np.median(size[:, 0]))
    bend = size[:, 1] / np.maximum(np.maximum(allowed, SEEN_TERM * noise[:, 1]), 1e-300)
    factors = np.clip(0.8 / np.maximum(bend, 1e-300), 0.4, LENGTHENING)
    return np.clip(steps * factors, MIN_LENGTH, MAX_STEP)


def _beyond_noise(terms: Array) -> Array:
    """The mean of each sample, shrunk by what its noise explains."""
    size, noise = _size_and_noise(terms)
    share = 1 - SEEN_TERM / 2 * noise / np.maximum(size, 1e-300)
    return np.asarray(terms[..., 0, :] * np.maximum(share, 0)[..., None])


def _systematic(high: Array, reaches: Array, bends: Array) -> tuple[Array, Array]:
    """Rows of errors of the value and of the slopes. The last term that a polynomial has stands for
    those that it lacks. `bends` are the quadratic terms of the three-node axes, per step."""
    count, seen = len(reaches), _beyond_noise(high)
    values = np.zeros((3 * count + 1, high.shape[-1]))
    slopes = np.zeros((len(values), count + len(bends), high.shape[-1]))
    for i, (odd, even) in enumerate(seen):
        slopes[3 * i, i], slopes[3 * i + 1, i] = odd / reaches[i], even / reaches[i]
        values[3 * i + 2] = even
    slopes[-1, count:] = MAX_BEND * _beyond_noise(bends)
    return values, slopes
