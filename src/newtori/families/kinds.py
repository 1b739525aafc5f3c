"""What a bifurcation is called. Everything here is collective."""

import numpy as np

from newtori.descent import Run
from newtori.equations import Closure, Residual, State
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.found import Spectrum

SINGULAR = 1e5  # response of the bordered operator to the critical bundle, from which another branch crosses
STILL = 1e-5  # angle of a multiplier, or frequency in its scale, below which a multiple exponent is taken to be real


def of_parity(parity: directions.Parity | None) -> str:
    """The bifurcation at which a bundle of this parity is critical. A "branch" may yet be a fold."""
    return "hopf" if parity is None else "doubling" if parity.sign < 0 or parity.is_one_sided else "branch"


def of_bundle(bundle: Bundle) -> tuple[str, float | None]:
    """The kind, and at a Hopf point the new shift or frequency."""
    kind = of_parity(directions.parity(bundle))
    return kind, abs(float(bundle.state.left_side.reduced(bundle.exponent.imag))) if kind == "hopf" else None


def likely(state: State, spectrum: Spectrum, index: int) -> tuple[str, float | None]:
    """The same for an exponent of the spectrum that has no smooth bundle."""
    parity, angle = directions.likely_parity(state, spectrum, index)
    left_side = state.left_side
    if parity is None and abs(left_side.reduced(2 * angle)) > STILL * left_side.frequency_scale:
        return "hopf", abs(float(left_side.reduced(angle)))
    return of_parity(parity) if parity else "branch" if left_side.gain(1j * angle).real > 0 else "doubling", None


def is_regular(run: Run, closure: Closure, state: State, bundle: Bundle) -> bool:
    """Whether the free quantities make up for this real critical bundle, so that no other branch crosses.

    With another parameter free, a family passes a saddle-node without turning.
    """
    if bundle.is_complex:
        return False
    transform = run.transform(state)
    operator = closure.linearize(Residual(state, transform), transform)[0]
    column = state.left_side.times_mass(bundle.on(state).flat) * state.left_side.transport(transform, state.shift)
    right = operator.join(column, np.zeros(operator.border.count))
    with run.solvers.for_analysis() as linear:
        response, relative_residual = linear.solve(operator, right, 1e-4)
        return relative_residual < 1e-2 and linear.norm(response) < SINGULAR
