"""The propagator of the linearized equations, by scaling and squaring over the whole torus. All of it is collective.

A_h(s) carries vectors from s over the time h, and A_2h(s) = A_h(s + hν) A_h(s). The first step is so short that a
Taylor series is exact for the fastest rate, and the step then doubles. So nothing is damped, stiffness costs its
logarithm, and the last step is set by how far the directions grow apart, and not by the clock. A map's first step is J.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from newtori import interruption
from newtori.equations.resonance import k_dot
from newtori.grid import Layout
from newtori.grid.layout import ladder
from newtori.log import activity
from newtori.spectrum.exponents import Action, Cocycle, outside
from newtori.spectrum.jacobian import Jacobian
from newtori.spectrum.lattice import Interpolant, Lattice
from newtori.spectrum.precision import Precision
from newtori.spectrum.table import MOST_VALUES, Pointwise, Table, errors, finer_shape

ORDER = 8  # of the Taylor series
ROUNDING = 1e-15  # of a table, relative to its norm
_CHEAP, _SIDE = 2**15, 48  # numbers, and points along an axis, up to which a table may grow however few J has
_WIDEST = 1e5  # ratio of two directions' growth in one step
_SAMPLE = 8  # points at which the growth of each direction is looked at


class Propagator(Cocycle):
    """exp(`gain`) times the `table` carries vectors over `time`. The table has `noise` times its own norm for error.

    The growth of the leading `resolved` directions stands clear of that error. `rest` is the next's over the first's.
    """

    def __init__(
        self, jacobian: Jacobian, table: Table, time: float, shift: np.ndarray, gain: float = 0.0, miss: float = 0.0
    ) -> None:
        self.team, self.rank, self.basis, self.trivial = (
            table.layout.team,
            table.rank,
            jacobian.directions,
            jacobian.trivial,
        )
        self.table, self.time, self.shift, self.gain = table, time, shift, gain
        self.errors = errors(table.beyond, miss) / max(table.norm, 1e-300)  # along each axis
        self.noise = max(self.errors.max(initial=0), ROUNDING)
        self._turns = 0.0 if jacobian.is_map else time * abs(jacobian.shift).max(initial=0) / (2 * np.pi)
        self._values: Interpolant | None = None
        self.resolved, self.rest = self.rank - len(self.trivial), 1.0

    def motions(self, lattice: Lattice, offsets: np.ndarray) -> Iterator[Action]:
        self._values = self._values or Interpolant(
            self.table.layout, self.table.coefficients, negligible=self.noise * self.table.norm
        )
        values = self._values(lattice, offsets)
        steps = values.reshape(*values.shape[:2], self.rank, self.rank)
        return (partial(np.matmul, matrices) for matrices in steps)

    def cost(self, orbits: int, count: int) -> float:
        each = 3000 + self.rank * (30 * self.rank + count * (self.rank + 3 * count + 100))
        return 1e5 + (self.rank**2 + 100) * self.table.layout.size + orbits * each

    @property
    def is_monodromy(self) -> bool:
        """Whether it goes round a periodic orbit a whole number of times."""
        return (
            len(self.shift) == 1 and self._turns > 0.5 and abs(self._turns - round(self._turns)) < 1e-13 * self._turns
        )

    def normal_matrices(self, lattice: Lattice) -> np.ndarray:
        """Its table on the lattice, between the spaces that are normal to the trivial directions."""
        (here, ahead), matrices = self.frames(lattice, np.outer(self.shift, [0, 1])), self.table.at(_angles(lattice))
        return outside(here, outside(ahead, matrices).swapaxes(1, 2)).swapaxes(1, 2)

    def singular_values(self, lattice: Lattice) -> np.ndarray:
        """The least on the lattice of each, normal to the trivial directions, over the table's norm."""
        values = self.team.broadcast(np.linalg.svd(self.normal_matrices(lattice), compute_uv=False).min(axis=0))
        return values[: self.rank - len(self.trivial)] / max(self.table.norm, 1e-300)


