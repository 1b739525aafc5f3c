"""A candidate torus x(s) = W s + u(s), with everything else that a step may change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from newtori.equations.calibration import Calibration
from newtori.equations.equation import Equation
from newtori.equations.left_side import LeftSide
from newtori.equations.linearization import Linearization
from newtori.grid import Layout, Transform, resample, share_out
from newtori.models import Model

if TYPE_CHECKING:
    from newtori.equations.quantities import Constraint


_AT_REST = 1e-9  # speed, in the scales, at which a symmetry moves a torus that it leaves as it is


@dataclass(frozen=True, eq=False)
class State:
    """The coefficients are in the user's units. Residuals, tangents and steps are in each coordinate's scale."""

    equation: Equation
    layout: Layout
    coefficients: np.ndarray  # of u: (d, rows, columns)
    winding: np.ndarray  # (d, m)
    shift: np.ndarray  # (m,), radians an iterate, or a unit of time for a whole flow; the forced angles come last
    constraints: dict[Constraint, float] = field(default_factory=dict)  # the value that each must take
    neutral: tuple[Layout, tuple[np.ndarray, ...]] | None = (
        None  # the series of each `KernelCoordinate`, and their grid
    )
    contents: np.ndarray | None = None  # (d,): M x at a point whose linear invariants it must share; None for its own

    @property
    def model(self) -> Model:
        return self.equation.model

    @property
    def calibration(self) -> Calibration:
        return self.equation.calibration

    @property
    def left_side(self) -> LeftSide:
        return self.equation.left_side

    @property
    def internal_angles(self) -> int:
        """How many angles are not forced."""
        return len(self.shift) - len(self.equation.forcing)

    @property
    def slope(self) -> np.ndarray:
        """W (d, m): the winding, in the user's units for each radian of s."""
        return self.winding * self.model.radians[:, None]

    def on(self, layout: Layout) -> State:
        """The same torus on another grid. Collective."""
        return replace(self, layout=layout, coefficients=resample(self.coefficients, self.layout, layout))

    def under(self, equation: Equation) -> State:
        """With another equation, and the shifts that it forces."""
        return replace(
            self, equation=equation, shift=np.concatenate([self.shift[: self.internal_angles], equation.forcing])
        )

    def explicit(self, purpose: str) -> State:
        """The same torus of x' = M⁻¹ f. Raises InputError, which names the `purpose`, if M is singular."""
        return replace(self, equation=self.equation.explicit(purpose) or self.equation) if self.model.mass else self

    def transform(self) -> Transform:
        """A new FFT for its grid and its dimension."""
        return Transform(self.layout, self.model.dimension)

    def points(self, transform: Transform, offset: np.ndarray | None = None) -> np.ndarray:
        """x(s + offset) at this rank's points: (d, points). Collective."""
        values = transform.to_points(self.coefficients, 1.0 if offset is None else transform.phases(offset))
        return self.layout.add_linear(values, self.slope, 0.0 if offset is None else offset)

    def forced_angles(self, offset: np.ndarray | None = None) -> np.ndarray:
        return self.layout.angles(0.0 if offset is None else offset, self.internal_angles)

    def linearize(self, x: np.ndarray) -> Linearization:
        """J at this rank's points x, as `points` gives them. Collective."""
        return self.equation.linearize(x, self.forced_angles(), partial(share_out, self.layout))

    def scaled(self, array: np.ndarray, power: int = -1) -> np.ndarray:
        """Each row over its coordinate's scale, or with `power` 1 times it. The array itself if all scales are 1."""
        if self.calibration.has_unit_scale:
            return array
        return array * (self.equation.scale**power).reshape(-1, *[1] * (array.ndim - 1))

    def tangent(self, axis: int) -> np.ndarray:
        """The scaled coefficients of ∂x/∂s along one axis."""
        derivative = self.coefficients * (1j * self.layout.wavenumbers[axis])
        return self.scaled(self.layout.add_constant(derivative, self.slope[:, axis]))

    def slides(self, transform: Transform | None = None) -> list[np.ndarray]:
        """The scaled coefficients of `Equation.slides`. One is zero if its symmetry leaves the torus as it is."""
        if not self.model.drifts:
            return []
        transform = transform or self.transform()
        values = share_out(
            self.layout, lambda *at: (self.equation.slides(*at),), self.points(transform), self.forced_angles()
        )[0]
        back = np.conj(self.left_side.transport(transform, self.shift))  # a map gives them at its images
        found = [transform.to_modes(self.scaled(each)) * back for each in values]
        return [each * (self.layout.norm(each) > _AT_REST) for each in found]

    def times_omega(self, array: np.ndarray) -> np.ndarray:
        """Ω times scaled vectors, or a series of them: (d, ...)."""
        flat = np.ascontiguousarray(array).view(float).reshape(len(array), array[0].size * array.itemsize // 8)
        return (self.equation.scaled_form[0] @ flat).view(array.dtype).reshape(array.shape)

    def anchored_to(self, other: State) -> State:
        """With the origin of s moved so that the angles that wind keep their means in `other`. Collective.

        A phase condition holds only as well as its linear system is solved, which would let the origin wander.
        """
        winding = self.winding[:, : self.internal_angles]
        if not winding.any():
            return self
        drift = self.layout.mean(self.coefficients[:, :1, :1] - other.coefficients[:, :1, :1]) / self.model.radians
        offset = np.zeros(len(self.shift))
        offset[: self.internal_angles] = -np.linalg.lstsq(winding, drift * winding.any(axis=1), rcond=None)[0]
        moved = self.coefficients * self.layout.phases(offset)
        return replace(self, coefficients=self.layout.add_constant(moved, self.slope @ offset))

    def oscillation(self) -> np.ndarray:
        """The coefficients of u less its mean."""
        result = self.coefficients.copy()
        if self.layout.team.leads:
            result[:, 0, 0] = 0
        return result
