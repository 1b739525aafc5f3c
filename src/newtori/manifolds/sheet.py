"""A manifold on one rank: its points at any (s, σ), and its orbits beyond the series."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from newtori.equations import State, forms, sampling
from newtori.equations.domain import Domain
from newtori.equations.integrated import IntegratedMap
from newtori.errors import InputError
from newtori.grid import Layout, Team, Transform, series
from newtori.integrators.trajectory import StepControl
from newtori.manifolds import reach
from newtori.manifolds.crossings import Arrivals, Search
from newtori.manifolds.iterates import images, preimages
from newtori.manifolds.series import Series
from newtori.models import Section

CERTAIN = 100.0  # times its error, from which the distance of a start from the torus tells its side
_MISS = 1e-10  # of a preimage's image, in the scales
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
        self.direction, self.usable = self.domain.direction, 1.0  # the share of the domain in which sides can be told
        self.tangent = np.sqrt((values[1].reshape(len(values[1]), -1) ** 2).mean(axis=1))  # the size (d,) of W_1
        speed = state.left_side.speed(state.left_side.exponent(found.growth).real)
        self._displacement = found.error / speed / state.equation.scale.max()  # of the series, in the scales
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

    @property
    def displacement(self) -> np.ndarray:
        """By how much (d,) the series may miss the manifold: its error, added up over the time that an orbit stays."""
        return self._displacement * self.equation.scale

    def loaded(self, state: State) -> Sheet:
        """Itself, with the calibrated equation of this state, so that orbits can be followed. Collective."""
        s = sampling.scattered(state, sampling.SAMPLE)[1]
        edges = np.hstack([self(s, side * self.series.radius) for side in (1, -1)])
        before, state = state, reach.with_scales_at(state, edges, np.tile(s[self._internal_angles :], 2))
        self.equation = state.equation
        self._displacement *= before.equation.scale.max() / state.equation.scale.max()
        with state.layout.team.agreement():
            self.flow = forms.in_time(state.equation, self(s, 0.0), self.domain.forced(s), self.domain.period)
            (self.flow or self.equation).load()
            if self.domain.share_beyond(np.inf) < 1:
                self.usable = self.domain.share_beyond(CERTAIN * self._least_distance(s))
        return self

    def in_units(self, scale: np.ndarray) -> Sheet:
        """A copy whose steps and iterations measure their errors against this scale (d,)."""
        other = copy.copy(self)
        other.equation, other.flow = (each and each.recalibrated(scale=scale) for each in (self.equation, self.flow))  # type: ignore[assignment]
        return other

    def followed(self, s: np.ndarray, sigma: np.ndarray, times: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """The points (k, d, n) of the orbits from W(s, σ), at rising `times` (k,) or (k, n). NaN once they are lost."""
        x = self(s, sigma)
        if self.flow:
            return self.flow.evolved(x, self.domain.forced(s), self.direction * times, self._control(accuracy))
        iterates, theta, forcing = [x], s[self._internal_angles :], self.equation.forcing[:, None]
        for count in range(1, int(times.max(initial=0)) + 1):
            if self.direction > 0:
                x = images(self.equation, x, theta + (count - 1) * forcing)
            else:
                torus = self(s - count * self._shift[:, None], 0.0)
                # A strong contraction takes the torus itself close to the start, which is no preimage for that.
                distance = abs(sigma) * (self.tangent / self.equation.scale).max() if count == 1 else np.inf
                guesses, allowed = (torus if count == 1 else x, torus), np.minimum(_MISS, distance / 10)
                with np.errstate(all="ignore"):
                    x = preimages(self.equation, x, theta - count * forcing, guesses, allowed)
            iterates.append(x)
        return np.array(iterates)[times.T.astype(int), :, np.arange(len(sigma))[:, None]].transpose(1, 2, 0)

    def path(self, s: np.ndarray, sigma: np.ndarray, times: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """As `followed`, for times that start with 0."""
        start = self(s, sigma)[None]
        return np.concatenate([start, self.followed(s, sigma, times[1:], accuracy)]) if len(times) > 1 else start

    def crossings(self, s: np.ndarray, sigma: np.ndarray, section: Section, longest: float) -> Arrivals:
        """Where the orbits of a flow from W(s, σ) first cross the section, within this time."""
        assert self.flow
        starts = self(s, sigma), self.domain.forced(s)
        return Search(self.flow, section, *starts, self.direction, self._control(_ACCURACY)).arrivals(longest)

    def _control(self, accuracy: float) -> StepControl:
        if self.direction < 0 and self.flow and self.flow.is_stiff:
            raise InputError("a stiff field cannot be followed backward, so its stable manifold ends with its series")
        return StepControl(accuracy, self.domain.period, self.domain.longest_step)

    def _least_distance(self, s: np.ndarray) -> float:
        """The σ that the errors of a map's torus amount to, by its points at these angles, with those of an iterate."""
        x, scale = self(s, 0.0), self.equation.scale[:, None]
        image = images(self.equation, x, s[self._internal_angles :])
        defect = np.nan_to_num(abs(self.equation.difference(image, self(s + self._shift[:, None], 0.0))))
        errors = defect / abs(1 - abs(self.series.growth)) + np.finfo(float).eps * abs(x)
        errors += _ACCURACY * (scale + abs(x)) if self.flow else 0
        return float((errors / scale).max() / (self.tangent[:, None] / scale).max())


@dataclass(frozen=True, eq=False)
class Orbits:
    """Of a manifold, away from the series: `points` (d, *shape, samples) at the `times` (*shape, samples).

    The first axis of the shape is the side, σ > 0 and then σ < 0. A map's times count iterates, and those of a stable
    manifold are negative. `s` and `sigma` are where each orbit starts, at the time 0, and `arrived` says which
    reach the section. An orbit is NaN from where it blows up, leaves the model's domain, or has no preimage that
    Newton's method finds.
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
    shares = indices[1:] / shape[:, None]
    shares[-1] = 1 - sheet.usable + sheet.usable * shares[-1]
    return 2 * np.pi * shares, 1.0 - 2 * indices[0], (2, *shape)


def grown(sheet: Sheet, time: float, section: Section | None, count: int, samples: int) -> Orbits:
    """About `count` orbits a side, for this time or up to the section. A flow's have `samples` points each."""
    angles, sides, shape = fan(sheet, count)
    s, sigma = sheet.domain.starts(angles, sides)
    ends, arrived = np.full(len(sides), time), np.zeros(len(sides), bool)
    if section:
        arrived, arrival_times, arrival_points = sheet.crossings(s, sigma, section, time)
        ends[arrived] = arrival_times[arrived]
    if sheet.flow:
        times = np.outer(np.linspace(0, 1, samples), ends)
    else:
        times = np.outer(np.arange(int(time) + 1), np.ones(len(sides)))
    points = sheet.path(s, sigma, times)
    if section:
        points[-1][:, arrived] = arrival_points[:, arrived]
    points = np.moveaxis(points, 0, -1).reshape(sheet.model.dimension, *shape, -1)
    times = sheet.direction * times.T.reshape(*shape, -1)
    return Orbits(points, times, s.reshape(-1, *shape), sigma.reshape(shape), arrived.reshape(shape))
