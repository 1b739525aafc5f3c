"""The preconditioner of large systems, which only ever applies J.

Small divisors live in a few slow directions, where J varies over the torus. The coarse level projects the whole
bordered operator on those, and factors it by the orbit LU. The fine level corrects what that leaves with the mean of J,
or by steps in time where J is far from that. Each `level` of effort takes more directions and closer shifts.
"""

from dataclasses import replace

import numpy as np

from newtori.arrays import real_times
from newtori.equations import Border, Decay, Operator, State
from newtori.equations.harmonics import Harmonics
from newtori.equations.linearization import Shifted
from newtori.equations.sampling import coarsened
from newtori.grid import Transform
from newtori.linear.preconditioners import coarse, means
from newtori.linear.preconditioners.base import Preconditioner, TooLarge, Unsuitable
from newtori.linear.preconditioners.dense import Dense
from newtori.linear.preconditioners.orbit import LeanOrbit, Orbit
from newtori.linear.preconditioners.sweep import Sweep
from newtori.log import log

FIRST_COARSE = 2  # level of effort from which an operator without a border gets coarse directions
VERY_SLOW = 8.0  # iterations a digit from which it takes a level that doubles the cost of each
LEAN_FROM = 2**19  # entries of the projected J, from which its factors are lean, except at the highest level
NOISY = 1e-7  # rounding error of J from which it would slow right-preconditioned GMRES
SHORTER_STEPS = 0.7  # of a sweep, at each further level
FEWEST_DIRECTIONS = 8  # below which a coarse level is not made smaller to fit in memory


