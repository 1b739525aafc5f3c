"""How much care one computation of a spectrum takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from newtori.verdict.spectrum import ZERO


@dataclass(frozen=True)
class Precision:
    """The errors of the exponents go about as the square of a tail that has no mean, so tails may exceed the aim."""

    aim: float  # for the error of an exponent, relative to the leading one
    jacobian_tail: float  # relative to the slow rates
    propagator_tail: float  # relative to the faintest direction that is carried
    first_step: float  # times the norm of J
    spread: float  # ratio of two directions' growth in one step, up to which the grid grows to resolve both
    budget: float  # for one run of orbits, in multiplications
    least: float = 1e-11  # relative error of an exponent, below which two computations may agree by chance
    orbits: int = 8  # at least
    seed: int = 0

    def aims(self, exponents: np.ndarray, rate: float, wanted: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The errors to aim at for these exponents, and those that are just enough to tell their signs.

        Those beyond the `wanted` ones need only a sign. `rate` is the torus's frequency scale, or 1 for a map.
        """
        enough = np.maximum(0.1 * abs(exponents), ZERO / 8 * max(rate, exponents[0]))
        aims = self.aim * np.maximum(max(abs(exponents[0]), 0.01 * rate), 0.02 * abs(exponents))
        is_extra = np.arange(len(aims)) >= (len(aims) if wanted is None else wanted)
        return np.where(is_extra, enough, np.minimum(aims, enough)), enough

    def other(self, gain: float) -> Precision:
        """With other steps and other random numbers, and tails that are smaller by the factor `gain`."""
        return replace(
            self,
            jacobian_tail=self.jacobian_tail / gain,
            propagator_tail=self.propagator_tail / gain,
            first_step=self.first_step / 2,
            seed=self.seed + 1,
        )


FINE = Precision(aim=2e-7, jacobian_tail=1e-8, propagator_tail=1e-5, first_step=0.25, spread=1e5, budget=1e10)
# For a large system, and for one whose J is expensive.
COARSE = Precision(
    aim=2e-5, jacobian_tail=1e-5, propagator_tail=1e-3, first_step=0.7, spread=30, budget=1e10, least=1e-7, orbits=32
)
# For such a J along a family.
EXPENSIVE = replace(COARSE, aim=1e-3, jacobian_tail=1e-2, propagator_tail=1e-2, budget=5e8, orbits=8)
