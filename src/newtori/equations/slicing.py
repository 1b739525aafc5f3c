"""The torus of a flow's map, cut out of its whole torus. Everything here is collective."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations.angles import in_new_angles
from newtori.equations.covering import Covering
from newtori.equations.decay import Decay
from newtori.equations.equation import Equation
from newtori.equations.forms import map_equation, with_scales
from newtori.equations.points import gridded
from newtori.equations.quantities import AMPLITUDE, ENERGY, Constraint
from newtori.equations.resonance import lattice
from newtori.equations.state import State
from newtori.errors import NoTorus
from newtori.grid import modulated, series
from newtori.grid.layout import Layout, ladder

_TURNS, _SAMPLES = 200, 64  # of the fastest angle over which crossings are counted, and samples in each
_MOST_POINTS = 2**14  # of a return map's torus


def sliced(whole: State, tolerance: float, wanted: np.ndarray | None = None) -> tuple[State, np.ndarray | None]:
    """The map's torus and its return times. It is oriented so that its shift is nearest any one `wanted`."""
    if whole.model.section:
        state, times = _by_section(whole, tolerance)
    else:
        state, times = _at_time_zero(whole), None
    n, layout = state.internal_angles, state.layout
    signs = np.ones(layout.axes, int)
    for axis, shift in enumerate(state.shift[:n]):
        usual = next((turns for turns in state.winding[:, axis] if turns), np.pi - shift)
        nearer = usual if wanted is None else abs(wrap(wanted[axis] + shift)) - abs(wrap(wanted[axis] - shift))
        signs[axis] = -1 if nearer < 0 else 1
    shift = signs * state.shift % (2 * np.pi)
    shift[:n] = shift[:n] if wanted is None else wanted[:n] + wrap(shift[:n] - wanted[:n])
    shift[n:] = state.equation.forcing
    transform = state.transform()
    if times is not None:
        times = transform.to_points(modulated(transform.to_modes(times[None]), layout, layout, np.diag(signs)))[0]
    constraints: dict[Constraint, float] = {
        each: value for each, value in whole.constraints.items() if each in (ENERGY, AMPLITUDE)
    }
    return replace(in_new_angles(state, state.equation, layout, np.diag(signs), shift), constraints=constraints), times


def between(whole: State, cut: State, samples: int) -> np.ndarray:
    """The whole torus over the grid of the one that was `cut` from it, at so many phases: (d, *grid, samples)."""
    shape = cut.layout.shape
    matrix, period, internal = _frame(whole)
    signs = np.where(abs(wrap(internal - cut.shift[: len(internal)])) < 1e-9, 1, -1)
    phases = np.arange(samples) / samples
    s = _angles(shape)[..., None] - cut.shift[: len(shape), None, None] * phases
    angles = (np.tensordot(matrix * signs, s, 1) + whole.shift[:, None, None] * period * phases).reshape(
        len(matrix), -1
    )
    points = series.evaluate(whole.layout, whole.coefficients, angles) + whole.slope @ angles
    return points.reshape(-1, *shape, samples)


def _frame(whole: State) -> tuple[np.ndarray, float, np.ndarray]:
    """Orbits come back as often as some angle k·θ makes a turn. This gives the matrix from the map's angles to where
    that is 0, the mean time of a return, and the shift."""
    k = _Crossings(whole).angle() if whole.model.section else np.eye(len(whole.shift), dtype=int)[whole.internal_angles]
    base, period = int(np.flatnonzero(abs(k) == 1)[-1]), 2 * np.pi / (k @ whole.shift)
    matrix = np.delete(np.eye(len(k), dtype=int), base, axis=1)
    matrix[base] = -k[base] * np.delete(k, base)
    return matrix, period, np.delete(whole.shift, base) * period


def _angles(shape: Sequence[int]) -> np.ndarray:
    return 2 * np.pi * np.indices(shape).reshape(len(shape), math.prod(shape)) / np.reshape(shape, (-1, 1))


def _map_of(whole: State, power: int, covering: Covering) -> Equation:
    equation = map_equation(replace(whole.model, power=power), covering)
    return equation if equation.is_trusted else with_scales(equation, whole.calibration)


def _on_grid(whole: State, equation: Equation, points: np.ndarray, shift: np.ndarray) -> State:

    state = gridded(whole.layout.team.spreading(equation.is_large), equation, points)
    return replace(state, shift=np.append(shift[: state.internal_angles] % (2 * np.pi), equation.forcing))


