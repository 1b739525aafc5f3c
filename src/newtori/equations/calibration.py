"""What has been measured of a model near a torus."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from newtori.equations.linear_invariants import LinearInvariants
from newtori.equations.steps import Steps
from newtori.models import Differentiable, Model

if TYPE_CHECKING:
    from newtori.equations.field import Compilation
    from newtori.equations.sparsity import Pattern


@dataclass(frozen=True, eq=False)
class Calibration:
    """The same on every rank. `equations.trials` measures it, and an integrated map adds its steps."""

    scale: np.ndarray  # (d,): the unit in which each coordinate's errors are measured. An angle's is a radian
    function: Differentiable | None  # the model's, set to be called and differentiated in a way that works
    energy: Differentiable | None  # the same, unless it has turned out not to be conserved
    symplectic: bool | None  # None until that has been found out
    keeps_form: bool = True  # False if it is declared symplectic, but is not
    has_scale: bool = False  # whether `scale` was measured
    frequency_scale: float = 1.0  # the unit of a whole torus's frequencies
    energy_scale: float = 1.0
    invariants: tuple[Differentiable, ...] = ()  # the model's, as for `function`
    invariant_scales: tuple[float, ...] = ()
    linear_invariants: LinearInvariants | None = None  # that are held. None until they have been looked for
    noise: float = 0.0  # the root-mean-square rounding error of one evaluation, in the scales
    floor: float = 0.0  # that of the noisiest coordinate, where it limits the residual
    row_weights: np.ndarray | None = None  # (d,): with a mass, the factors that give each row the units of x / time
    pattern: Pattern | None = None  # of J, if that is large
    steps: Steps = field(default_factory=Steps)
    compilation: Compilation | None = None  # of a field

    @classmethod
    def untried(cls, model: Model) -> Calibration:
        symplectic = False if model.symmetries else model.symplectic
        return cls(model.radians, model.function, model.energy, symplectic, invariants=model.invariants)

    def evaluates_as(self, other: Calibration) -> bool:
        """Whether f is computed in the same way as under this earlier calibration."""
        ways = [each.function and each.function.function.pointwise for each in (self, other)]
        is_alike = ways[0] == ways[1] and np.array_equal(self.row_weights, other.row_weights)  # type: ignore[arg-type]
        return is_alike and self.steps.mesh is other.steps.mesh and self.compilation is other.compilation

    @cached_property
    def has_unit_scale(self) -> bool:
        return bool((self.scale == 1).all())
