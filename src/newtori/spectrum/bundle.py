"""Newton's method for one Floquet exponent σ and its bundle ψ, by applying J alone. Everything here is collective.

For a map, J(s) ψ(s) = exp(σ) ψ(s + ω). For a whole torus, J ψ − ν·∂ψ = σ ψ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtori.equations.border import Border
from newtori.equations.linearization import Linearization
from newtori.equations.operator import Operator
from newtori.equations.state import State
from newtori.grid import series
from newtori.grid.routing import resample
from newtori.grid.transform import Transform
from newtori.linear.factory import Solvers

STEPS = 8
SOLVED = 1e-12  # residual at which to stop
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True, eq=False)
class Bundle:
    """The scaled coefficients of ψ are `parts` (d, 1, ...), or for a complex ψ its real and imaginary part (d, 2, ...).

    `error` is the root mean square of the residual and `tail` that of the last modes, for ψ of unit size.
    """

    state: State
    exponent: complex
    parts: np.ndarray
    error: float = math.inf
    tail: float = 0.0

    @property
    def flat(self) -> np.ndarray:
        return self.parts.reshape(math.prod(self.parts.shape[:2]), *self.parts.shape[2:])

    def on(self, state: State) -> Bundle:
        """As a guess for a torus nearby, or on another grid."""
        moved = resample(self.flat, self.state.layout, state.layout)
        return Bundle(state, self.exponent, moved.reshape(*self.parts.shape[:2], *moved.shape[1:]))


def solved(
    guess: Bundle,
    jacobian: Linearization,
    solvers: Solvers,
    deflated: Sequence[np.ndarray] = (),
    suggested: str | None = None,
) -> Bundle:
    """The best of a few steps. A good exponent is enough: the first step is one of inverse iteration.

    A real ψ is sought only up to the `deflated` directions, which keeps the problem regular where σ meets theirs.
    """
    state, exponent, (rows, count) = guess.state, guess.exponent, guess.parts.shape[:2]
    layout, left_side, d = state.layout, state.left_side, rows * count
    transform = Transform(layout, d)
    transport = left_side.transport(transform, state.shift)

    psi, spill, best = guess.flat, np.zeros(len(deflated)), guess
    for direction in deflated:
        psi = psi - direction * (layout.inner(direction, psi) / layout.inner(direction, direction))
    with solvers.for_analysis(suggested or (None if state.internal_angles else "mean")) as linear:
        for step in range(STEPS):
            psi, spill = psi / (size := layout.norm(psi)), spill / size
            parts = psi.reshape(guess.parts.shape)
            own = [psi, *([np.einsum("ab,ib...->ia...", _TIMES_I, parts).reshape(psi.shape)] if count == 2 else [])]
            directions = [*own, *deflated]
            border = Border(
                layout, d, [x * transport for x in directions], directions, np.zeros((len(directions),) * 2)
            )
            shifted_jacobian = left_side.shifted_jacobian(jacobian, exponent, count == 2)
            operator = Operator(transform, shifted_jacobian, left_side, state.shift, border, state)
            operator.apply_to(psi, np.append(np.zeros(count), spill), defect := np.empty_like(psi))
            error, before = layout.norm(defect), best.error
            best = Bundle(state, exponent, parts, error) if error < before or not step else best
            if error < SOLVED or (step > 1 and not error < before / 2):
                break
            right = operator.join(-defect, np.zeros(border.count))
            change, extras = operator.split(
                linear.solve(operator, right, np.clip(1e-5 * error, 1e-14, 1e-6 * max(error, 1)))[0]
            )
            extras = layout.team.broadcast(extras)
            growth = complex(*extras[:count])
            psi, spill, exponent = psi + change, spill + extras[count:], exponent + left_side.frequency_scale * growth
            linear.drift += abs(growth) + 0.1 * (layout.norm(change) > 0.5)
            if not abs(growth) < 10:
                break
    power = series.power(best.flat)
    return replace(
        best, tail=max((math.sqrt(profile[-2:].sum()) for profile in series.profiles(layout, power)), default=0.0)
    )
