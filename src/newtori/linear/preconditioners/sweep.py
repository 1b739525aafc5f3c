"""The fine level where J is far from its mean in most directions, as in a fluid of low viscosity: steps in time.

Along a closed line on the torus, the operator is a linear ODE. That is integrated by the semi-implicit backward
difference formula of order 3 (Ascher, Ruuth and Wetton, SIAM J. Numer. Anal. 32, 1995), with a stiff part of J
implicit. The line is cut into stretches, which start from zero side by side. Then each carries its end a little way
into the next. Only the directions that decay slowly are left with jumps, and GMRES removes those.
"""

import math
from collections.abc import Callable

import numpy as np

from newtori import interruption
from newtori.equations import Linearization, Operator, State, sampling
from newtori.equations.linearization import Shifted
from newtori.equations.orbit_rules import closed_line
from newtori.grid import memory
from newtori.grid.cycle import Cycle, NoCycle
from newtori.grid.layout import fast_length
from newtori.linear.preconditioners.base import TooLarge, Unsuitable
from newtori.linear.resolvent import Solve

MOST_WORK = 60.0  # applications of the operator that one sweep may cost
_LEADING, _PAST, _EXTRAPOLATED = 11 / 6, (3, -3 / 2, 1 / 3), (3, -3, 1)  # the formula's weights, latest step first
_STABLE = 0.25  # spectral radius of the explicit part after the implicit solve; 0.34 is the limit for pure advection
_CARRIED_ON = 0.25  # share of a stretch into which the end of the one before is carried
_BATCH = 2**14  # numbers in one step of a rank's stretches together, below which Python's overhead would dominate
_TRANSFORMED = 2**20  # numbers that go to or from the line at once
_BYTES = 28  # for each state at each point of the line: the torus, the field there, and the solution

Implicit = Callable[[float], Solve]  # for a real z, (zM − L)⁻¹ on real columns, where L is any stiff part of J
History = list[np.ndarray]  # of the last three steps, the latest first: M ξ and the explicit term, (2, d, stretches)


