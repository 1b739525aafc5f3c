"""What every invariance equation offers: left_side(x) = f(x), for a model with its calibration."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from newtori.arrays import in_blocks
from newtori.equations import sparsity, trials
from newtori.equations.calibration import Calibration
from newtori.equations.covering import ONCE, Covering
from newtori.equations.left_side import LeftSide
from newtori.equations.linear_invariants import Scaled
from newtori.equations.linearization import STORED_UP_TO, Applied, Linearization, Spread, Stored, locally
from newtori.errors import InputError, Undefined
from newtori.grid import Team
from newtori.models import Arguments, Differentiable, Model, Section

_BLOCK, _BLOCK_VALUES = 2**13, 2**18  # points, and numbers, in one call: its temporaries should stay in the cache
_FEWEST_POINTS = 16  # in one call, which NumPy's inner loops need


@dataclass(frozen=True, eq=False)
class Equation:
    """Points x have shape (d, n), and their forced angles θ have shape (len(forcing), n). Only `with_structure` is
    collective.

    This class evaluates the model's function as f. A subclass gives the left side, and the function's arguments.
    """

    model: Model
    calibration: Calibration
    covering: Covering = ONCE

    is_whole: ClassVar[bool]  # whether it is that of a flow's whole torus, and not that of a map's
    is_expensive: ClassVar[bool] = False  # whether one f costs hundreds of evaluations of the model's function

    @property
    def left_side(self) -> LeftSide:
        raise NotImplementedError

    @property
    def forcing(self) -> np.ndarray:
        """The shifts, or the frequencies, of the torus's forced angles."""
        raise NotImplementedError

    def arguments(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        """Those of the model's function, for these points and the model's own forced angles."""
        raise NotImplementedError

    def sized(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        """How large each coordinate gets near these points; and the equation, with any time scale found on the way."""
        raise NotImplementedError

    @property
    def duration(self) -> float:
        """By which the function's values are multiplied to give changes of x."""
        return 1.0

    # Facts

    @property
    def dimension(self) -> int:
        return self.model.dimension

    @property
    def scale(self) -> np.ndarray:
        return self.calibration.scale

    @property
    def noise(self) -> float:
        """The root-mean-square rounding error of f, in the scales."""
        return self.calibration.noise

    @property
    def section(self) -> Section | None:
        """The plane in which the torus lies, if f is a return map."""
        return None

    @property
    def function(self) -> Differentiable:
        if self.calibration.function is None:
            if self.model.function:
                raise InputError("the map needs the inverse of system.mass, which is singular: set torus.whole = true")
            raise InputError(
                "this needs the equations, which a result does not hold: use newtori.load(path, system=...)"
            )
        return self.calibration.function

    @property
    def is_trusted(self) -> bool:
        """Whether it is known to need neither checks nor scales."""
        return False

    @property
    def is_large(self) -> bool:
        """Whether J is applied and never stored."""
        return self.dimension > STORED_UP_TO

    @property
    def is_black_box(self) -> bool:
        """Whether J column by column would take too many calls, as it would of a simulator."""
        return not self.model.may_be_probed

    @property
    def has_full_mean(self) -> bool:
        """Whether the mean of a large J is inverted by its eigenvectors, as it has no sparse factors."""
        pattern, d = self.calibration.pattern, self.dimension
        return bool(self.model.resolvent or (pattern and d > sparsity.ALWAYS_DENSE and 4 * len(pattern.rows) > d * d))

    @property
    def is_stiff(self) -> bool:
        """Whether f is integrated by an implicit or an exponential method."""
        return self.calibration.steps.is_stiff

    @property
    def follows_torus(self) -> bool:
        """Whether its calibration suits only the points at which it was made, and their neighbours."""
        return self.calibration.steps.grading is not None

    @property
    def jacobian_rank(self) -> int:
        """The order of the block that `Linearization.assembled` gives."""
        return self.dimension

    @property
    def block(self) -> int:
        """How many points are evaluated together."""
        return min(max(_BLOCK_VALUES // self.dimension, _FEWEST_POINTS), _BLOCK)

    def has_frame(self, angles: int) -> bool:
        """Whether, if it is symplectic, the tangents v along so many angles and Ωv make a frame that reduces J."""
        return False

    def is_like(self, other: Equation) -> bool:
        """Whether the two have the same left side, so that a torus of one may be a guess for the other."""
        return self.is_whole == other.is_whole

    @cached_property
    def scaled_form(self) -> tuple[Any, float]:
        """Ω for scaled vectors, over its largest unit of action, and that unit."""
        form = self.model.symplectic_form()
        rows, columns = form.nonzero()
        units = self.scale[rows] * self.scale[columns]
        if (units != units.max()).any():
            form[rows, columns] = np.ravel(form[rows, columns]) * units / units.max()
        return form, float(units.max())

    @cached_property
    def linear_invariants(self) -> Scaled:
        """Those that are held, if there are any."""
        assert self.calibration.linear_invariants
        return self.calibration.linear_invariants.scaled(self)

    # The right side

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """f(x) in the user's units, and the return times if it is a return map."""
        return self._image(x, self.covering.angles(theta))

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a − b for two values of f."""
        return a - b

    def analytic_extension(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """f at complex points, or None if it does not take them."""
        try:
            with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                return None if self.is_stiff else self.image(x, theta)[0]
        except (InputError, TypeError, np.exceptions.ComplexWarning):
            return None

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        """J at these points. Any call of the model, now or later, goes through `spread`."""
        return self._linearized(x, self.covering.angles(theta), spread)

    def resolved(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The user's resolvent for shifts (n,) and complex columns (d, n), all without units."""
        assert self.model.resolvent
        rate, scale, weights = self.calibration.frequency_scale, self.scale[:, None], self.calibration.row_weights
        right = columns * (rate * scale / (1.0 if weights is None else weights[:, None]))
        with np.errstate(all="ignore"):
            return self.model.resolvent(rate * z, right, self.model.keywords) / scale

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """The model's function as a change of x, to be scanned for narrow features. None if that would not tell."""
        return self.duration * self.image(x, theta)[0]

    def slides(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The directions (count, d, n) in which any torus can slide, one for each of the model's drifts."""
        return np.array([generator(x, self.model.keywords) for generator in self.model.symmetries])

    def energy(self, x: np.ndarray) -> np.ndarray:
        assert self.calibration.energy
        return self.calibration.energy.function({"x": x}, self.model.keywords)

    def energy_gradient(self, x: np.ndarray) -> np.ndarray:
        assert self.calibration.energy
        return self.calibration.energy.matrices({"x": x}, self.model.keywords, self.scale)

    def invariant(self, index: int, x: np.ndarray) -> np.ndarray:
        return self._invariant(index).function({"x": x}, self.model.keywords)

    def invariant_gradient(self, index: int, x: np.ndarray) -> np.ndarray:
        return self._invariant(index).matrices({"x": x}, self.model.keywords, self.scale)

    def _invariant(self, index: int) -> Differentiable:
        if index >= len(self.calibration.invariants):
            raise InputError(f"this torus holds invariants[{index}], which system.invariants lacks")
        return self.calibration.invariants[index]

    def _image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self._evaluate(self.function.function, x, theta), None

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """In the user's units: (d, d, n), or its leading block (r, r, n) if the rest hardly matters."""
        return self._evaluate(partial(self.function.matrices, scale=self.scale), x, theta)

    def _linearized(self, x: np.ndarray, theta: np.ndarray, spread: Spread) -> Linearization:
        def along(x: np.ndarray, rows: np.ndarray, v: np.ndarray) -> np.ndarray:
            values = rows[angles:] if len(rows) > angles else None
            return self.function.along(self.arguments(x, rows[:angles]), self.model.keywords, v, values)

        rate, angles = self.calibration.frequency_scale, len(theta)
        if self.is_large and not self.is_trusted:
            if self.function.order == 1:  # the values travel below the angles, so that each product gets its own
                theta = np.vstack([theta, spread(lambda *at: (self._image(*at)[0],), x, theta)[0]])
            return Applied(along, x, theta, self.scale, rate, self.block, not self.function.step)
        matrices = spread(lambda *at: (self._jacobian(*at),), x, theta)[0]
        if not self.calibration.has_unit_scale or rate != 1:
            units = self.scale[: len(matrices)]
            matrices *= (units / units[:, None] / rate)[..., None]
        return Stored(self.dimension, matrices)

    def _evaluate(self, function: Callable, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        def work(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
            values = function(self.arguments(x, theta), self.model.keywords)
            if not (self.is_trusted or np.isfinite(values).all()):
                raise Undefined(f"{self.model.label} returns NaN or infinity")
            return values

        with np.errstate(all="ignore"):
            return in_blocks(work, self.block, x, theta)

    # Calibration, on sample points that are the same on every rank

    def rescaled(self, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> Self:
        """With the scales of these points. A coordinate that may be all error, by its `doubt`, keeps its scale."""
        return self if self.is_trusted else trials.rescaled(*self._visited(x, theta), doubt)

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        """With the model's functions tried out here, and all that is assumed of them. Else raises InputError."""
        if self.is_trusted:
            return self
        equation = trials.checked(*self._visited(x, theta))
        if self.model.resolvent and self.is_large:
            trials.require_resolvent(equation, x, theta)
        return equation

    def with_structure(self, x: np.ndarray, theta: np.ndarray, team: Team) -> Self:
        """Once it is checked: with the pattern of J near these points, and its linear invariants. Collective."""
        if self.is_trusted or self.is_expensive:
            return self
        equation = self
        if not (self.model.resolvent and self.is_large):  # with which the solve needs no pattern
            equation = self.recalibrated(pattern=sparsity.pattern_near(self, x, theta, team))
        if self.calibration.linear_invariants is not None:
            return equation
        with team.agreement():
            visited = equation._visited(x, theta)
        return trials.with_linear_invariants(*visited, team)

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        """Checked, and accurate near these points to well within `tolerance`, in the coordinates' scales."""
        return self.checked(x, theta)

    def explicit(self, purpose: str | None = None) -> Self | None:
        """The same equation as x' = M⁻¹ f. If M is singular: None, or for a `purpose` an error."""
        return self

    def tightened(self) -> Self:
        """The same f evaluated more accurately, by other steps; itself if it is exact."""
        return self

    def for_bundles(self) -> Self:
        """With the most accurate J that it has."""
        return self.tightened()

    def for_variations(self, x: np.ndarray, theta: np.ndarray, is_rough: bool = False) -> tuple[Self, Self]:
        """Two ways to J near these points, in every direction, that do not err alike. The second is the more accurate.

        If it `is_rough`, the first may have few digits.
        """
        function = self.function
        return self.recalibrated(function=replace(function, step=1.5 * function.step)) if function.step else self, self

    def refined(self) -> Self | None:
        """With a tenth of the integration error, for the solver to go on with; None if that cannot be had."""
        return None

    def uncompiled(self) -> str:
        """The name of the cache that `load` would fill, if any."""
        return ""

    def load(self) -> None:
        """Imports or compiles whatever is slow to, so that the solver's time does not include it."""

    def recalibrated(self, **changes: Any) -> Self:
        """With these fields of its `Calibration` changed."""
        return replace(self, calibration=replace(self.calibration, **changes))

    def with_model(self, model: Model) -> Self:
        """For the same functions, with other parameters."""
        code = self.calibration.compilation
        return replace(self.recalibrated(compilation=code.renewed(model)) if code else self, model=model)

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        return self.with_model(self.model.with_parameters(changes))

    def _visited(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """The points and the model's forced angles at which f calls the function, with an equation that can."""
        return self, x, self.covering.angles(theta)
