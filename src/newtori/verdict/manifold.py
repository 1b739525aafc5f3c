"""How far the series of a manifold holds, away from the points and the steps that made it. Collective."""

import math
from dataclasses import replace

import numpy as np

from newtori import arrays
from newtori.equations import State
from newtori.errors import Undefined
from newtori.grid import share_out
from newtori.verdict.accuracy import OFFSETS

SPARE = 0.6  # share of the tolerance that the samples may reach, since the largest error lies between them
ABOVE_SAMPLES = 1.25  # times their largest error, which is stated as the bound
_SHARES = (1.0, -1.0, 0.7, -0.7, 0.35, -0.35, 0.0)  # of the radius, at which the error is taken
_SEARCHES = 24


def power_series(terms: list[np.ndarray], sigmas: np.ndarray) -> np.ndarray:
    """Σ terms[k − 1] σ^k from k = 1, for each σ: (len(sigmas), *shape). Not collective."""
    total = np.zeros((len(sigmas), *terms[0].shape), np.result_type(sigmas, terms[0]))
    for term in terms[::-1]:
        total += term
        total *= sigmas.reshape(-1, *[1] * term.ndim)
    return total


def stacked_images(state: State, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """f in one call at several copies x (count, d, points) of this rank's points, which share the forced angles θ.

    x may be complex. Raises Undefined where f is not finite, or does not take complex numbers.
    """

    def work(x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray]:
        count, d, points = x.shape
        flat = np.ascontiguousarray(x.swapaxes(0, 1)).reshape(d, -1), np.tile(theta, count)
        values = state.equation.analytic_extension(*flat) if np.iscomplexobj(x) else state.equation.image(*flat)[0]
        if values is None:
            raise Undefined(f"{state.model.label} does not take complex numbers")
        return (values.reshape(d, count, points),)

    with np.errstate(all="ignore"):
        return share_out(state.layout, work, x, theta)[0].swapaxes(0, 1)


class InvarianceError:
    """That of W(s, σ) = W_0 + Σ W_k σ^k, where σ grows as exp(exponent · t), for each coordinate in the user's units.

    W_0 is the `state`, and `terms` are the Fourier coefficients of W_1, W_2, …. Methods cut the series at an `order`.
    """

    def __init__(self, state: State, terms: list[np.ndarray], exponent: complex) -> None:
        self.state, self.terms = replace(state, equation=state.equation.tightened()), terms
        self._transform = state.transform()
        self._left_sides = [
            term * state.left_side.growing_symbol(self._transform, state.shift, k * exponent)
            for k, term in enumerate(terms, 1)
        ]
        self._gain = max(abs(state.left_side.gain(exponent)), 1)  # a map's image of σ must be within the radius too

    def radius(self, bounds: np.ndarray, guess: float, order: int) -> tuple[float, float]:
        """The largest radius, to a few percent, at which the errors are within the `bounds` (d,), or else 0; and the
        largest error there."""
        low, high, radius = 0.0, math.inf, guess
        for _ in range(_SEARCHES):
            excess = (self.at_edge(radius, order) / bounds).max() / SPARE
            low, high = (radius, high) if excess <= 1 else (low, radius)
            if high < 1.04 * low or 0.7 < excess <= 1 or low > 1e3 * guess:
                break
            # The error of truncation goes as σ^(order + 1). Where that law leads out of the bracket, bisect.
            radius *= float(np.clip((0.85 / max(excess, 1e-300)) ** (1 / (order + 1)), 0.1, 3))
            if low and not 1.02 * low < radius < high / 1.3:
                radius = math.sqrt(low * high) if high < math.inf else 2 * low
            elif not low and high < guess / 1.5:
                radius = min(radius, high / 2)
        for _ in range(_SEARCHES if low else 0):
            errors = ABOVE_SAMPLES * self._largest(low * np.array(_SHARES), order, len(OFFSETS))
            if (errors <= bounds).all():
                return low, float(errors.max())
            low *= 0.8
        return 0.0, ABOVE_SAMPLES * float(self._largest(np.zeros(1), order, len(OFFSETS)).max())

    def at_edge(self, radius: float, order: int) -> np.ndarray:
        """A quick estimate (d,), from σ = ±radius on one shifted grid."""
        return self._largest(np.array([radius, -radius]), order, grids=1)

    def _largest(self, sigmas: np.ndarray, order: int, grids: int) -> np.ndarray:
        """The largest errors (d,) at these σ, on so many shifted grids. They are infinite if f is undefined."""
        state, layout, transform = self.state, self.state.layout, self._transform
        result = np.zeros(state.model.dimension)
        for cells in OFFSETS[:grids]:
            offset = 2 * np.pi * np.resize(cells, layout.axes) / layout.shape
            for batch in np.split(sigmas / self._gain, 1 if state.equation.is_expensive else len(sigmas)):
                modes = state.coefficients + power_series(self.terms[:order], batch)
                x = np.array([replace(state, coefficients=each).points(transform, offset) for each in modes])
                try:
                    images = stacked_images(state, x, state.forced_angles(offset))
                except Undefined:
                    return result + np.inf
                for image, left_side in zip(images, power_series(self._left_sides[:order], batch), strict=True):
                    image = image - transform.to_points(left_side, transform.phases(offset))
                    errors = state.left_side.defect(state, transform, offset, image)
                    result = np.maximum(result, layout.team.max(arrays.largest(errors)))
        return result