def _at_time_zero(whole: State) -> State:
    n, layout, turns = whole.internal_angles, whole.layout, whole.equation.covering.turns
    equation = _map_of(
        whole, turns[0] if turns else 1, Covering(turns[1:]) if max(turns[1:], default=1) > 1 else Covering()
    )
    matrix, _, shift = _frame(whole)
    if equation.covering:  # whole turns of the forcing count too
        laps = np.rint((shift[n:] - equation.forcing) * equation.covering.turns / (2 * np.pi)).astype(int)
        equation = _map_of(whole, turns[0], Covering(turns[1:], tuple(laps.tolist())))
    small = Layout(layout.team.spreading(equation.is_large), np.delete(layout.shape, n).tolist())
    return in_new_angles(
        replace(whole, neutral=None), equation, small, matrix, np.append(shift[:n] % (2 * np.pi), equation.forcing)
    )


def _by_section(whole: State, tolerance: float) -> tuple[State, np.ndarray]:
    layout, rates, crossings = whole.layout, whole.shift, _Crossings(whole)
    (matrix, period, shift), equation = _frame(whole), _map_of(whole, 1, Covering())
    shape = (abs(matrix) * np.array(layout.shape)[:, None]).max(axis=0).tolist()
    while True:
        s = _angles(shape)
        delay = crossings.first(matrix @ s, period).reshape(shape)
        for axis in reversed(range(delay.ndim)):
            delay = np.unwrap(delay, period=period, axis=axis)
        delay = crossings.polished(matrix @ s, delay.ravel())
        angles = matrix @ s + np.outer(rates, delay)
        points = series.evaluate(layout, whole.coefficients, angles) + whole.slope @ angles
        state = _on_grid(whole, equation, points.reshape(-1, *shape), shift)
        if not shape or Decay(state).tail <= tolerance / 10 or np.prod(shape) > _MOST_POINTS:
            break
        shape = [ladder(1.4 * n) for n in shape]
    transform, delays = state.transform(), state.layout.mine(delay.reshape(1, *shape))
    return state, period + transform.to_points(transform.to_modes(delays), transform.phases(state.shift) - 1)[0]


class _Crossings:
    """Where the orbits on a whole torus cross the section."""

    def __init__(self, whole: State) -> None:
        section, equation = whole.model.section, whole.equation
        assert section
        self._whole, self._section, self._row = whole, section, slice(section.coordinate, section.coordinate + 1)
        self._turn = dict(zip(equation.model.angles, equation.model.turns[:, 0], strict=True)).get(section.coordinate)

    def angle(self) -> np.ndarray:
        """The integer vector k for which k·θ makes one turn between two crossings."""
        rates = self._whole.shift
        times = 2 * np.pi / abs(rates).max() * np.arange(_TURNS * _SAMPLES) / _SAMPLES
        found = times[self._crossed(self._height(np.outer(rates, times))).nonzero()]
        options = np.vstack([half := lattice(len(rates), 3), -half])
        options = options[(abs(options) == 1).any(axis=1)]
        misses = abs(options @ rates * np.ptp(found) / (2 * np.pi) - len(found) + 1) if len(found) > 8 else np.ones(1)
        if misses.min() >= 0.9:
            raise self._missed()
        return options[misses.argmin()]

    def first(self, angles: np.ndarray, period: float) -> np.ndarray:
        """Roughly, the time from each of these angles (m, n) to the section."""
        times = period * np.arange(-1, 2 * _SAMPLES) / _SAMPLES
        heights = self._height((angles[..., None] + self._whole.shift[:, None, None] * times).reshape(len(angles), -1))
        is_crossed = self._crossed(heights.reshape(-1, len(times)))
        if not is_crossed.any(axis=1).all():
            raise self._missed()
        return times[is_crossed.argmax(axis=1)] + period / _SAMPLES / 2

    def polished(self, angles: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Those times to full accuracy, by Newton's method."""
        whole, rates = self._whole, self._whole.shift
        speed = sum(rate * whole.tangent(axis)[self._row] for axis, rate in enumerate(rates))
        speed = speed * whole.equation.scale[self._row] * self._section.sign
        for _ in range(12):
            at = angles + np.outer(rates, times)
            slope = series.evaluate(whole.layout, speed, at)[0]
            times = times - (change := self._height(at) / slope)
            if slope.min() > 0 and abs(change * rates.max()).max() < 1e-9:
                return times
        raise self._missed()

    def _height(self, angles: np.ndarray) -> np.ndarray:
        whole = self._whole
        values = series.evaluate(whole.layout, whole.coefficients[self._row], angles) + whole.slope[self._row] @ angles
        height = self._section.sign * (values[0] - self._section.value)
        return wrap(height, self._turn) if self._turn else height

    def _crossed(self, heights: np.ndarray) -> np.ndarray:
        low, high = heights[..., :-1], heights[..., 1:]
        return (low < 0) & (high >= 0) & (high - low < (self._turn or np.inf) / 2)

    def _missed(self) -> NoTorus:
        detail = "the whole torus was found, but the section does not cut it squarely, once a turn"
        return NoTorus("undefined", f"{detail}; move the section, or set torus.whole = true")