def propagators(jacobian: Jacobian, count: int, precision: Precision) -> Iterator[Propagator]:
    """With ever twice the step, for as long as that resolves any of the leading `count` directions.

    For a flow, one of the steps is `LeftSide.sampling_time`, if they get so far.
    """
    start, shape = jacobian.table, jacobian.table.layout.shape
    usual, least = (start.rank**2 * math.prod(max(3 * n, k) for n in shape if n > 1) for k in (0, _SIDE))
    most = min(max(_CHEAP, usual, min(least, MOST_VALUES // 8)), MOST_VALUES)
    lattice = Lattice.drawn(len(shape), _SAMPLE, np.random.default_rng(precision.seed))
    roomy = start.on([ladder(max(1.25 * n, n + 4), fine=True) if n > 1 else 1 for n in shape])
    if jacobian.is_map:
        current = Propagator(jacobian, roomy, 1.0, jacobian.shift)
    else:
        current = _first_step(jacobian, roomy, _angles(lattice), precision, most)
    grid = Pointwise(current.table.layout, start.rank)
    faintest = _judge(current, jacobian, lattice, count, precision)
    while True:
        yield current
        interruption.check_together(current.team)
        table = current.table
        with activity(f"finding the exponents, with a step of {2 * current.time:.3g}"):
            while True:
                grid = grid if grid.layout.shape == table.layout.shape else Pointwise(table.layout, table.rank)
                doubled = _doubled(current, table, grid, jacobian, _angles(lattice))
                allowed = _allowed(doubled, jacobian, precision, max(faintest**2, 1 / precision.spread))
                if not (finer := _finer(doubled, allowed, most)):
                    break
                table = table.on(finer)
        faintest = _judge(doubled, jacobian, lattice, min(count, current.resolved), precision)
        if not doubled.resolved:
            return
        current = doubled


def _angles(lattice: Lattice) -> np.ndarray:
    return lattice.angles(0 * lattice.origin[:, None])[:, 0]


def _judge(propagator: Propagator, jacobian: Jacobian, lattice: Lattice, count: int, precision: Precision) -> float:
    """Sets how many of `count` directions it resolves, and returns the growth of the last, over the table's norm."""
    if not jacobian.is_map and propagator.time * jacobian.table.norm < 1:
        propagator.resolved = count
        return 1 / math.sqrt(propagator.rank)
    values = propagator.singular_values(lattice)
    is_resolved = [
        value * _WIDEST * math.sqrt(propagator.rank) > 1
        and propagator.noise <= 10 * _allowed(propagator, jacobian, precision, value)
        for value in values[:count]
    ]
    propagator.resolved = resolved = [*is_resolved, False].index(False)
    propagator.rest = values[resolved] / max(values[0], 1e-300) if resolved < len(values) else 0.0
    faintest = float(values[max(resolved - 1, 0)])
    # Its faint modes may then be left out.
    propagator.noise = max(propagator.noise, _allowed(propagator, jacobian, precision, faintest) / 30)
    return faintest


def _allowed(propagator: Propagator, jacobian: Jacobian, precision: Precision, faintest: float) -> float:
    """The relative tail that does not harm a direction whose growth is this share of the table's norm."""
    share = 1.0 if jacobian.is_map else min(propagator.time * jacobian.slow_rate, 1.0)
    return max(precision.propagator_tail * share * faintest, 30 * ROUNDING)


def _finer(propagator: Propagator, allowed: float, most: int) -> list[int] | None:
    """A finer grid, if its table needs one and then has at most so many numbers."""
    table = propagator.table
    shape = finer_shape(table.layout.shape, propagator.errors, allowed)
    return shape if table.layout.size < math.prod(shape) <= most / table.rank**2 else None


def _doubled(half: Propagator, table: Table, grid: Pointwise, jacobian: Jacobian, s: np.ndarray) -> Propagator:
    """Two steps of `half`, whose table is given on the grid that is to be used. It is checked at the angles s."""
    size = max(table.norm, 1e-300) / math.sqrt(table.rank)
    ahead = grid.matrices(table.coefficients, table.layout.phases(half.shift) / size)
    product = Table(table.layout, grid.coefficients(ahead @ grid.matrices(table.coefficients, 1 / size)))
    here, there = np.split(table.at(np.hstack([s, s + half.shift[:, None]])) / size, 2)
    gain, shift = 2 * (half.gain + math.log(size)), np.fmod(2 * half.shift, 2 * np.pi)
    return Propagator(jacobian, product, 2 * half.time, shift, gain, product.miss(s, there @ here))


def _first_step(jacobian: Jacobian, table: Table, s: np.ndarray, precision: Precision, most: int) -> Propagator:
    """By the Taylor series in h of A_h, which obeys ∂A/∂h = ν·∂A/∂s + A J. Its products are checked at the angles s."""
    while True:
        layout, rank = table.layout, table.rank
        grid, advection = Pointwise(layout, rank), 1j * k_dot(layout, jacobian.shift)
        matrices = grid.matrices(table.coefficients)
        time = jacobian.sampling_time / 2 ** _halvings(layout, matrices, advection, jacobian, precision)
        term = time * table.coefficients
        factors, products = layout.zeros(rank**2), layout.zeros(rank**2)
        for order in range(2, ORDER + 1):
            product = grid.coefficients(grid.matrices(term) @ matrices)
            factors += term
            products += product
            term = (product + advection * term) * (time / order)
        miss = time * Table(layout, products).miss(s, Table(layout, factors).at(s) @ table.at(s))
        total = Table(layout, layout.add_constant(factors + term, np.eye(rank).ravel()))
        first = Propagator(jacobian, total, time, time * jacobian.shift, miss=miss)
        if not (finer := _finer(first, _allowed(first, jacobian, precision, 1.0), most)):
            return first
        table = table.on(finer)


def _halvings(
    layout: Layout, matrices: np.ndarray, advection: np.ndarray, jacobian: Jacobian, precision: Precision
) -> int:
    """How often the sampling time must be halved for the Taylor series."""
    norms = (abs(matrices).sum(axis=axis).max(initial=0) for axis in (1, 2))
    fastest = layout.team.max(math.sqrt(math.prod(norms)) + abs(advection[layout.kept]).max(initial=0) / 2)
    return max(math.ceil(math.log2(fastest * jacobian.sampling_time / precision.first_step + 1e-300)), 0)
