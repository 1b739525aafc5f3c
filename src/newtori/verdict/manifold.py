"""How far the series of a manifold holds, away from the points and the steps that made it. Collective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from newtori import arrays
from newtori.equations.state import State
from newtori.errors import Undefined
from newtori.grid.routing import share_out
from newtori.verdict.accuracy import OFFSETS

SPARE = 0.6  # share of the tolerance that the samples may reach, since the largest error lies between them
ABOVE_SAMPLES = 1.25  # times their largest error, which is stated as the bound
_SHARES = (1.0, -1.0, 0.7, -0.7, 0.35, -0.35, 0.0)  # of the radius, at which the error is taken
_SEARCHES = 24


class Errors:
    """Of W(s, σ) = W_0 + Σ W_k σ^k, from the coefficients of the `terms`. σ grows as exp(exponent · t)."""

    def __init__(self, state: State, terms: list[np.ndarray], exponent: complex) -> None:
        self.state, self.terms, self.exponent = replace(state, equation=state.equation.tightened()), terms, exponent
        self._transform = state.transform()
        self._left_sides = [
            term * state.left_side.growing_symbol(self._transform, state.shift, k * exponent)
            for k, term in enumerate(terms, 1)
        ]
        # For a map, σ and its image both stay within the radius.
        self._gain = abs(state.left_side.gain(exponent))

    def radius(self, bounds: np.ndarray, first: float, order: int) -> tuple[float, float]:
        """The largest, to a few percent, at which each coordinate's error is within its bound; and that error."""
        low, high, radius = 0.0, math.inf, first
        for _ in range(_SEARCHES):
            excess = (self.largest(radius, order, _SHARES[:2], 1) / bounds).max() / SPARE
            low, high = (radius, high) if excess <= 1 else (low, radius)
            if high < 1.04 * low or 0.7 < excess <= 1 or low > 1e3 * first:
                break
            guess = radius * float(np.clip((0.85 / max(excess, 1e-300)) ** (1 / (order + 1)), 0.1, 3))
            radius = (
                guess
                if 1.02 * low < guess < high / 1.3 or not low
                else math.sqrt(low * high)
                if high < math.inf
                else 2 * low
            )
            radius = min(radius, high / 2) if not low and high < first / 1.5 else radius
        for _ in range(_SEARCHES if low else 0):
            errors = ABOVE_SAMPLES * self.largest(low, order, _SHARES, len(OFFSETS))
            if (errors <= bounds).all():
                return low, float(errors.max())
            low *= 0.8
        return 0.0, ABOVE_SAMPLES * float(self.largest(0.0, order, (0.0,), len(OFFSETS)).max())

    def largest(self, radius: float, order: int, shares: tuple[float, ...], grids: int) -> np.ndarray:
        """For each coordinate, in the user's units."""
        layout, result = self.state.layout, np.zeros(self.state.model.dimension)
        sigmas = radius / max(self._gain, 1) * np.array(shares)
        together = len(sigmas) if self.state.equation.is_expensive else 1
        for cells in OFFSETS[:grids]:
            offset = 2 * np.pi * np.resize(cells, layout.axes) / layout.shape
            for start in range(0, len(sigmas), together):
                try:
                    result = np.maximum(result, self._errors(sigmas[start : start + together], order, offset))
                except Undefined:
                    return result + np.inf
        return result

    def _errors(self, sigmas: np.ndarray, order: int, offset: np.ndarray) -> np.ndarray:
        state, transform, equation = self.state, self._transform, self.state.equation

        def summed(terms: list[np.ndarray], sigma: float) -> np.ndarray:
            return sum(
                (term * sigma**k for k, term in enumerate(terms[:order], 1)), state.layout.zeros(equation.dimension)
            )

        def work(x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray]:
            images = equation.image(x.reshape(len(x), -1), np.tile(theta, len(sigmas)))[0]
            return (images.reshape(x.shape),)

        x = np.stack(
            [
                replace(state, coefficients=state.coefficients + summed(self.terms, sigma)).points(transform, offset)
                for sigma in sigmas
            ],
            axis=1,
        )
        with np.errstate(all="ignore"):
            images = share_out(state.layout, work, x, state.forced_angles(offset))[0]
        result = np.zeros(equation.dimension)
        for sigma, image in zip(sigmas, images.swapaxes(0, 1), strict=True):
            ahead = transform.to_points(summed(self._left_sides, sigma), transform.phases(offset))
            errors = state.left_side.defect(state, transform, offset, image - ahead)
            result = np.maximum(result, state.layout.team.max(arrays.largest(errors)))
        return result
