"""The implicit method Radau IIA of order 9, with given steps, on many points at once.

SciPy's takes one system and its own steps, which would make a map rough in its start point. The stages are solved by
the simplified Newton method of Hairer and Wanner, "Solving ordinary differential equations II", section IV.8.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from newtori import interruption

STAGES = 5
ORDER = 2 * STAGES - 1
_ITERATIONS = 30
_SOLVED = 1e-15  # error of the stages, in the coordinates' scales
_CORRECTION_FLOOR = 1e-11  # below this, a correction that stops shrinking is rounding
_HALVINGS = 10  # of a step whose stages cannot be solved


class _Tableau(NamedTuple):
    nodes: np.ndarray
    inverse: np.ndarray  # of Butcher's matrix
    values: np.ndarray  # its eigenvalues, one of each conjugate pair
    left: np.ndarray  # their left eigenvectors
    right: np.ndarray  # their right ones, doubled for a pair


@cache
def tableau() -> _Tableau:
    nodes = (np.sort(legendre.legroots([*[0] * (STAGES - 1), -1, 1]).real) + 1) / 2
    nodes[-1] = 1
    series = np.linalg.inv(legendre.legvander(2 * np.append(0, nodes) - 1, STAGES))
    inverse = 2 * legendre.legval(2 * nodes - 1, legendre.legder(series)).T[:, 1:]
    values, vectors = np.linalg.eig(inverse)
    kept = values.imag >= 0
    right = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
    return _Tableau(nodes, inverse, values[kept], np.linalg.inv(vectors)[kept], right)


@dataclass(frozen=True, eq=False)
class Radau:
    """`field(t, y)` is for y (d, k, n), where any k > 1 adds tangent vectors, and for a time for each point.
    `jacobian(t, x)` gives (d, d, n). Both must take the points repeated several times over."""

    field: Callable[[np.ndarray, np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray, np.ndarray], np.ndarray]
    scale: np.ndarray

    def integrate(self, y: np.ndarray, time: Any, ends: np.ndarray) -> np.ndarray:
        """y (d, k, n) after `time`, from t = 0, by steps whose `ends` are fractions of it. NaN if that fails."""
        time = np.zeros(y.shape[-1]) + time
        for start, share in zip(ends.tolist(), np.diff(ends).tolist(), strict=False):
            y = self._stepped(y, start * time, share * time, _HALVINGS)
        return y

    def _stepped(self, y: np.ndarray, t: np.ndarray, h: np.ndarray, halvings: int) -> np.ndarray:
        interruption.check()
        if not np.isfinite(y).all():
            return y
        if (change := self._stages(y, t, h)) is not None:
            return y + change
        if not halvings:
            return y * np.nan
        return self._stepped(self._stepped(y, t, h / 2, halvings - 1), t + h / 2, h / 2, halvings - 1)

    def _stages(self, y: np.ndarray, t: np.ndarray, h: np.ndarray) -> np.ndarray | None:
        """The change over one step, if Newton's method converges."""
        (d, k, n), rule = y.shape, tableau()
        times = (t + rule.nodes[:, None] * h).ravel()
        unit = self.scale[:, None, None] * np.maximum(abs(y / self.scale[:, None, None]).max(axis=0), 1)
        if k > 1:
            unit[:, 1:] *= abs(y[:, 1:] / unit[:, 1:]).max(axis=0) + 1e-300
        stages, before, inverses = np.zeros((d, k, STAGES, n)), np.inf, self._inverses(y[:, 0], t, h)
        for count in range(_ITERATIONS):
            if inverses is None:
                break
            rates = self.field(times, (y[:, :, None] + stages).reshape(d, k, -1)).reshape(stages.shape)
            defect = rule.left @ (h * rates - rule.inverse @ stages)
            change = (rule.right @ (inverses @ defect.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)).real
            stages += change
            size = float(abs(change / unit[:, :, None]).max(initial=0))
            if size <= _SOLVED or (count and size * size <= _SOLVED * before) or before / 2 < size < _CORRECTION_FLOOR:
                return stages[:, :, -1]
            if not size < (np.inf if count < 2 + (k > 1) else before):
                break
            if count == 1 and size > before / 100:  # J has changed along the step
                inverses = self._inverses(y[:, 0] + stages[:, 0, STAGES // 2], t + rule.nodes[STAGES // 2] * h, h)
            before = size
        return None

    def _inverses(self, x: np.ndarray, t: np.ndarray, h: np.ndarray) -> np.ndarray | None:
        matrices = np.moveaxis(self.jacobian(t, x) * h, -1, 0)
        try:
            return np.linalg.inv(tableau().values[:, None, None, None] * np.eye(len(x)) - matrices)
        except np.linalg.LinAlgError:
            return None
