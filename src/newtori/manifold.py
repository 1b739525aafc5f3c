"""The stable and unstable manifolds of a torus, as a script sees them."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from newtori.checks import real, whole
from newtori.errors import InputError
from newtori.grid import gather
from newtori.log import activity
from newtori.manifolds import connections as meeting
from newtori.manifolds import sheet
from newtori.manifolds.connections import Connection
from newtori.manifolds.series import Series
from newtori.manifolds.sheet import Orbits, Sheet
from newtori.models.section import Section, as_section
from newtori.verdict.connection import TOLERANCE

_MOST_VALUES = 2**28  # numbers in the orbits of a grown manifold


class _Relative(float):
    """A tolerance that is a share of an orbit's range. One that the user gives is absolute."""


_DEFAULT_TOLERANCE = _Relative(TOLERANCE)


class Manifold:
    """W(s, σ) = Σ W_k(s) σ^k, where W_0 is the torus and W_1 has a root mean square of 1.

    A map has f(W(s, σ)) = W(s + shift, multiplier · σ). The orbits of a whole torus's manifold are
    W(s + frequencies · t, σ exp(rate · t)). That holds to within `error` while σ and its image stay within `radius`.
    Along an angle that is `one_sided`, a turn takes σ to −σ. `note` says what kept the order or the radius down.
    Every method is collective.
    """

    def __init__(self, torus: Any, name: str, series: Series) -> None:
        self.torus, self.name, self._series = torus, name, series
        self.order: int = len(series.values) - 1
        self.multiplier: float | None = None if torus.whole else series.growth
        self.rate: float | None = series.growth if torus.whole else None
        self.radius, self.error, self.note = series.radius, series.error, series.note
        self.one_sided: tuple[bool, ...] = tuple(series.one_sided.tolist())

    def __repr__(self) -> str:
        return f"<Manifold {self.name}: order {self.order}, radius {self.radius:.3g}, error {self.error:.1e}>"

    @property
    def coefficients(self) -> np.ndarray:
        """(order + 1, d, *grid)."""
        return self.torus._gathered(self._series.values)

    def __call__(self, s: Any, sigma: Any) -> np.ndarray:
        """W at the angles s, as the torus takes them, and at σ, which broadcasts against them: (d, ...)."""
        angles, sigma = self.torus._angles(s), np.asarray(sigma, float)
        shape = np.broadcast_shapes(angles.shape[1:], sigma.shape)
        rows = [np.broadcast_to(row, shape) for row in angles]
        angles = np.reshape(rows, (len(rows), math.prod(shape)))
        return self._sheet(angles, np.broadcast_to(sigma, shape).ravel()).reshape(-1, *shape)

    def grow(
        self, time: float, *, section: Section | Mapping[str, Any] | None = None, orbits: int = 256, samples: int = 100
    ) -> Orbits:
        """About so many `orbits` on each side, from the edge of the series away from the torus, for this `time`.

        For a map that is a number of iterates. Those of a flow have `samples` points, and end earlier at a `section`,
        which is given as a system's is; its direction is that of forward time.
        """
        found, (time, plane) = self._evaluable, _limits(self._evaluable, time, section)
        count, samples = whole("orbits", orbits, 2, 10**7), whole("samples", samples, 2, 10**7)
        if count * found.model.dimension * (samples if found.flow else time + 1) > _MOST_VALUES:
            raise InputError(f"that would be over {_MOST_VALUES:,} numbers; take fewer orbits, or a shorter time")
        with self.torus._working(), activity("growing the manifold"):
            return self.torus._state.layout.team.lead(lambda: sheet.grown(found, time, plane, count, samples))

    @cached_property
    def _sheet(self) -> Sheet:
        state = self.torus._state
        values = gather(state.layout.team, self._series.values)
        return Sheet(
            state, self._series, values.reshape(*values.shape[:2], *state.layout.shape), self.torus._record.time
        )

    @cached_property
    def _evaluable(self) -> Sheet:
        """With equations that can be evaluated."""
        return self._sheet.loaded(self.torus._ready)


def connections(
    unstable: Manifold,
    stable: Manifold,
    time: float,
    *,
    section: Section | Mapping[str, Any] | None = None,
    orbits: int = 1024,
    tolerance: float = _DEFAULT_TOLERANCE,
) -> list[Connection]:
    """The orbits that it finds from the `unstable` manifold of one torus to the `stable` one of another, or the same.

    Each is grown as by `Manifold.grow`. With a `section` they are compared there alone, which is faster and finds more.
    The two halves of each orbit agree to the `tolerance`, which is absolute; by default to 1e-9 of the orbit's range.
    The quickest comes first. Collective.
    """
    if [each.name for each in (unstable, stable) if isinstance(each, Manifold)] != ["unstable", "stable"]:
        raise InputError(
            'connections needs an unstable and then a stable manifold, as in torus.manifolds()["unstable"]'
        )
    tori = unstable.torus, stable.torus
    parameters = [{name: np.ravel(value).tolist() for name, value in torus.parameters.items()} for torus in tori]
    sheets = unstable._evaluable, stable._evaluable
    kinds = {(each.model.dimension, bool(each.flow), bool(each.model.period)) for each in sheets}
    if parameters[0] != parameters[1] or len(kinds) > 1:
        raise InputError("the two tori must belong to one system, at the same parameters")
    bound = None if isinstance(tolerance, _Relative) else real("tolerance", tolerance)
    if bound is not None and bound <= 0:
        raise InputError("tolerance must be positive")
    if None not in (energies := [torus.energy for torus in tori]):
        unit = max(each.equation.calibration.energy_scale for each in sheets)
        if np.ptp(energies) > 10 * max(TOLERANCE * unit, bound or 0.0):  # type: ignore[call-overload]
            raise InputError("no orbit joins tori of different energies, {:.12g} and {:.12g}".format(*energies))
    (time, plane), count = _limits(sheets[0], time, section), whole("orbits", orbits, 2, 10**6)
    with unstable.torus._working():
        return unstable.torus._state.layout.team.lead(lambda: meeting.connections(*sheets, time, plane, count, bound))


def _limits(found: Sheet, time: Any, section: Any) -> tuple[float, Section | None]:
    if (length := real("time", time)) <= 0 or length > 1e5 * found.domain.period:
        raise InputError(
            "time must be positive, and at most 100,000 turns of the torus; a stable manifold goes back by it"
        )
    if section is not None and not found.flow:
        raise InputError("a map has nothing between its iterates, so it cannot be grown to a section")
    return length, None if section is None else as_section(section, found.model.dimension)
