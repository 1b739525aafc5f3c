"""The one function that says whether an iterate is a torus."""

from dataclasses import dataclass, replace

from newtori.equations import Closure, State, Tolerance
from newtori.equations.quantities import ENERGY
from newtori.grid import Transform
from newtori.linear.factory import Solvers
from newtori.verdict import accuracy, audit, existence, shape, sliding
from newtori.verdict.accuracy import Accuracy
from newtori.verdict.doubt import Doubt


@dataclass(frozen=True, eq=False)
class Verdict:
    state: State  # with its equation as it was found to be here
    error: float
    is_accurate: bool
    doubt: Doubt | None

    @property
    def status(self) -> str:
        return self.doubt.status if self.doubt else "converged"


def judge(
    state: State,
    closure: Closure,
    tolerance: Tolerance,
    transform: Transform,
    solvers: Solvers,
    known: Accuracy | None = None,
) -> Verdict:
    """The verdict depends on the iterate alone, and not on the way to it. Collective.

    `known` saves measuring the error again, if the equation turns out to be what it was measured with.
    """
    bounds, given = tolerance.bounds(state), state.calibration
    state = audit.rechecked(state, transform)
    if known and known.state.coefficients is state.coefficients and state.calibration.evaluates_as(given):
        found = replace(known, state=state)
    else:
        found = accuracy.measure(state, transform, bounds)
    if not found.excess(bounds) <= 1:
        return Verdict(state, found.error, False, Doubt("under-resolved", f"the error is {found.error:.2e}"))
    audit.require_symmetric(state, tolerance.strictest(state))
    if state.calibration.energy and not closure.symplectic and ENERGY not in state.constraints:  # the torus could slide
        level = ENERGY.measure(state, state.points(transform))
        found = replace(found, state=replace(state, constraints=state.constraints | {ENERGY: level}))
    doubt = (
        shape.flaw(state, float(found.largest.max()))
        or sliding.flaw(state, transform, solvers)
        or audit.hidden_feature(state, bounds)
        or existence.doubt(found, closure, transform, solvers)
    )
    return Verdict(state, found.error, True, doubt)
