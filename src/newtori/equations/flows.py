"""The whole torus of a flow: M ν·∂X/∂θ = f(X), where the mass M is the identity unless one is given.

See Schilder, Osinga and Vogt, "Continuation of quasi-periodic invariant tori", SIAM J. Appl. Dyn. Syst. 4 (2005).
"""

import importlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from newtori.arrays import largest
from newtori.equations import sparsity, trials
from newtori.equations.equation import Equation
from newtori.equations.field import Field, divided_by_mass
from newtori.equations.left_side import Derivative, LeftSide
from newtori.integrators.implicit import ImplicitField
from newtori.integrators.trajectory import FEW_PRODUCTS, LSODA_UP_TO, STIFF, Trajectory
from newtori.models import Arguments

_CHEAP_J = 64  # dimension up to which J costs about as much as one evaluation


class FlowEquation(Equation):
    """f is the vector field. The forced angles are all those of the model, and are 0 at t = 0."""

    is_whole = True

    @cached_property
    def left_side(self) -> LeftSide:
        mass, weights, scale = self.model.mass, self.calibration.row_weights, self.scale
        if mass is None or weights is None:
            return Derivative(self.calibration.frequency_scale)
        scaled = mass.at(self.model.keywords).matrix.multiply((weights / scale)[:, None]).multiply(scale)
        return Derivative(self.calibration.frequency_scale, scaled.tocsr())

    @cached_property
    def forcing(self) -> np.ndarray:
        frequencies = self.model.frequencies  # an outline has them as they were stored
        return self.covering.shifts(frequencies) if self.model.function else frequencies

    @property
    def duration(self) -> float:
        return 1 / self.calibration.frequency_scale

    def load(self) -> None:
        importlib.import_module("scipy.sparse.linalg")

    def arguments(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        arguments = {"t": theta[0] / self.model.frequencies[0] if len(theta) else np.zeros(x.shape[1]), "x": x}
        return arguments | {"theta": theta} if len(theta) > 1 else arguments

    def sized(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        """Points at the origin get their size from how fast they leave it."""
        return self, largest(x if x.any() else trials.moves(self, x, theta))

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        """The rows of a mass are weighed in the scales, so those come first."""
        return Equation.checked(self if self.calibration.has_scale else self.rescaled(x, theta), x, theta)

    def explicit(self, purpose: str | None = None) -> Self | None:
        if self.model.mass is None:
            return self
        if not (function := divided_by_mass(self.model, self.function, purpose)):
            return None
        equation = self.recalibrated(function=function, row_weights=None, pattern=None, compilation=None)
        return replace(equation, model=replace(self.model, mass=None, sparsity=None))

    def _visited(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """With a mass, each row is first divided by its size in M; an algebraic one, by its size in J."""
        equation, x, theta = super()._visited(x, theta)
        if self.model.mass is None:
            return equation, x, theta
        sizes = abs(self.model.mass.at(self.model.keywords).matrix) @ self.scale
        plain = trials.callable_at(self.recalibrated(function=self.function.followed_by(None)), x, theta)
        step = 1e-4 * self.scale[:, None] * np.random.default_rng(0).uniform(-1, 1, x.shape)
        with np.errstate(all="ignore"):
            slopes = largest(np.nan_to_num(trials.moves(plain, x + step, theta) - trials.moves(plain, x, theta))) / 1e-4
        sizes = np.where(sizes > 0, sizes, np.where(slopes > 0, slopes, self.scale))
        weights = 2.0 ** np.rint(np.log2(self.scale / sizes))
        function = plain.function.followed_by(partial(_weighted, weights))
        return self.recalibrated(function=function, row_weights=weights), x, theta

    def trajectory(self, start: np.ndarray, period: float, accuracy: float) -> Trajectory:
        """An integrator of one orbit from near `start` (d,), with a method that suits a motion of about this period."""
        from scipy import sparse

        model, rate, scale = self.model, self.calibration.frequency_scale, self.scale

        def jacobian(t: float, y: np.ndarray) -> Any:
            scaled = sparsity.mean(self, y[:, None], self.forcing[:, None] * t)
            return sparse.csc_matrix(sparse.diags(scale * rate) @ scaled @ sparse.diags(1 / scale))

        explicit = self.explicit()
        is_stiff = not explicit or explicit._is_stiff(start, period)
        if explicit and model.mass and (not is_stiff or len(start) <= LSODA_UP_TO):  # then J is not needed
            return explicit.trajectory(start, period, accuracy)
        field, theta = Field(model, self.function, self.calibration), np.zeros((len(model.forcing), 1))
        code = None if is_stiff else field.verified(0.0, start[:, None], theta, self.duration).compiled
        velocity = field.at_one_point(start, theta)[0]
        path = Trajectory(velocity, jacobian, scale, is_stiff, accuracy, model.label, code, theta, bool(model.angles))
        is_large_and_stiff = is_stiff and len(start) > LSODA_UP_TO
        return replace(path, implicit=self._implicit_field(period)) if model.mass or is_large_and_stiff else path

    def _is_stiff(self, start: np.ndarray, period: float) -> bool:
        product = sparsity.mean_product(self, start[:, None], 0 * self.forcing[:, None])
        vector, growth = np.random.default_rng(0).random((len(start), 1)), []
        for _ in range(12):  # the power iteration, for the fastest rate
            vector = product(vector / (np.linalg.norm(vector) + 1e-300))
            growth.append(np.linalg.norm(vector))
        fastest = np.sqrt(growth[-1] * growth[-2]) * self.calibration.frequency_scale * period / (2 * np.pi)
        # Implicit steps need J and its factors, which are the dearer the more products J takes.
        pattern, d = self.calibration.pattern, len(start)
        products = 0 if d <= _CHEAP_J else pattern.colours.max() + 1 if pattern else d
        if products and d <= sparsity.ALWAYS_DENSE:  # its pattern is taken to be full, but one batch gives all of J
            entries = sparsity.mean(self, start[:, None], 0 * self.forcing[:, None]).nnz
            products = products if 8 * entries > d * d else 0
        return bool(fastest > STIFF * max(products / FEW_PRODUCTS, 1))

    def _implicit_field(self, period: float) -> ImplicitField:
        from scipy import sparse

        scale, forcing = self.scale[:, None], self.forcing[:, None]

        def rates(t: np.ndarray, y: np.ndarray) -> np.ndarray:
            return self.image(y * scale, forcing * t)[0] / scale

        def jacobian(t: float, y: np.ndarray) -> Any:
            return self.calibration.frequency_scale * sparsity.mean(self, y[:, None] * scale, forcing * t)

        mass = sparse.identity(self.dimension, format="csr") if self.left_side.mass is None else self.left_side.mass
        return ImplicitField(mass, rates, jacobian, period, self.model.label)


def _weighted(weights: np.ndarray, values: np.ndarray, parameters: Any) -> np.ndarray:
    return (values.T * weights).T
