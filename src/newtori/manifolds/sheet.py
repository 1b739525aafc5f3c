"""A manifold on one rank: its points at any (s, σ), and its orbits beyond the series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori.equations import Equation, State, forms, sampling
from newtori.equations.domain import Domain
from newtori.equations.integrated import IntegratedMap
from newtori.errors import InputError, Undefined
from newtori.grid import Layout, Team, Transform, series
from newtori.manifolds.series import Series
from newtori.models import Section

_SAMPLES = 24  # in each turn of the torus, at which an orbit is checked for having crossed a section
_ACCURACY = 1e-11  # error of a step in time


class Sheet:
    """From the `values` (order + 1, d, *grid) of a series on a torus. A map's iterate takes the mean `time`.

    Orbits lead away from the torus: a positive time runs backward on a stable manifold, whose `direction` is −1.
    A map's times count iterates.
    """

    def __init__(self, state: State, found: Series, values: np.ndarray, time: float) -> None:
        self.equation, self.model, self.series = state.equation, state.model, found
        self._shift, self._internal_angles, self._slope = state.shift, state.internal_angles, state.slope
        self.domain = Domain(state, found.growth, found.radius, time)
        self.flow: IntegratedMap | None = None  # the integrator of a flow, once the sheet is `loaded`
        self.direction = 1 if state.left_side.exponent(found.growth).real > 0 else -1
        values = values.copy()
        Layout(Team(None), values.shape[2:]).add_linear(values[0].reshape(self.model.dimension, -1), -self._slope)
        signs = (-1.0) ** np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
        for axis in np.flatnonzero(found.one_sided):  # two turns make it periodic
            values = np.concatenate([values, signs * values], axis=2 + axis)
        self._layout = Layout(Team(None), values.shape[2:])
        transform = Transform(self._layout, self.model.dimension)
        self._modes = np.concatenate([transform.to_modes(term.reshape(len(term), -1)) for term in values])

    def __call__(self, s: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
        """W (d, n) at the angles (m, n) and distances (n,)."""
        terms = series.evaluate(self._layout, self._modes, s / (1 + self.series.one_sided[:, None]))
        terms = terms.reshape(len(self.series.values), self.model.dimension, -1)
        return np.polynomial.polynomial.polyval(sigma, terms, tensor=False) + self._slope @ s

    def loaded(self, state: State) -> Sheet:
        """Itself, with the calibrated equation of this state, so that orbits can be followed. Collective."""
        self.equation, x = state.equation, sampling.sample(state)[0]
        with state.layout.team.agreement():
            self.flow = forms.in_time(state.equation, x)
            (self.flow or self.equation).load()
        return self

    def followed(self, s: np.ndarray, sigma: np.ndarray, times: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """The points (k, d, n) of the orbits from W(s, σ), at rising `times` (k,) or (k, n). NaN once they are lost."""
        x = self(s, sigma)
        if self.flow:
            if self.direction < 0 and self.flow.is_stiff:
                raise InputError(
                    "a stiff field cannot be followed backward, so its stable manifold ends with its series"
                )
            return self.flow.evolved(x, self.domain.forced(s), self.direction * times, accuracy)
        iterates, theta, forcing = [x], s[self._internal_angles :], self.equation.forcing[:, None]
        for count in range(1, int(times.max(initial=0)) + 1):
            if self.direction > 0:
                x = images(self.equation, x, theta + (count - 1) * forcing)
            else:
                guess = self(s - self._shift[:, None], 0.0) if count == 1 else x
                x = _preimages(self.equation, x, theta - count * forcing, guess)
            iterates.append(x)
        return np.array(iterates)[times.T.astype(int), :, np.arange(len(sigma))[:, None]].transpose(1, 2, 0)

    def path(self, s: np.ndarray, sigma: np.ndarray, times: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """As `followed`, for times that start with 0."""
        return np.concatenate([self(s, sigma)[None], self.followed(s, sigma, times[1:], accuracy)])

    def crossings(
        self, s: np.ndarray, sigma: np.ndarray, section: Section, longest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time (n,) that each orbit of a flow takes to the section, or else `longest`; and which get there.

        A section in an angle recurs with the angle's period.
        """
        assert self.flow
        times = np.linspace(0, longest, 2 + int(_SAMPLES * longest / self.domain.period))
        row, sign = section.coordinate, section.sign * self.direction
        heights = sign * (self.path(s, sigma, times)[:, row] - section.value)
        planes = np.zeros_like(heights[:-1])  # the height of the section that lies next above each sample
        if row in self.model.angles:
            turn = 2 * np.pi * self.model.radians[row]
            planes = turn * (np.floor(heights[:-1] / turn) + 1)
        is_crossed = (heights[:-1] < planes) & (planes <= heights[1:])
        arrived, result = is_crossed.any(axis=0), np.full(len(sigma), float(longest))
        s, sigma, first = s[:, arrived], sigma[arrived], is_crossed.argmax(axis=0)[arrived]
        low, high, plane = times[first], times[first + 1], planes[first, arrived]
        time = (low + high) / 2
        for _ in range(40 if arrived.any() else 0):  # Newton's method, kept within its bracket
            x = self.followed(s, sigma, time[None])[0]
            height = sign * (x[row] - section.value) - plane
            if not (abs(height) > 1e-10 * self.equation.scale[row]).any():
                break
            low, high = np.where(height < 0, time, low), np.where(height < 0, high, time)
            time -= height / (section.sign * self.flow.field(self.direction * time, x, self.domain.forced(s))[row])
            time = np.where((low <= time) & (time <= high), time, (low + high) / 2)
        result[arrived] = time
        return result, arrived