class TwoLevel(Preconditioner):
    cost = 6.0
    levels = len(coarse.SPANNING)

    def factor(self, operator: Operator) -> None:
        if (state := operator.state) is None:
            raise Unsuitable("it needs the equations")
        self.reach = 0.02 * max(Decay(state).size, 1.0)
        rough, d = coarsened(state, coarse.ACCURACY[self.level] / 10), operator.dimension
        mean = means.of(rough, self.experience)
        self.acts_from_left = mean.rounding > NOISY
        self._basis = self._dual = np.empty((d, 0))
        self._coarse: Preconditioner | None = None
        sweep = self._sweep(operator, rough, mean) if self.level >= FIRST_COARSE else None
        # Without a border there is no neutral direction, and the fine level may do alone.
        if operator.border.count or (self.level >= FIRST_COARSE and not sweep):
            self._factor_largest_coarse(operator, rough, mean)
        self.slow = TwoLevel.slow if operator.border.count and not self.level else VERY_SLOW
        if self.level + 1 >= FIRST_COARSE:  # each of its directions takes a product with J
            self.cost_of_next_level = coarse.MOST / 3
        r = self._basis.shape[1]
        self.cost = TwoLevel.cost + r * r / (d + 16)  # the coarse factors take r³ a point, and an iteration d
        # With every direction in it, what is left are some dozens of outliers at the cut, which a restart would forget.
        self.most_iterations = 100 if r == d else 0 if r else 60
        image = self._basis if operator.left_side.mass is None or not r else np.linalg.qr(self._dual)[0]
        self._fine = sweep or (mean.fine_level(operator, self._basis, image, self.level) if r < d else None)
        if self._fine:
            self.work += self._fine.work
            self.cost = (self.cost + self._fine.cost) / self.work
        log.debug("two levels: %d directions and %s", r, self._fine or "no shifts")

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        extras, rest = np.zeros(len(conditions)), series
        if self._coarse:
            part = real_times(self._dual.T, series)
            solution = np.empty_like(part)
            extras = self._coarse.apply(part, conditions, solution)
            real_times(self._basis, solution, result)
        else:
            result[...] = 0
        if self._fine:
            if self._coarse:
                assert self.operator
                self.operator.apply_to(result, extras, rest := np.empty_like(series))
                np.subtract(series, rest, out=rest)
            self._fine.add_solution(rest, result)
        return extras

    def _sweep(self, operator: Operator, rough: State, mean: means.MeanJacobian) -> Sweep | None:
        """Steps in time, for a flow whose J varies in too many directions for the coarse level, if they can be had."""
        known = self.experience
        is_orbit_of_flow = operator.layout.axes and not operator.left_side.has_multipliers
        if not (is_orbit_of_flow and (known.varies_widely or coarse.varies_widely(rough, mean))):
            return None
        known.varies_widely = True
        try:
            return Sweep(operator, mean.implicit, SHORTER_STEPS ** (self.level - FIRST_COARSE))
        except Unsuitable as reason:
            log.debug("no sweep in time, as %s", reason)
            return None

    def _factor_largest_coarse(self, operator: Operator, rough: State, mean: means.MeanJacobian) -> None:
        """With fewer directions than the level asks for, if those do not fit in memory."""
        most, known = coarse.MOST, self.experience.coarse
        while True:
            if not (known and known.serves(rough, self.level) and _holds_border(known.basis, operator)):
                self.experience.coarse = known = None  # before the next takes its memory
                basis = _with_border(coarse.coarse_space(rough, self.level, mean, most), operator)
                self.experience.coarse = known = coarse.projected(rough, basis, mean, self.level)
            try:
                return self._factor_coarse(operator, known)
            except TooLarge as lack:
                if (most := int(0.7 * min(known.basis.shape[1], most))) < FEWEST_DIRECTIONS:
                    raise
                log.debug("the coarse level is cut to %d directions, as %s", most, lack)
                known = self._coarse = None

    def _factor_coarse(self, operator: Operator, projected: coarse.Projected) -> None:
        layout, border, own = operator.layout, operator.border, projected.layout
        self._basis, self._dual, coefficients = projected.basis, projected.dual, projected.coefficients
        if np.greater(own.modes, layout.modes).any():
            own, coefficients = layout, projected.on(layout)
        if isinstance(shifted := operator.jacobian, Shifted):
            self._basis, self._dual = (np.kron(each, np.eye(shifted.parts)) for each in (self._basis, self._dual))
            coefficients = shifted.of_series(coefficients, own)
        if not (r := self._basis.shape[1]):
            return
        columns = [real_times(self._dual.T, border.column(i)) for i in range(border.count)]
        rows = [real_times(self._basis.T, border.row(i)) for i in range(border.count)]
        jacobian, left_side = Harmonics(coefficients, own, layout), replace(operator.left_side, mass=None)
        small = Border(layout, r, columns, rows, border.corner)
        is_lean = r * r * layout.size >= LEAN_FROM and self.level + 1 < self.levels
        is_whole = r == operator.dimension  # so that only the rule along the orbit can be made better
        level = max(self.level - (r > coarse.SPANNING[1]), 0) if is_whole and not is_lean else 0
        self._coarse = (LeanOrbit if is_lean else Orbit)(level) if layout.axes else Dense()
        self._coarse.factor(Operator(Transform(layout, r), jacobian, left_side, operator.shift, small))


def _holds_border(basis: np.ndarray, operator: Operator) -> bool:
    return _with_border(basis, operator) is basis


def _with_border(basis: np.ndarray, operator: Operator) -> np.ndarray:
    """With the mean of each row and column of the border that lies mostly outside it. Collective.

    A flat guess spans no momenta, though the unfolding terms act on them: the coarse matrix would be singular.
    """
    layout, border = operator.layout, operator.border
    if isinstance(operator.jacobian, Shifted):
        return basis
    for series in (part(i) for i in range(border.count) for part in (border.column, border.row)):
        mean = layout.mean(series)[:, None]
        if np.linalg.norm(outside := mean - basis @ (basis.T @ mean)) > 0.7 * layout.norm(series):
            basis = np.hstack([basis, outside / np.linalg.norm(outside)])
    return basis
