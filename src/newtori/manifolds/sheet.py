"""A manifold on one rank: its points at any (s, σ), and its orbits beyond the series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from newtori.equations import forms, sampling
from newtori.equations.domain import Domain
from newtori.equations.equation import Equation
from newtori.equations.integrated import IntegratedMap
from newtori.equations.state import State
from newtori.errors import InputError, Undefined
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.grid.team import Team
from newtori.grid.transform import Transform
from newtori.manifolds.series import Series
from newtori.models.section import Section

_LOOKS = 24  # for the section, in each turn of the torus


class Sheet:
    """From the `values` (order + 1, d, *grid) of a series on a torus. A map's iterate takes the mean `time`."""

    def __init__(self, state: State, found: Series, values: np.ndarray, time: float) -> None:
        self.equation, self.model, self.series, self.shift = state.equation, state.model, found, state.shift
        self.own, self._slope = state.internal_angles, state.slope
        self.domain = Domain(state, found.growth, found.radius, time)
        self.flow: IntegratedMap | None = None  # the integrator of a flow, once the sheet is `loaded`
        self.is_unstable = bool(state.left_side.exponent(found.growth).real > 0)
        grid = Layout(Team(None), values.shape[2:])
        values = values.reshape(*values.shape[:2], -1).copy()
        grid.add_linear(values[0], -self._slope)
        values = values.reshape(*values.shape[:2], *grid.shape)
        signs = (-1.0) ** np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
        for axis in np.flatnonzero(found.one_sided):
            values = np.concatenate([values, signs * values], axis=2 + axis)
        self._layout, self._shape = Layout(Team(None), values.shape[2:]), values.shape[:2]
        self._modes = np.concatenate(
            [Transform(self._layout, len(row)).to_modes(row.reshape(len(row), -1)) for row in values]
        )

    def __call__(self, s: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """At the angles (m, n) and distances (n,)."""
        terms = series.evaluate(self._layout, self._modes, s / (1 + self.series.one_sided[:, None])).reshape(
            *self._shape, -1
        )
        return np.polynomial.polynomial.polyval(sigma, terms, tensor=False) + self._slope @ s

    def loaded(self, state: State) -> Sheet:
        """Itself, with the calibrated equation of this state, so that orbits can be followed. Collective."""
        self.equation, x = state.equation, sampling.sample(state)[0]
        with state.layout.team.agreement():
            self.flow = forms.in_time(state.equation, x)
            (self.flow or self.equation).load()
        return self

    def advanced(self, s: np.ndarray, sigma: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A map's points (len(steps), d, n) after these rising numbers of iterates. NaN once they are lost."""
        x, result, theta = self(s, sigma), [], s[self.own :]
        for count in range(int(steps.max()) + 1):
            result += [x] * int((steps == count).sum())
            if self.is_unstable:
                x, theta = images(self.equation, x, theta), theta + self.equation.forcing[:, None]
            else:
                theta, s = theta - self.equation.forcing[:, None], s - self.shift[:, None]
                x = _preimages(self.equation, x, theta, self(s, 0 * sigma) if not count else x)
        return np.array(result)

    def followed(self, s: np.ndarray, sigma: np.ndarray, times: np.ndarray, accuracy: float) -> np.ndarray:
        """A flow's points (len(times), d, n) after these positive times, or on a stable manifold before them."""
        assert self.flow
        if not self.is_unstable and self.flow.is_stiff:
            raise InputError("a stiff field cannot be followed backward, so its stable manifold ends with its series")
        return self.flow.evolved(self(s, sigma), self.domain.forced(s), times if self.is_unstable else -times, accuracy)

    def crossings(
        self, s: np.ndarray, sigma: np.ndarray, section: Section, longest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time that each orbit takes to the section, or `longest` if it does not get there; and which do."""
        assert self.flow
        times = np.linspace(0, longest, 2 + int(_LOOKS * longest / self.domain.period))
        sign = section.sign * (1 if self.is_unstable else -1)

        def heights(points: np.ndarray) -> np.ndarray:
            return sign * (points[..., section.coordinate, :] - section.value)

        seen = np.vstack([heights(self(s, sigma))[None], heights(self.followed(s, sigma, times[1:], 1e-11))])
        is_crossed = (seen[:-1] < 0) & (seen[1:] >= 0)
        found, at = is_crossed.any(axis=0), is_crossed.argmax(axis=0)
        s, sigma, low, high = s[:, found], sigma[found], times[at[found]], times[at[found] + 1]
        middle, direction = (low + high) / 2, 1 if self.is_unstable else -1
        for _ in range(40 * found.any()):  # Newton's method, kept within its bracket
            x = self.followed(s, sigma, middle[None], 1e-11)[0]
            speed = section.sign * self.flow.field(direction * middle, x, self.domain.forced(s))[section.coordinate]
            if not (abs(value := heights(x)) > 1e-10 * self.equation.scale[section.coordinate]).any():
                break
            low, high = np.where(value < 0, middle, low), np.where(value < 0, high, middle)
            middle = np.where((low <= (step := middle - value / speed)) & (step <= high), step, (low + high) / 2)
        result = np.full(len(found), float(longest))
        result[found] = middle
        return result, found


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
    """The angles and sides of about `count` orbits on each side, and their shape."""
    # One iterate's range of σ runs all along the orbit of a flow, which is longer than the way round its section.
    longer = 4 if sheet.flow and sheet.domain.freedoms > 1 else 1
    sides = [max(2, round((count / longer) ** (1 / sheet.domain.freedoms)))] * sheet.domain.freedoms
    sides[-1] = 1 if sheet.domain.is_one_orbit else sides[-1] * longer
    indices = np.indices((2, *sides)).reshape(len(sides) + 1, -1)
    return 2 * np.pi * indices[1:] / np.array(sides)[:, None], 1.0 - 2 * indices[0], (2, *sides)


def grown(sheet: Sheet, time: float, section: Section | None, count: int, samples: int) -> Orbits:
    angles, side, shape = fan(sheet, count)
    (s, sigma), arrived = sheet.domain.starts(angles, side), np.zeros(len(side), bool)
    if not sheet.flow:
        times = np.outer(steps := np.arange(int(time) + 1), np.ones(len(side)))
        points = sheet.advanced(s, sigma, steps)
    else:
        ends, arrived = sheet.crossings(s, sigma, section, time) if section else (np.full(len(side), time), arrived)
        times = np.outer(np.linspace(0, 1, samples), ends)
        points = np.concatenate([sheet(s, sigma)[None], sheet.followed(s, sigma, times[1:], 1e-11)])
    times = times.T.reshape(*shape, -1) * (1 if sheet.is_unstable else -1)
    return Orbits(
        np.moveaxis(points, 0, -1).reshape(len(points[0]), *times.shape),
        times,
        s.reshape(-1, *shape),
        sigma.reshape(shape),
        arrived.reshape(shape),
    )


def images(equation: Equation, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """NaN where the map is undefined. One such point fails a whole call, so it is found by halving."""
    result, is_live = np.full(x.shape, np.nan), (abs(x) < 1e30).all(axis=0)
    try:
        with np.errstate(all="ignore"):
            result[:, is_live] = equation.image(x[:, is_live], theta[:, is_live])[0]
    except Undefined:
        for half in np.array_split(np.flatnonzero(is_live), 2) if is_live.sum() > 1 else ():
            result[:, half] = images(equation, x[:, half], theta[:, half])
    return result


def _preimages(equation: Equation, y: np.ndarray, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By Newton's method from x. NaN where that finds none."""
    if equation.is_large:
        raise InputError("a large map cannot be inverted, so its stable manifold ends with its series")
    x, scale = x.copy(), equation.scale[:, None]
    for _ in range(30):
        misses = equation.model.difference(images(equation, x, theta), y) / scale
        if not (is_open := abs(misses).max(axis=0) > 1e-14 * np.maximum(abs(y / scale).max(axis=0), 1)).any():
            break
        matrices = np.moveaxis(equation.linearize(x[:, is_open], theta[:, is_open]).assembled(), -1, 0)
        steps = (np.linalg.pinv(matrices) @ misses[:, is_open].T[..., None])[..., 0].T
        x[:, is_open] -= (
            scale
            * steps
            / np.maximum(abs(steps).max(axis=0) / np.maximum(abs(y / scale)[:, is_open].max(axis=0), 1), 1)
        )
    return np.where(abs(misses).max(axis=0) < 1e-10 * np.maximum(abs(y / scale).max(axis=0), 1), x, np.nan)
