"""What every preconditioner offers, and block elimination for those that handle only part of the border."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from newtori.equations import Operator
from newtori.grid.memory import shortage
from newtori.linear.preconditioners.modal import Modal
from newtori.linear.subspace import Projection

if TYPE_CHECKING:
    from newtori.linear.preconditioners.coarse import Projected
    from newtori.linear.preconditioners.shifts import Factored

HOPELESS = 25.0  # iterations a digit, at which Newton's method would not get on


class Unsuitable(ArithmeticError):
    """This preconditioner cannot be built for this operator. Raised on every rank."""


class TooLarge(Unsuitable):
    """It would not fit in memory."""


def require_room(operator: Operator) -> None:
    """Raises Unsuitable unless J fits in memory as a matrix at each point. Collective."""
    layout = operator.layout
    if operator.jacobian.is_matrix_free and (lack := shortage(layout.team, 16.0 * operator.dimension**2 * layout.size)):
        raise TooLarge(lack)


@dataclass
class Experience:
    """What earlier solves have shown of one system. It may save time, but decides nothing."""

    levels: dict[str, int] = field(default_factory=dict)  # of effort, that each kind has needed
    slowness: dict[tuple[str, int], float] = field(default_factory=dict)  # iterations a digit, by kind and level
    slow_vectors: np.ndarray | None = None  # of the mean of J, from which to seek the next
    needs_long_basis: bool = False  # whether restarts have slowed GMRES
    varies_widely: bool = False  # whether J is far from its mean in more directions than a coarse level holds
    modal: Modal | None = None  # of a full mean of J
    shifts: tuple[tuple, Factored] | None = None  # of a sparse one, after the settings that they were made for
    coarse: Projected | None = None  # J on the coarse directions
    projection: tuple[int, Projection] | None = None  # of a compact J, with the level that it was made for

    def better_level(self, kind: str, level: int, levels: int, has_stalled: bool) -> int:
        """The level to take after this one has proved slow, which may be the same.

        That is the next, if it is untried and effort has paid so far, or if nothing short of it will do. Otherwise it
        is the fastest that was tried, so that a level which does harm is not kept. If the first is far too slow, the
        second is skipped.
        """
        tried = {each: self.slowness[kind, each] for each in range(levels) if (kind, each) in self.slowness}
        top = max(tried)
        has_paid = top == level and all(tried[level] <= 0.9 * tried[each] for each in tried if each < level)
        if top + 1 < levels and (has_paid or (has_stalled and min(tried.values()) > HOPELESS)):
            skips_second = top == 0 and tried[top] > HOPELESS / 2
            return min(top + (2 if skips_second else 1), levels - 1)
        fastest = min(tried, key=tried.__getitem__)
        return fastest if tried[fastest] < 0.7 * tried[level] else level


class Preconditioner:
    """An approximate inverse, which outlives the operator that it was made from. Both calls are collective."""

    cost: float  # of `factor`, in GMRES iterations; a constant, so that runs repeat exactly
    cost_of_next_level = 0.0  # the same at the next level of effort, if that is far more
    work = 1.0  # of an iteration with it, in those with the mean of J alone
    reach: float  # how far the torus may move before a new factorization is certain to pay
    levels = 1  # of effort
    slow = 3.0  # iterations a digit, above which its next factorization takes a higher level
    most_iterations = 0  # that GMRES may take with fresh factors, if that is more than usual
    acts_from_left = False  # whether GMRES should apply it after the operator, and not before
    operator: Operator | None = None  # the one being solved, for the time of a solve

    def __init__(self, level: int = 0, experience: Experience | None = None) -> None:
        self.level, self.experience = level, experience or Experience()

    def factor(self, operator: Operator) -> None:
        raise NotImplementedError

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Solves for this right-hand side. Writes the coefficients to `result`, and returns the extras."""
        raise NotImplementedError


class Eliminating(Preconditioner):
    """Subclasses invert the operator with its first `inner` borders. The rest go by a Schur complement."""

    def _solve(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _eliminate(self, operator: Operator, inner: int) -> None:
        border = self._border = operator.border
        self._inner = inner
        self._responses = []
        complement = np.empty((border.count - inner,) * 2)
        for index in range(inner, border.count):
            series, extras = operator.layout.zeros(operator.dimension), np.eye(border.count)[index]
            extras[:inner] = self._solve(-border.column(index), -border.corner[:inner, index], series)
            complement[:, index - inner] = border.conditions(series, extras)[inner:]
            self._responses.append((series, extras))
        if not np.isfinite(complement).all():
            raise Unsuitable("its border is singular")
        self._complement = np.linalg.pinv(complement, 1e-15) if self._responses else complement

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        extras = np.zeros(len(conditions))
        extras[: self._inner] = self._solve(series, conditions[: self._inner], result)
        if self._responses:
            missing = (conditions - self._border.conditions(result, extras))[self._inner :]
            for amount, (response, its_extras) in zip(self._complement @ missing, self._responses, strict=True):
                result += amount * response
                extras += amount * its_extras
        return extras
