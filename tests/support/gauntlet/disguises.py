"""Systems as a user would meet them: in mixed coordinates, with more unknowns.

A system's state x is in units of `scale`. Each has `rate`, `advance`, `admissible`, `noise_level`,
`root_near` and `multipliers`.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize


class Disguised:
    """A flow y, and slaved modes w′ = A w that decay, seen through an invertible map.

    With z = w + C y + D y² and u = y + B z, the state is x = Q (u, z) + shift + tilt · tanh q.
    """

    def __init__(self, flow, size, time, random):
        self.flow, self.name = flow, flow.name
        self.core = core = len(flow.branch(0.0)[0])
        self.size = size = max(size, core)
        extra, plain = size - core, flow.has_edge or random.random() < 0.2
        rates = random.uniform(1.5, 6, extra) / time
        # Pairs of modes are coupled one way, which makes the Jacobian far from normal.
        coupling = random.choice([0, 3, 10]) / time * (np.arange(extra - 1) % 2 == 0)
        self.decay = (np.diag(coupling, 1) - np.diag(rates)) if extra else np.zeros((0, 0))
        self.linear, self.square = random.normal(size=(2, extra, core)) * [[[0.4]], [[0.1]]]
        self.feedback = random.normal(size=(core, extra)) * random.uniform(0, 1) / (extra + 1)
        self.feedback *= not flow.has_edge
        self.turn = np.eye(size) if plain else np.linalg.qr(random.normal(size=(size, size)))[0]
        at_zero = flow.has_edge or random.random() < 0.4
        self.shift, self.tilt = random.uniform(-1, 1, (2, size)) * [[1.5], [0.4]] * (not at_zero)
        self._propagator = lru_cache(8)(lambda time: linalg.expm(time * self.decay))

    def revealed(self, y, q, w=0.0):
        y = np.asarray(y)
        z = w + self.linear @ y + self.square @ y**2
        mixed = self.turn @ np.concatenate([y + self.feedback @ z, z])
        return mixed + self.shift + self.tilt * math.tanh(q)

    def hidden(self, x, q):
        mixed = (x - self.shift - self.tilt * math.tanh(q)) @ self.turn
        y, z = mixed[: self.core], mixed[self.core :]
        y = y - self.feedback @ z
        return y, z - self.linear @ y - self.square @ y**2

    def rate(self, x, q):
        y, w = self.hidden(x, q)
        dy = np.array(self.flow.rate(y.tolist(), q))
        dz = self.decay @ w + self.linear @ dy + self.square @ (2 * y * dy)
        return self.turn @ np.concatenate([dy + self.feedback @ dz, dz])

    def advance(self, x, q, time, steps):
        """By so many steps of Runge and Kutta's classical method; a map by one for each unit."""
        (y, w), rate, h = self.hidden(x, q), self.flow.rate, time / steps
        y = y.tolist()
        for _ in range(round(time) if self.flow.is_map else steps):
            a = rate(y, q)
            if self.flow.is_map:
                y = a
                continue
            b = rate([v + h / 2 * k for v, k in zip(y, a, strict=True)], q)
            c = rate([v + h / 2 * k for v, k in zip(y, b, strict=True)], q)
            d = rate([v + h * k for v, k in zip(y, c, strict=True)], q)
            y = [v + h / 6 * (i + 2 * (j + k) + m) for v, i, j, k, m in zip(y, a, b, c, d)]  # noqa: B905
        return self.revealed(y, q, self._propagator(time) @ w if len(w) else w)

    def admissible(self, x):
        return np.append(max(x[0], 0.0), x[1:]) if self.flow.has_edge else x

    def noise_level(self, x):
        return math.sqrt(abs(x[0])) if self.flow.has_edge else 1.0

    def root_near(self, x, q):
        """None if there is none."""
        flow = self.flow

        def residual(y):
            return np.array(flow.rate(list(y), q)) - flow.is_map * y

        y = optimize.root(residual, self.hidden(x, q)[0], tol=1e-14).x
        found = flow.has_fixed_point and np.abs(residual(y)).max() < 1e-12
        return self.revealed(y, q) if found else None

    def multipliers(self, x, q, time):
        own = self.flow.multipliers(self.hidden(x, q)[0], q, time)
        return np.append(own, np.exp(time * np.diag(self.decay)))


class Front:
    """u′ = D Δu + u (1 − u)(u − a) on a row of cells. Its weakest mode is the front's position.

    If a is uniform the front travels, and only the uniform states are steady. A slope of a pins it.
    """

    def __init__(self, size, pinned, random):
        self.name, self.size = "pinned front" if pinned else "drifting front", size
        cells, width = np.arange(size) - (size - 1) / 2, random.uniform(1.5, 2.0)
        self._diffusion = width**2 / 2
        if pinned:
            self._level = 0.5 + random.uniform(0.005, 0.03) * np.clip(cells, -10, 10)
        else:
            self._level = 0.5 + random.choice([-1, 1]) * 10 ** random.uniform(-2.5, -1.5)
        self.guess = 1 / (1 + np.exp((cells - random.uniform(-1, 1)) / width))

    def rate(self, u, q):
        padded = np.concatenate([u[:1], u, u[-1:]])
        spread = self._diffusion * (padded[2:] + padded[:-2] - 2 * u)
        return spread + u * (1 - u) * (u - self._level)

    def advance(self, u, q, time, steps):
        """By Euler's steps, which keep the fixed points."""
        for _ in range(round(time / 0.2)):
            u = u + 0.2 * self.rate(u, q)
        return u

    def admissible(self, u):
        return np.clip(u, 0, 1.5)

    def noise_level(self, u):
        return np.sqrt(np.abs(u))

    def root_near(self, u, q):
        root = optimize.root(self.rate, u, (q,), tol=1e-14).x
        return root if np.abs(self.rate(root, q)).max() < 1e-12 else None

    def multipliers(self, u, q, time):
        jacobian = np.array([self.rate(row, q) for row in u + 1e-30j * np.eye(self.size)]).imag
        return (1 + 0.2 * np.linalg.eigvals(jacobian / 1e-30)) ** round(time / 0.2)
