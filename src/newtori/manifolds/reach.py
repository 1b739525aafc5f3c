"""How far a bundle leads before f is nonlinear, and a calibration that suits points so far out. All is collective.

A solve measures scales and chooses steps in time on the torus alone. A torus at the origin has no size, and an orbit
that stands still needs no steps, so neither need suit its manifolds.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtori.arrays import largest
from newtori.equations import State, sampling
from newtori.equations.residual import units
from newtori.errors import Undefined
from newtori.grid import gather
from newtori.models.function import NotFinite
from newtori.verdict.manifold import stacked_images

NONLINEAR = 0.03  # size of the nonlinear terms over the linear one, at which the search for the reach ends
LINEAR_REACH = 10.0  # in the scales: the reach where f shows no nonlinearity at all
NO_SIZE = 1e-6  # of a torus, over its scales or its manifolds' reach, below which it cannot set their scales
RESCALING = 16.0  # the change of a scale that is worth finding the bundles again
ROOM = 1e10  # times the torus's own error, below which no scale is lowered
_FIRST, _LEAST, _MOST = 1e-7, 1e-40, 1e16  # distances, in the scales, where the search starts and ends
_SEARCH_VALUES = 2**11  # numbers in one call of a cheap f, up to which the search takes samples between its steps
_USED = 0.1  # share of the reach to which a series is used, roughly
_POINTS = 8  # of the torus, from which the bundles are followed


class Ray(NamedTuple):
    """A torus on the grid of a bundle, with W_1 and J W_1 at this rank's points: (d, points), in the user's units."""

    state: State
    first: np.ndarray
    slope: np.ndarray


def scaled_size(state: State, values: np.ndarray) -> float:
    """The largest modulus of values (d, points), in the scales."""
    return float(state.layout.team.max(abs(state.scaled(values)).max(initial=0)))


class Changes:
    """f(x + v) − f(x) at this rank's points x of the torus, with angles compared on the circle."""

    def __init__(self, state: State) -> None:
        self.state, self.x, self._theta = state, state.points(state.transform()), state.forced_angles()
        self._centre = stacked_images(state, self.x[None], self._theta)

    def __call__(self, displacements: np.ndarray) -> np.ndarray:
        """For displacements v (count, d, points), which may be complex. Raises Undefined."""
        changes = (stacked_images(self.state, self.x + displacements, self._theta) - self._centre).swapaxes(0, 1)
        real = self.state.equation.difference(changes.real, 0 * changes.real)
        return (real + (changes - changes.real)).swapaxes(0, 1)

    def reach(self, first: np.ndarray, slope: np.ndarray) -> float | None:
        """The σ at which f(x + σ first) is about as much nonlinear as linear, or None if it stays linear.

        `slope` is J times `first`. Both are (d, points), in the user's units.
        """
        state, length = self.state, scaled_size(self.state, first)
        size = scaled_size(state, slope) + length * state.calibration.frequency_scale

        copies = (
            1 if state.equation.is_expensive else min(max(_SEARCH_VALUES // len(first) // state.layout.size, 1), 24)
        )

        def nonlinearity(sigma: float) -> float:
            """The largest between σ/3 and σ."""
            sigmas = sigma / 3 ** (np.arange(copies)[:, None, None] / copies)
            try:
                ahead, behind = np.split(self(np.concatenate([sigmas * first, -sigmas * first])), 2)
            except Undefined:
                return np.inf
            with np.errstate(all="ignore"):
                parts = np.maximum(abs(ahead + behind), abs(ahead - behind - 2 * sigmas * slope)) / sigmas
                return scaled_size(state, parts.max(axis=0)) / (2 * size)

        sigma, most = _FIRST / length, _MOST / length / min(state.equation.scale.max(), 1)
        while not nonlinearity(sigma) <= NONLINEAR:
            sigma /= 30
            if sigma * length < _LEAST:  # what was seen at first is noise
                sigma = _FIRST / length
                break
        while (sigma := 3 * sigma) < most:
            if (share := nonlinearity(sigma)) > NONLINEAR:
                return sigma / 3 if share == np.inf else sigma / min(share, 1) ** 0.5
        return None


def with_scales(state: State, rays: Sequence[Ray], error: float) -> State:
    """The state itself, unless the torus is too small to set the scales of its manifolds: then with theirs.

    `error` is the torus's own, in the user's units. Wrong scales may have hidden every bundle, so with no `rays` a
    random direction serves.
    """
    if state.equation.is_trusted or not _has_no_size(state, _least_distance(state, rays)):
        return state
    rays = rays or [_random_ray(state)]
    least = np.minimum(ROOM * error / state.calibration.frequency_scale, state.equation.scale)
    given, state = state, _balanced(state)
    for count in range(6):  # the reach is measured in the scales
        # Along a straight manifold f is linear as far as rounding lets it be, so another direction must be tried too.
        distance = _least_distance(state, [*rays, _random_ray(state)])
        if not distance or not (count or _has_no_size(state, distance)):
            return given
        points = _points_out(state, rays, [distance / scaled_size(state, ray.first) for ray in rays])
        before, state = state, _rescaled(state, *points, least)
        if _are_alike(before, state):
            break
    return given if _are_alike(given, state) else sampling.checked(state)


def with_scales_at(state: State, x: np.ndarray, theta: np.ndarray) -> State:
    """The same, from points x (d, n) of a manifold and their forced angles, which are the same on every rank."""
    has_no_size = not state.equation.is_trusted and _has_no_size(state, abs(state.scaled(x)).max())
    return _rescaled(state, x, theta, 0.0) if has_no_size else state


def with_steps(state: State, rays: Sequence[Ray], bounds: np.ndarray) -> State:
    """The state itself, unless its steps in time would miss the `bounds` (d,) on the manifolds: then with more."""
    if not (state.equation.is_expensive and rays):
        return state
    sigmas = [min(_USED * (_reach(state, ray) or np.inf), LINEAR_REACH / scaled_size(state, ray.first)) for ray in rays]
    points, equation, tight = _points_out(state, rays, sigmas), state.equation, state.equation.tightened()
    with state.layout.team.agreement(), contextlib.suppress(Undefined, NotFinite):
        misses = equation.difference(tight.image(*points)[0], tight.tightened().image(*points)[0])
        if (largest(misses) > bounds / 10).any():
            equation = equation.calibrated(*points, float((bounds / units(state)).min()))
    return state if equation is state.equation else replace(state, equation=equation)


def _has_no_size(state: State, distance: float) -> bool:
    """Whether the torus is a mere point, in its scales or beside this distance in them."""
    is_angle = np.isin(np.arange(state.model.dimension), state.model.angles)[:, None]
    return scaled_size(state, np.where(is_angle, 0, state.points(state.transform()))) <= NO_SIZE * max(distance, 1)


def _balanced(state: State) -> State:
    """With scales in the proportions that balance J, so that no coordinate's nonlinear terms hide in its units."""
    from scipy.linalg import matrix_balance

    if state.equation.is_large:
        return state
    mean = state.layout.average(abs(state.linearize(state.points(state.transform())).assembled()))
    with np.errstate(all="ignore"):  # SciPy casts the factors to integers on its way to a permutation
        factors = state.layout.team.broadcast(matrix_balance(mean, permute=False, separate=True)[1][0])
    return replace(state, equation=state.equation.recalibrated(scale=state.equation.scale * factors / factors.max()))


def _rescaled(state: State, x: np.ndarray, theta: np.ndarray, least: np.ndarray | float) -> State:
    equation = state.equation
    with state.layout.team.agreement(), contextlib.suppress(Undefined, NotFinite):
        scale = equation.rescaled(x, theta).scale
        equation = equation.recalibrated(scale=np.maximum(scale, 2 ** np.ceil(np.log2(least + 1e-300))))
    return replace(state, equation=equation)


def _reach(state: State, ray: Ray) -> float | None:
    """That of the ray, under the calibration of this state."""
    equation = replace(ray.state.equation, calibration=state.calibration)
    return Changes(replace(ray.state, equation=equation)).reach(ray.first, ray.slope)


def _least_distance(state: State, rays: Sequence[Ray]) -> float:
    """In the scales, at which f is nonlinear along any of the rays; 0 if it never is."""
    return min((sigma * scaled_size(state, ray.first) for ray in rays if (sigma := _reach(state, ray))), default=0.0)


def _random_ray(state: State) -> Ray:
    x = state.points(state.transform())
    direction = np.random.default_rng(0).uniform(-1, 1, (len(x), 1)) * np.ones(x.shape)
    slope = state.linearize(x).times(direction) * state.calibration.frequency_scale
    return Ray(state, state.scaled(direction, 1), state.scaled(slope, 1))


def _points_out(state: State, rays: Sequence[Ray], sigmas: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """A few points at ±σ along each ray and their forced angles for this state, the same on every rank."""
    points, angles = [], []
    for (torus, first, _), sigma in zip(rays, sigmas, strict=True):
        team, x = torus.layout.team, torus.points(torus.transform())
        some = np.unique(np.linspace(0, torus.layout.size - 1, _POINTS).astype(int))
        theta = torus.equation.covering.angles(gather(team, torus.forced_angles())[:, some])
        points += [gather(team, x + side * sigma * first)[:, some] for side in (1, -1)]
        angles += [theta / np.reshape(state.equation.covering.turns or 1, (-1, 1))] * 2
    return np.hstack(points), np.hstack(angles)


def _are_alike(one: State, other: State) -> bool:
    return bool(abs(np.log(one.equation.scale / other.equation.scale)).max() <= np.log(RESCALING))
