"""Newton's method for one Floquet exponent σ and its bundle ψ, by applying J alone. Everything here is collective.

For a map, J(s) ψ(s) = exp(σ) ψ(s + ω). For a whole torus, J ψ − M ν·∂ψ = σ M ψ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtori.equations import Border, Linearization, Operator, State
from newtori.grid import Transform, resample, series
from newtori.linear.factory import Solvers

STEPS = 8
SOLVED = 1e-12  # residual at which to stop


@dataclass(frozen=True, eq=False)
class Bundle:
    """The scaled coefficients of ψ are `parts` (d, 1, ...), or for a complex ψ its real and imaginary part (d, 2, ...).

    For ψ of unit size, `error` is the root mean square of the residual, and `tails` that of each axis's last modes.
    """

    state: State
    exponent: complex
    parts: np.ndarray
    error: float = math.inf
    tails: tuple[float, ...] = ()

    @classmethod
    def from_values(cls, state: State, transform: Transform, multiplier: complex, psi: np.ndarray) -> Bundle:
        """From the scaled ψ (d, points) of a map. It is taken to be real if the multiplier is."""
        parts = (psi.real, psi.imag) if multiplier.imag else (psi.real,)
        return cls(state, complex(np.log(multiplier)), np.stack([transform.to_modes(part) for part in parts], axis=1))

    @property
    def is_complex(self) -> bool:
        return self.parts.shape[1] == 2

    @property
    def tail(self) -> float:
        return max(self.tails, default=0.0)

    @property
    def flat(self) -> np.ndarray:
        """The parts as one series, with d or 2d components."""
        return self.parts.reshape(math.prod(self.parts.shape[:2]), *self.parts.shape[2:])

    def on(self, state: State) -> Bundle:
        """As a guess for a torus nearby, or on another grid."""
        moved = resample(self.flat, self.state.layout, state.layout)
        return Bundle(state, self.exponent, moved.reshape(*self.parts.shape[:2], *moved.shape[1:]))


def floquet_operator(
    state: State, transform: Transform, jacobian: Linearization, exponent: complex, border: Sequence[np.ndarray] = ()
) -> Operator:
    """The torus's linear operator for vectors that grow with this exponent, bordered by some series.

    It acts on real and imaginary parts side by side if those series have twice as many components as J.
    """
    is_complex = any(len(each) > jacobian.dimension for each in border)
    shifted = state.left_side.shifted_jacobian(jacobian, exponent, is_complex)
    left_side = state.left_side.for_pairs() if is_complex else state.left_side
    columns = [left_side.times_mass(each) * left_side.transport(transform, state.shift) for each in border]
    borders = Border(state.layout, shifted.dimension, columns, border, np.zeros((len(border), len(border))))
    return Operator(transform, shifted, left_side, state.shift, borders, state)


def solved(
    guess: Bundle,
    jacobian: Linearization,
    solvers: Solvers,
    deflated: Sequence[np.ndarray] = (),
    preconditioner: str | None = None,
) -> Bundle:
    """The best of a few Newton steps. A good exponent is enough: the first step is one of inverse iteration.

    A real ψ is sought only up to the `deflated` directions, which keeps the problem regular where σ meets theirs.
    """
    state, layout, exponent, count = guess.state, guess.state.layout, guess.exponent, guess.parts.shape[1]
    psi, amounts, best = guess.flat, np.zeros(len(deflated)), guess  # the amounts of those directions in Jψ
    transform = Transform(layout, len(psi))
    for direction in deflated:
        psi = psi - direction * (layout.inner(direction, psi) / layout.inner(direction, direction))
    with solvers.for_analysis(
        preconditioner or (None if state.internal_angles or state.model.drifts else "mean")
    ) as linear:
        for step in range(STEPS):
            size = layout.norm(psi)
            psi, amounts, defect = psi / size, amounts / size, np.empty_like(psi)
            parts, border = psi.reshape(guess.parts.shape), [psi, *deflated]
            if guess.is_complex:  # iψ
                border.insert(1, np.stack([-parts[:, 1], parts[:, 0]], axis=1).reshape(psi.shape))
            operator = floquet_operator(state, transform, jacobian, exponent, border)
            operator.apply_to(psi, np.append(np.zeros(count), amounts), defect)
            error, before = layout.norm(defect), best.error
            if step == 0 or error < before:
                best = Bundle(state, exponent, parts, error)
            if error < SOLVED or (step > 1 and not error < before / 2):
                break
            goal = np.clip(1e-5 * error, 1e-14, 1e-6 * max(error, 1))
            right = operator.join(-defect, np.zeros(len(border)))
            change, extras = operator.split(linear.solve(operator, right, goal)[0])
            extras = layout.team.broadcast(extras)
            growth = complex(*extras[:count])
            psi, amounts = psi + change, amounts + extras[count:]
            exponent += state.left_side.frequency_scale * growth
            linear.drift += abs(growth) + (0.1 if layout.norm(change) > 0.5 else 0)
            if not abs(growth) < 10:
                break
    profiles = series.profiles(layout, series.power(best.flat))
    return replace(best, tails=tuple(math.sqrt(profile[-2:].sum()) for profile in profiles))
