"""A plain system, whose answers are known, seen through a random change of coordinates and in random units."""

import numpy as np

from newtori.systems import Flow, ForcedFlow, ForcedMap, Map


class Disguise:
    """x = unit · (centre(θ) + stretch(θ) · turns(θ) · bend(y)), for d states and the forcing `frequencies`.

    `bend` adds the square of one coordinate to another, and `turns` is two layers of plane rotations, each of which
    swings by up to `swing` radians with the forced angles θ. So J varies along the torus, but stays sparse.
    The user's time is `time` times the plain one, and the user's parameter `parameter_unit` times the plain one.
    """

    def __init__(self, random, d, frequencies=(), is_flow=True, swing=0.5, bend=0.2, has_units=True):
        self.d, self.frequencies, self.is_flow, pairs = d, np.array(frequencies, float), is_flow, d // 2
        self.time = 10 ** random.uniform(-4, 4) if has_units and is_flow else 1.0
        self.parameter_unit = 10 ** random.uniform(-9, 9) if has_units else 1.0
        self.unit = 10 ** (has_units * (random.uniform(-7, 7) + random.uniform(-1, 1, (d, 1))))
        self._bend = bend * random.uniform(-1, 1, (pairs, 1))
        self._centre, self._stretch = self._waves(random, d, 1, 0.5), self._waves(random, d, 0.3, 0.4 * swing)
        self._turns = [self._waves(random, pairs, np.pi, swing) for _ in range(2)]
        first = np.arange(2 * pairs).reshape(pairs, 2).T
        self._pairs = [first, (first + 1) % d]

    def _waves(self, random, count, mean, amplitude):
        """For each of `count` numbers a + b cos(k·θ + φ): a, b, φ and k."""
        m = len(self.frequencies)
        a, b, phase = random.uniform(-1, 1, (3, count, 1)) * np.reshape([mean, amplitude, np.pi], (3, 1, 1))
        return a, b, phase, np.eye(max(m, 1))[random.integers(max(m, 1), size=count), :m]

    def _at(self, waves, theta):
        """Their values (count, n) at the angles (m, n), and their rates of change in the plain time."""
        a, b, phase, k = waves
        angle = k @ theta + phase
        return a + b * np.cos(angle), -b * np.sin(angle) * (k @ self.frequencies)[:, None]

    def seen(self, y, theta=None, velocity=None):
        """x (d, n) from the plain y (d, n). Given y's `velocity`, x's instead, in the plain time."""
        theta = np.zeros((len(self.frequencies), 1)) if theta is None else theta
        y = y + np.zeros((self.d, theta.shape[1]))
        v, (i, j) = y * 0 + (0 if velocity is None else velocity), self._pairs[0]
        v[j], y[j] = v[j] + 2 * self._bend * y[i] * v[i], y[j] + self._bend * y[i] ** 2
        for (i, j), waves in zip(self._pairs, self._turns, strict=True):
            angle, rate = self._at(waves, theta)
            c, s = np.cos(angle), np.sin(angle)
            y[i], y[j] = c * y[i] - s * y[j], s * y[i] + c * y[j]
            v[i], v[j] = c * v[i] - s * v[j] - rate * y[j], s * v[i] + c * v[j] + rate * y[i]
        (centre, drift), (stretch, rate) = self._at(self._centre, theta), self._at(self._stretch, theta)
        return self.unit * (
            centre + np.exp(stretch) * y if velocity is None else drift + np.exp(stretch) * (v + rate * y)
        )

    def plain(self, x, theta=None):
        """The inverse of `seen`."""
        theta = np.zeros((len(self.frequencies), 1)) if theta is None else theta
        y = (x / self.unit - self._at(self._centre, theta)[0]) / np.exp(self._at(self._stretch, theta)[0])
        for (i, j), waves in zip(self._pairs[::-1], self._turns[::-1], strict=True):
            angle = self._at(waves, theta)[0]
            c, s = np.cos(angle), np.sin(angle)
            y[i], y[j] = c * y[i] + s * y[j], c * y[j] - s * y[i]
        i, j = self._pairs[0]
        y[j] -= self._bend * y[i] ** 2
        return y

    def system(self, function, mu=0.0):
        """The user's view of the map or field `function(y, theta, mu)`, whose parameter is called "mu"."""
        w, keys = self.frequencies, {"parameters": {"mu": mu * self.parameter_unit}}

        def value(x, theta, mu):
            y = self.plain(x, theta)
            result = np.array(function(y, theta, mu / self.parameter_unit))
            return self.seen(y, theta, result) / self.time if self.is_flow else self.seen(result, theta + w[:, None])

        def unforced(x, mu):
            return value(x, np.zeros((0, 1)), mu)

        def periodic(t, x, mu):
            return value(x, w[0] / self.time * np.reshape(t, (1, -1)), mu)

        if not self.is_flow:
            return ForcedMap(value, self.d, frequencies=w, **keys) if len(w) else Map(unforced, self.d, **keys)
        if len(w) > 1:
            return ForcedFlow(lambda t, x, theta, mu: value(x, theta, mu), self.d, frequencies=w / self.time, **keys)
        if len(w):
            return Flow(periodic, self.d, period=2 * np.pi * self.time / w[0], **keys)
        return Flow(lambda t, x, mu: unforced(x, mu), self.d, **keys)

    def guess(self, y=0.0, side=16):
        """The arguments of `solve` for the torus on which y is this constant. For a flow it is the whole one."""
        m, y = len(self.frequencies), np.reshape(y, (-1, 1))
        if not m:
            return {"dimension": 0, "periodic": self.seen(y)[:, 0]}
        theta = 2 * np.pi / side * np.indices((side,) * m).reshape(m, -1)
        points = self.seen(y, theta).reshape(self.d, *[side] * m)
        return {"points": points} | ({"whole": True, "dimension": 0} if self.is_flow else {})