class Sweep:
    """For the operator of a flow, with steps that are this `share` of the longest stable ones. Collective.

    Raises Unsuitable if those are too short to be of use. `work` is its cost in applications of the operator.
    """

    cost = 0.0

    def __init__(self, operator: Operator, implicit: Implicit, share: float = 1.0) -> None:
        assert operator.state
        state, layout, self._left_side = operator.state, operator.layout, operator.left_side
        self._parts = operator.jacobian.parts if isinstance(operator.jacobian, Shifted) else 1
        try:
            p, fundamental = closed_line(layout, operator.shift)
        except NoCycle:
            raise Unsuitable("the frequencies are too near a resonance") from None
        team, duration = layout.team, 2 * np.pi / fundamental * self._left_side.frequency_scale
        stretches = int(np.clip(team.size * math.ceil(_BATCH / operator.dimension), 1, max(abs(p).max() // 4, 1)))
        fewest, most = float(2 * np.dot(abs(p), layout.modes) + 1), MOST_WORK * layout.size / (1 + _CARRIED_ON)
        count = _stable_count(state, implicit, duration, fewest, most) / share
        self._steps = fast_length(math.ceil(max(count, fewest) / stretches))
        if lack := memory.shortage(team, _BYTES * operator.dimension * stretches * self._steps):
            raise TooLarge(lack)
        self._cycle = cycle = Cycle(layout, p, stretches * self._steps, stride=stretches)
        self._step, self._width = duration / cycle.length, cycle.points // self._steps
        self.work = (1 + _CARRIED_ON) * cycle.length / layout.size
        with team.agreement():
            self._solve = implicit(_LEADING / self._step)
        self._jacobian = operator.jacobian.around(self._along_line(state))
        # Where J is negligible, this turns the formula's own derivative into the exact one.
        back, angles = cycle.phases(-1.0), np.angle(cycle.phases(1.0))
        difference = _LEADING - sum(weight * back ** (lag + 1) for lag, weight in enumerate(_PAST))
        self._exact = np.divide(difference, 1j * angles, out=np.ones_like(back), where=angles != 0)

    def __str__(self) -> str:
        return f"a sweep of {self._cycle.length} steps"

    def add_solution(self, series: np.ndarray, result: np.ndarray) -> None:
        """result += about the inverse of the operator, without its border, times the series."""
        cycle, d, width = self._cycle, len(series), self._width
        values = np.empty((self._steps, d, width), np.float32)
        size = cycle.layout.norm(series) or 1.0
        for rows in self._some_rows(d):
            values[:, rows] = self._by_steps(cycle.to_cycle(series[rows] * (self._exact / size)))
        ends = np.array(self._advanced([np.zeros((2, d, width))] * 3, values, is_forced=True))
        self._advanced(list(cycle.from_previous_row(ends)), values[: math.ceil(_CARRIED_ON * self._steps)])
        for rows in self._some_rows(d):
            some = values[:, rows]
            result[rows] += size * cycle.to_modes(some.transpose(2, 0, 1).reshape(cycle.points, some.shape[1]))

    def _advanced(self, history: History, values: np.ndarray, is_forced: bool = False) -> History:
        """Takes a step for each of the `values`. If they `is_forced`, they are the right-hand side and are replaced
        with the solution; otherwise that is added to them."""
        width, z = self._width, _LEADING / self._step
        weights = np.transpose([np.divide(_PAST, self._step), _EXTRAPOLATED])
        with self._cycle.layout.team.agreement():
            for index, value in enumerate(values if width else ()):
                interruption.check()
                right = value.astype(float) if is_forced else np.zeros(value.shape)
                for pair, past in zip(weights, history, strict=True):
                    right += (pair @ past.reshape(2, -1)).reshape(right.shape)
                solution = self._solve(right.reshape(-1, self._parts * width)).reshape(right.shape)
                latest = np.empty((2, *right.shape))
                latest[0] = self._left_side.times_mass(solution)
                self._jacobian.apply(solution, latest[1], slice(index * width, (index + 1) * width))
                latest[1] += right - z * latest[0]  # less L times the solution, which that solve has told
                history, value[...] = [latest, *history[:2]], solution if is_forced else value + solution
            self._jacobian.raise_failure()
        return history

    def _along_line(self, state: State) -> Linearization:
        """J at this rank's points of the line, a step of all its stretches at a time."""
        cycle, d = self._cycle, state.model.dimension
        s = self._by_steps(cycle.angles().T).swapaxes(0, 1).reshape(state.layout.axes, cycle.points)
        x = np.empty((d, self._steps, self._width))
        for rows in self._some_rows(d):
            x[rows] = self._by_steps(cycle.to_cycle(state.coefficients[rows])).swapaxes(0, 1)
        x = x.reshape(d, cycle.points)
        if state.winding.any():
            x += state.slope @ s
        cheap = sampling.for_newton(state, state.points(state.transform()), has_border=False)[1]
        with state.layout.team.agreement():
            return cheap.equation.linearize(x, s[state.internal_angles :])

    def _by_steps(self, values: np.ndarray) -> np.ndarray:
        """(points, count) → (steps, count, stretches)."""
        return values.reshape(self._width, self._steps, values.shape[1]).transpose(1, 2, 0)

    def _some_rows(self, d: int) -> list[slice]:
        height = _TRANSFORMED * self._cycle.layout.team.size // self._cycle.length + 1
        return [slice(top, top + height) for top in range(0, d, height)]


def _stable_count(state: State, implicit: Implicit, duration: float, fewest: float, most: float) -> float:
    """How many steps the `duration` takes if they are to be stable. Raises Unsuitable if that exceeds the `most`."""
    x, theta = sampling.scattered_points(state, 16)
    team, count = state.layout.team, fewest
    while count <= most:
        with team.agreement():
            radius = _explicit_radius(state, x, theta, implicit, _LEADING * count / duration)
        if (excess := float(team.max(radius)) / _STABLE) <= 1:
            return count
        count *= 1.05 * excess
    raise Unsuitable("its steps in time would be too short")


def _explicit_radius(state: State, x: np.ndarray, theta: np.ndarray, implicit: Implicit, z: float) -> float:
    """The spectral radius of (zM − L)⁻¹ (J − L), by the power iteration at each of the points x. Local."""
    jacobian, solve = state.equation.linearize(x, theta), implicit(z)
    right, logs = np.random.default_rng(0).standard_normal(x.shape), []
    for _ in range(24):
        sizes = np.linalg.norm(solution := solve(right), axis=0) + 1e-300
        right = (right + jacobian.times(solution) - z * state.left_side.times_mass(solution)) / sizes
        logs.append(np.log(sizes))
    jacobian.raise_failure()
    return float(np.exp(np.mean(logs[-12:], axis=0).max()))