@dataclass(frozen=True, eq=False)
class Orbits:
    """Of a manifold, away from the series: `points` (d, *shape, samples) at the `times` (*shape, samples).

    The first axis of the shape is the side, σ > 0 and then σ < 0. A map's times count iterates, and those of a stable
    manifold are negative. `s` and `sigma` are where each orbit starts, and `arrived` says which reach the section.
    """

    points: np.ndarray
    times: np.ndarray
    s: np.ndarray
    sigma: np.ndarray
    arrived: np.ndarray


def fan(sheet: Sheet, count: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """A grid of about `count` orbits a side: their angles (freedoms, n) in the domain, their sides ±1, its shape."""
    # One iterate's range of σ runs all along the orbit of a flow, which is longer than the way round its section.
    longer = 4 if sheet.flow and sheet.domain.freedoms > 1 else 1
    shape = np.full(sheet.domain.freedoms, max(2, round((count / longer) ** (1 / sheet.domain.freedoms))))
    shape[-1] = 1 if sheet.domain.is_one_orbit else shape[-1] * longer
    indices = np.indices((2, *shape)).reshape(len(shape) + 1, -1)
    return 2 * np.pi * indices[1:] / shape[:, None], 1.0 - 2 * indices[0], (2, *shape)


def grown(sheet: Sheet, time: float, section: Section | None, count: int, samples: int) -> Orbits:
    """About `count` orbits a side, for this time or up to the section. A flow's have `samples` points each."""
    angles, sides, shape = fan(sheet, count)
    s, sigma = sheet.domain.starts(angles, sides)
    ends, arrived = np.full(len(sides), time), np.zeros(len(sides), bool)
    if section:
        ends, arrived = sheet.crossings(s, sigma, section, time)
    if sheet.flow:
        times = np.outer(np.linspace(0, 1, samples), ends)
    else:
        times = np.outer(np.arange(int(time) + 1), np.ones(len(sides)))
    points = np.moveaxis(sheet.path(s, sigma, times), 0, -1).reshape(sheet.model.dimension, *shape, -1)
    times = sheet.direction * times.T.reshape(*shape, -1)
    return Orbits(points, times, s.reshape(-1, *shape), sigma.reshape(shape), arrived.reshape(shape))


def images(equation: Equation, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """f(x), with NaN where it is undefined. One such point fails a whole call, so it is found by halving."""
    result, is_live = np.full(x.shape, np.nan), (abs(x) < 1e30).all(axis=0)
    try:
        with np.errstate(all="ignore"):
            result[:, is_live] = equation.image(x[:, is_live], theta[:, is_live])[0]
    except Undefined:
        for half in np.array_split(np.flatnonzero(is_live), 2) if is_live.sum() > 1 else ():
            result[:, half] = images(equation, x[:, half], theta[:, half])
    return result


def _preimages(equation: Equation, y: np.ndarray, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The points (d, n) that f takes to y, by Newton's method from x. NaN where that finds none."""
    if equation.is_large:
        raise InputError("a large map cannot be inverted, so its stable manifold ends with its series")
    x, scale = x.copy(), equation.scale[:, None]
    sizes = np.maximum(abs(y / scale).max(axis=0), 1)
    for _ in range(30):
        misses = equation.model.difference(images(equation, x, theta), y) / scale
        errors = abs(misses).max(axis=0) / sizes
        is_open = errors > 1e-14
        if not is_open.any():
            break
        matrices = equation.linearize(x[:, is_open], theta[:, is_open]).assembled()
        x[:, is_open] -= scale * newton_steps(matrices, misses[:, is_open], sizes[is_open])
    return np.where(errors < 1e-10, x, np.nan)


def newton_steps(matrices: np.ndarray, misses: np.ndarray, longest: Any, cutoff: float = 1e-15) -> np.ndarray:
    """Least-squares solutions (c, n) of n systems (r, c, n) and (r, n), each shortened to at most `longest`.

    Singular values below `cutoff` times the largest count as zero.
    """
    steps = (np.linalg.pinv(np.moveaxis(matrices, -1, 0), cutoff) @ misses.T[..., None])[..., 0].T
    return steps / np.maximum(abs(steps).max(axis=0) / longest, 1)
