"""The preconditioner of large systems, which only ever applies J.

Small divisors live in a few slow directions, where J varies over the torus. The coarse level projects the whole
bordered operator on those, and factors it by the orbit LU. The fine level corrects what that leaves with the mean of J.
Each `level` of effort takes more directions and closer shifts.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from newtori.equations import Border, Decay, Operator, State, damping, sampling, sparsity
from newtori.equations.linearization import Shifted, Stored
from newtori.grid import Transform, resample
from newtori.grid.layout import Layout, ladder
from newtori.linear.preconditioners import directions, modal
from newtori.linear.preconditioners.base import Experience, Preconditioner, Unsuitable
from newtori.linear.preconditioners.dense import Dense
from newtori.linear.preconditioners.orbit import Orbit
from newtori.linear.preconditioners.shifts import Shifts
from newtori.linear.resolvent import Resolvent
from newtori.log import log

SPANNING = (16, 24, 36, 48)  # the most directions of the torus itself, at each level
SLOWEST = (10, 16, 24, 32)  # directions of the mean of J
ACCURACY = (1e-3, 1e-4, 1e-5, 1e-6)  # to which the torus's own directions hold it, and its modes give the projected J
REACH = (0.2, 0.12, 0.07, 0.04)  # of a shift, as a share of its distance to the spectrum
SAMPLE = 128  # points of the torus over which J is averaged
FEW, FEWEST = 13, 5  # the same if one matrix J takes over `MANY_COLOURS` products, and if it is full
MANY_COLOURS = 48  # groups of columns that share no row, each of which takes one product
FIRST_COARSE = 2  # level of effort from which an operator without a border gets coarse directions
SLOW_WITHOUT_COARSE = 8.0  # iterations a digit up to which it does better without them, as they double the cost of each


class TwoLevel(Preconditioner):
    cost = 6.0
    levels = len(SPANNING)

    def factor(self, operator: Operator) -> None:
        from scipy import sparse

        if (state := operator.state) is None:
            raise Unsuitable("it needs the equations")
        self.reach = 0.02 * max(Decay(state).size, 1.0)
        rough = coarsened(state, ACCURACY[self.level] / 10)
        d, full = state.model.dimension, self._modal(rough)
        mean = sparse.csr_matrix((d, d)) if full else mean_jacobian(rough, is_brief=True)
        # Without a border there is no neutral direction, and the mean of J may do alone.
        is_wanted = operator.border.count or self.level >= FIRST_COARSE
        basis = coarse_space(rough, self.level, full or mean, self.experience) if is_wanted else np.empty((d, 0))
        if not isinstance(operator.jacobian, Shifted):
            basis = _with_border(basis, operator)
        self._basis, self.slow = basis, TwoLevel.slow if is_wanted else SLOW_WITHOUT_COARSE
        if isinstance(shifted := operator.jacobian, Shifted):
            mass = sparse.identity(len(basis)) if shifted.mass is None else shifted.mass
            mean = sparse.kron(mean, shifted.factor) + sparse.kron(mass, shifted.offset)
            self._basis = np.kron(basis, np.eye(shifted.parts))
        (d, r), resolvent = self._basis.shape, Resolvent(mean, operator.left_side.mass)
        self._dual = resolvent.dual(self._basis)
        self._coarse = None
        self._shifts: Shifts | modal.EachMode | None = None
        self.cost = TwoLevel.cost + r * r / (d + 16)  # the coarse factors take r³ a point, and an iteration d
        # With every direction in it, what is left are some dozens of outliers at the cut, which a restart would forget.
        self.most_iterations = 100 * (r == d) if r else 60
        if r:
            level = max(self.level - (d > SPANNING[1]), 0) if r == d else 0
            self._coarse = Orbit(level) if state.layout.axes else Dense()
            self._coarse.factor(self._projected(operator, rough, basis))
        if r < d and full:
            self._shifts = modal.EachMode(operator, full, self._basis, np.linalg.qr(self._dual)[0] if r else self._dual)
        elif r < d:
            self._shifts = Shifts(operator, resolvent, self._basis, REACH[self.level])
        log.debug("two levels: %d directions and %s", r, self._shifts or "no shifts")

    def _modal(self, state: State) -> modal.Modal | None:
        """The eigenvectors of the mean of J, if sparse factors of it cannot be had or would be full."""
        pattern, d = state.calibration.pattern, state.model.dimension
        if not (state.model.resolvent or (pattern and d > sparsity.ALWAYS_DENSE and 4 * len(pattern.rows) > d * d)):
            return None
        product = damping.mean_product(state, *sampling.on_lattice(state, FEWEST))
        with state.layout.team.agreement():
            self.experience.modal = modal.decomposed(state.equation, product, self.level, self.experience.modal)
        return None if state.layout.team.any(self.experience.modal is None) else self.experience.modal

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        extras, rest = np.zeros(len(conditions)), series
        if self._coarse:
            part = _times(self._dual.T, series)
            solution = np.empty_like(part)
            extras = self._coarse.apply(part, conditions, solution)
            _times(self._basis, solution, result)
        else:
            result[...] = 0
        if self._shifts is not None:
            if self._coarse:
                assert self.operator
                self.operator.apply_to(result, extras, rest := np.empty_like(series))
                np.subtract(series, rest, out=rest)
            self._shifts.add_solution(rest, result)
        return extras

    def _projected(self, operator: Operator, rough: State, basis: np.ndarray) -> Operator:
        layout, border, r = operator.layout, operator.border, self._basis.shape[1]
        transform = Transform(layout, r)
        parts = len(self._basis) // len(basis)  # two for a complex vector
        modes = projected_jacobian(rough, basis, self._dual[::parts, ::parts])
        matrices = np.array([transform.to_points(resample(row, rough.layout, layout)) for row in modes])
        matrices = operator.jacobian.of(matrices) if isinstance(operator.jacobian, Shifted) else matrices
        if layout.team.any(not np.isfinite(matrices).all()):
            raise Unsuitable("J is not finite")
        columns = [_times(self._dual.T, border.column(i)) for i in range(border.count)]
        rows = [_times(self._basis.T, border.row(i)) for i in range(border.count)]
        small = Border(layout, r, columns, rows, border.corner)
        return Operator(transform, Stored(r, matrices), replace(operator.left_side, mass=None), operator.shift, small)


def coarsened(state: State, accuracy: float) -> State:
    """On a grid that holds J to about this share of its variation. Collective."""
    decay = Decay(state)
    counts = [max(np.count_nonzero(rest > accuracy * rest[min(1, len(rest) - 1)] + 1e-13), 5) for rest in decay.beyond]
    shape = [min(n, ladder(2.4 * count, fine=True)) for n, count in zip(state.layout.shape, counts, strict=True)]
    return state.on(Layout(state.layout.team, shape))


def mean_jacobian(state: State, is_brief: bool = False) -> Any:
    """The mean of the scaled J over the torus, as a sparse matrix on every rank. Collective.

    If it `is_brief`, a J that takes many products is sampled at only a few points.
    """
    colours = state.calibration.pattern.colours.max() + 1 if state.calibration.pattern else 0
    if is_brief and colours > MANY_COLOURS:
        x, theta = sampling.on_lattice(state, FEWEST if colours > sparsity.ALWAYS_DENSE else FEW)
    else:
        x, s = sampling.scattered(state, min(SAMPLE, 1 + SAMPLE * state.layout.axes))
        x, theta = x + state.slope @ s, s[state.internal_angles :]
    with state.layout.team.agreement():
        mean = sparsity.mean(state.equation, x, theta)
        if not np.isfinite(mean.data).all():
            raise Unsuitable("J is not finite")
    return mean


def coarse_space(state: State, level: int, mean: Any = None, experience: Experience | None = None) -> np.ndarray:
    """Orthonormal directions (d, r) that hold the torus and the slowest modes of the `mean` of J. Collective."""
    x, d, known = sampling.scattered(state, SAMPLE)[0], state.model.dimension, experience or Experience()
    mean = mean_jacobian(state) if mean is None else mean

    def basis() -> np.ndarray:
        if isinstance(mean, modal.Modal):
            slow = mean.slowest(state.equation, SLOWEST[level])
        else:
            _, slow, known.slow_vectors = directions.slowest(mean, state.left_side, SLOWEST[level], known.slow_vectors)
        found = directions.joined(directions.spanning(state, x, ACCURACY[level], SPANNING[level]), slow)
        return np.eye(d) if found.shape[1] > 0.8 * d else found

    return state.layout.team.lead(basis)


def _with_border(basis: np.ndarray, operator: Operator) -> np.ndarray:
    """With the mean of each row and column of the border that lies mostly outside it. Collective.

    A flat guess spans no momenta, though the unfolding terms act on them: the coarse matrix would be singular.
    """
    layout, border = operator.layout, operator.border
    for series in (part(i) for i in range(border.count) for part in (border.column, border.row)):
        own = series.reshape(len(series), series[0].size)[:, :1].real
        mean = layout.team.sum(own.copy() if layout.team.leads else np.zeros((len(series), 1)))
        if np.linalg.norm(outside := mean - basis @ (basis.T @ mean)) > 0.7 * layout.norm(series):
            basis = np.hstack([basis, outside / np.linalg.norm(outside)])
    return basis


def projected_jacobian(state: State, basis: np.ndarray, dual: np.ndarray | None = None) -> np.ndarray:
    """The coefficients (r, r, ...) of WᵀJU, where the `dual` W is by default the `basis` U,
    from r applications of J. Collective."""
    layout, r = state.layout, basis.shape[1]
    jacobian, transform = state.linearize(state.points(state.transform())), Transform(layout, r)
    rows = (basis if dual is None else dual).T
    columns = [rows @ jacobian.times(np.broadcast_to(u[:, None], (len(u), layout.points))) for u in basis.T]
    with layout.team.agreement():
        jacobian.raise_failure()
    return np.stack([transform.to_modes(column) for column in columns], axis=1)


def _times(matrix: np.ndarray, series: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    out = np.empty((len(matrix), *series.shape[1:]), complex) if out is None else out
    width = 2 * series[0].size
    np.matmul(matrix, series.view(float).reshape(len(series), width), out=out.view(float).reshape(len(out), width))
    return out
