"""Which unknowns and conditions close the invariance equation, and the linear system of one step.

Unfolding terms follow Muñoz-Almaraz, Freire, Galán, Doedel and Vanderbauwhede, "Continuation of periodic orbits in
conservative and Hamiltonian systems", Physica D 181 (2003).
"""

from dataclasses import dataclass, replace

import numpy as np

from newtori.equations import damping, sampling
from newtori.equations.border import Border
from newtori.equations.linearization import Linearization
from newtori.equations.operator import Operator
from newtori.equations.quantities import Constraint, Drift, Parameter, Quantity, Shift
from newtori.equations.residual import Residual
from newtori.equations.state import State
from newtori.grid import Transform, resample


@dataclass(frozen=True)
class Closure:
    """The unknowns are the unfolding terms, then the `free` quantities in their scales, then any drifts. The conditions
    are the phases, then the state's constraints, then that steps stay normal to the `chord` between two tori, then a
    phase for each drift.

    A `symplectic` torus has an unfolding term for each internal angle, and a conserved quantity has one. They only
    give each linear system room. They never enter the residual, which therefore cannot vanish unless they do.
    Linear invariants need neither a term nor a condition: see `equations.damping`.
    """

    free: tuple[Quantity, ...] = ()
    symplectic: bool = False
    chord: tuple[State, State] | None = None

    @property
    def frees_shift(self) -> bool:
        return any(isinstance(quantity, Shift) for quantity in self.free)

    def unknowns(self, state: State) -> tuple[Quantity, ...]:
        """All that follow the unfolding terms."""
        rate = state.calibration.frequency_scale
        return *self.free, *(Drift(index, scale=rate) for index in range(len(state.model.drifts)))

    def unfoldings(self, state: State) -> int:
        """How many unfolding terms there are."""
        return state.internal_angles * self.symplectic + len(self._conserved(state))

    def linearize(
        self,
        residual: Residual,
        transform: Transform,
        jacobian: Linearization | None = None,
        lagged: dict | None = None,
    ) -> tuple[Operator, np.ndarray]:
        """The operator and the right-hand side of Newton's step, with J as given, if it is. Collective.

        The sensitivities to parameters are put into `lagged`, or taken from it if they are there.
        """
        state, x = residual.state, residual.points
        equation, transport = state.equation, state.left_side.transport(transform, state.shift)
        rows = [state.tangent(axis) for axis in range(state.internal_angles)]
        gradients = {constraint: constraint.gradient(state, x, transform) for constraint in state.constraints}
        columns = [state.times_omega(tangent) * transport for tangent in rows] if self.symplectic else []
        columns += [gradients[constraint] * transport for constraint in self._conserved(state)]
        columns = [state.left_side.times_mass(column) for column in columns]
        for column in columns if equation.section else ():
            column[equation.section.coordinate] = 0  # type: ignore[union-attr]
        rows += gradients.values()
        first = len(columns)
        corner = np.zeros((first + len(self.free),) * 2)
        for index, quantity in enumerate(self.free, first):
            found = (lagged or {}).get(quantity) or quantity.sensitivity(state, x, transform)
            if lagged is not None and isinstance(quantity, Parameter):
                lagged[quantity] = found
            column, misses = (part * quantity.scale for part in found) if quantity.scale else found
            corner[state.internal_angles : len(rows), index] = misses
            columns.append(column)
        if self.chord:
            normal, corner[-1, first:] = self.along_chord(state)
            rows.append(normal)
        if slides := state.slides(transform):
            rows += slides
            columns += [state.left_side.times_mass(slide) * transport for slide in slides]
            corner = np.pad(corner, (0, len(slides)))
            corner[-len(slides) :, -len(slides) :] = np.diag([not state.layout.norm(slide) for slide in slides])
        rough, cheapest = sampling.for_newton(state, x, has_border=bool(columns))
        jacobian = jacobian or cheapest.linearize(x)
        if invariants := state.calibration.linear_invariants:
            jacobian, rates = (
                damping.Damped(jacobian, equation.linear_invariants),
                np.zeros((len(columns), len(invariants))),
            )
            for index, quantity in enumerate(self.free, first):
                rates[index] = quantity.linear_sensitivity(state) * (quantity.scale or 1.0)
            columns = [damping.completed(state, transform, *each) for each in zip(columns, rates, strict=True)]
        border = Border(state.layout, equation.dimension, columns, rows, corner)
        del columns, rows, gradients, slides
        roughness = residual.roughness() if self.symplectic else None
        operator = Operator(transform, jacobian, state.left_side, state.shift, border, damping.damped(rough), roughness)
        return operator, self.right_side(operator, residual)

    def _conserved(self, state: State) -> list[Constraint]:
        """The constraints that get an unfolding term. On the whole torus of a Hamiltonian flow, that of
        the energy would be a sum of the others."""
        return (
            []
            if self.symplectic and state.equation.is_whole
            else [constraint for constraint in state.constraints if constraint.unfolds]
        )

    def right_side(self, operator: Operator, residual: Residual) -> np.ndarray:
        """−F, and then minus what each condition misses: nothing for the phases and the chord."""
        state, series = residual.state, residual.coefficients
        misses, linear = np.split(residual.violations, [len(state.constraints)])
        if linear.size:
            series = damping.completed(state, operator.transform, series, linear, state.scaled(state.coefficients))
        right = operator.join(
            series, np.pad(misses, (state.internal_angles, bool(self.chord) + len(state.model.drifts)))
        )
        return np.negative(right, out=right)

    def along_chord(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The unit vector along the chord: its scaled coefficients on the state's grid, and its free quantities."""
        assert self.chord
        start, end = (resample(at.coefficients, at.layout, state.layout) for at in self.chord)
        series = state.scaled(end - start)
        changes = np.array([quantity.change(*self.chord) for quantity in self.free])
        length = np.hypot(state.layout.norm(series), np.linalg.norm(changes))
        return series / length, changes / length

    def moved(self, state: State, series: np.ndarray, extras: np.ndarray, step: float) -> State:
        """The state after `step` times a solution of the linear system."""
        state = damping.anchored(state) if state.contents is None else state
        result = replace(
            state, coefficients=np.add(state.coefficients, change := step * state.scaled(series, 1), out=change)
        )
        for quantity, amount in zip(self.unknowns(state), extras[self.unfoldings(state) :], strict=True):
            result = quantity.changed(result, quantity.value(state) + step * amount * (quantity.scale or 1.0))
        return result if self.chord else result.anchored_to(state)
