"""Descent from coarse grids to fine ones, until the error is small enough."""

from dataclasses import replace

import numpy as np

from newtori import arrays
from newtori.descent.grids import Grids
from newtori.descent.newton import StepControl, Stuck, descend
from newtori.descent.run import Run
from newtori.equations import Closure, Decay, State, Tolerance, sampling
from newtori.equations.residual import Residual, units
from newtori.grid import Layout
from newtori.linear.solver import STALL
from newtori.verdict import accuracy, audit, shape
from newtori.verdict.accuracy import Accuracy

NOT_THE_GRID = 1000  # an error this many times the tail of the modes comes from noise, and no grid will lower it
FRUITLESS = 3  # finer grids in a row that do not lower the error by that factor, before giving up
ROUGH = 1e-4  # error of a KAM torus that one finer grid would halve, if it came from the grid
NEAR_ROUNDING = 1e-10  # error below which a failure is not put down to the way that was taken
OUTGROWN = 100  # times its scale, at which a coordinate is measured again
_SMALLEST_INTEGRATION_ERROR = 1e-13


class Refinement:
    """Descends and refines the grid. `state` is the last iterate, with its return `times`, and its `accuracy` if that
    was measured. Collective.

    No step is shorter than `shortest`, and no grid has more than `most_points`. If there is another way to the torus,
    it gives up as soon as a finer grid fails to help a stalled GMRES: long steps have then spoilt its resonant modes.
    """

    def __init__(
        self, run: Run, grids: Grids, closure: Closure, shortest: float, most_points: float, has_other_way: bool = False
    ) -> None:
        self.run, self.grids, self.closure = run, grids, closure
        self.shortest, self.most_points, self.has_other_way = shortest, most_points, has_other_way
        self.state: State
        self.times: np.ndarray | None = None
        self.accuracy: Accuracy | None = None

    def reach(self, state: State, aim: Tolerance) -> None:
        """Raises Stuck unless the error comes within the aim."""
        self.state, self.accuracy, self._aim = self.grids.widened(state), None, aim
        self._size = (
            Decay(state).size if state.left_side.magnifies_noise else np.inf
        )  # at which the rounding floor was measured
        errors: list[float] = []
        while not self._descend():
            if self.accuracy is None:  # it has new scales
                continue
            error = float(self.accuracy.largest.max())
            errors.append(error)
            short = f"the error is {self.accuracy.error:.1e} on {self.state.layout} points"
            if self._decay.tail < error / 300 and (refined := self._better_integrated(error)):
                self.state = refined
                continue
            if (
                self._decay.tail < error / NOT_THE_GRID / self._stiffness()
                or self.accuracy.typical < 2 * self._rounding()
            ):
                if not (feature := audit.hidden_feature(self.state, self._bounds)):
                    raise Stuck("stalled", f"{short}, from noise in the map rather than from the grid")
                self._refine(self.grids.holding(self.state.layout, feature.modes or ()), f"{short}: {feature.detail}")
                errors.clear()
                continue
            is_fruitless = len(errors) > 1 and error > max(errors[-2] / FRUITLESS, NEAR_ROUNDING)
            if self.has_other_way and is_fruitless and self._first_relative_residual > STALL:
                raise Stuck("stalled", f"{short}, where GMRES makes no progress")
            is_chaos = self.closure.symplectic and self.grids.axes > 1 and error > max([ROUGH, *errors[-2:-1]]) / 2
            if (is_chaos and len(errors) > 1) or (
                len(errors) > FRUITLESS and min(errors[-FRUITLESS:]) > errors[-FRUITLESS - 1] / FRUITLESS
            ):
                raise Stuck("under-resolved", f"{short}, and finer grids do not lower it")
            # The tail sums over all coordinates, of which the error takes the largest.
            finer = self.grids.finer(self._decay, self._goal / 5 * max(1, self.accuracy.typical / error))
            self._refine(finer, short)

    def _refine(self, finer: Layout | str, short: str) -> None:
        """Goes on to a finer grid, or else says why there is none, after what falls `short` on this one."""
        if isinstance(finer, str):
            raise Stuck("under-resolved", f"{short}, and {finer}")
        if finer.size > self.most_points:
            raise Stuck("diverged", f"{short}, far more than the last torus needed")
        self.state = self.state.on(finer)

    def _descend(self) -> bool:
        """True once within the aim, and False once this grid can give no more."""
        control, is_truncation_limited = StepControl(self.shortest), False
        self._first_relative_residual = 0.0  # of the first linear solve on this grid
        try:
            for residual in descend(self.state, self.closure, self.run, control):
                if not self._accept(residual):
                    return False
                tail, bounds = self._decay.tail, self._bounds
                self._first_relative_residual = self._first_relative_residual or control.relative_residual
                excess = max((residual.largest / bounds).max(), *abs(residual.violations) / self._goal, 1e-300)
                is_truncation_limited = residual.norm < min(
                    10 * tail, 1e-3 * max(1, self._decay.size / 10)
                )  # the modes at the cut matter
                noise = self.state.equation.noise / 2 if self.state.left_side.magnifies_noise else 0.0
                control.floor = max(0.15 * residual.norm / excess, tail / 100, 0.01 * self._decay.rounding, noise)
                control.brief = is_truncation_limited and isinstance(self.grids.finer(self._decay, self._goal), Layout)
                is_slow = control.brief and control.relative_residual > 0.3
                if is_slow or excess <= 1 or residual.norm <= max(tail / 3, self._goal / 30):
                    found = self._measure(residual)
                    if found.excess(bounds) <= 1:
                        return True
                    if is_slow or found.typical > 2.5 * residual.norm:
                        return False
        except Stuck as stuck:
            self._first_relative_residual = self._first_relative_residual or control.relative_residual
            if stuck.args[0] == shape.COLLAPSED.status or not is_truncation_limited:
                raise
            return self._measure(residual).excess(self._bounds) <= 1
        return False

    def _accept(self, residual: Residual) -> bool:
        """False if the descent must start again, in new scales or above a new floor."""
        self.state = state = residual.state
        self.times, self.accuracy, self._decay = residual.times, None, Decay(state)
        if state.calibration.has_scale and self._decay.size > OUTGROWN:
            sizes = state.layout.team.max(arrays.largest(state.scaled(residual.points)))
            sizes[list(state.model.angles)] = 0
            if sizes.max() > OUTGROWN:
                self.state = sampling.rescaled(state, residual.largest * units(state) / 1e3)
                if not np.array_equal(self.state.equation.scale, state.equation.scale):
                    self.state = sampling.calibrated(self.state, self._aim)
                    return False
        if self._decay.size > 3 * self._size:
            self._size, checked = self._decay.size, sampling.checked(state)
            if checked.calibration.floor > max(2 * state.calibration.floor, self._aim.strictest(state) / 1000):
                self.state = checked
                return False
        thickness = shape.thickness(state)
        if thickness < shape.THINNEST:
            raise Stuck(shape.COLLAPSED.status, shape.COLLAPSED.detail)
        self._bounds = np.minimum(self._aim.bounds(state), shape.SHARPNESS * thickness)
        self._goal = float(self._bounds.min())
        return True

    def _measure(self, residual: Residual) -> Accuracy:
        self.accuracy = accuracy.measure(self.state, self.run.transform(self.state), self._bounds)
        return self.accuracy

    def _stiffness(self) -> float:
        """How many times its own size a mode at the cut may put into the residual."""
        state = self.state
        return (
            max(1.0, state.equation.noise / self._decay.rounding, *state.layout.modes)
            if state.left_side.magnifies_noise and state.layout.axes
            else 1.0
        )

    def _rounding(self) -> float:
        return max(self._decay.rounding, self.state.equation.noise)

    def _better_integrated(self, error: float) -> State | None:
        """The state with a more accurate integration, if the present one is what limits it."""
        if (equation := self.state.equation.refined()) is None or error < _SMALLEST_INTEGRATION_ERROR:
            return None
        refined = replace(self.state, equation=equation)
        return refined if Residual(refined, self.run.transform(refined)).largest.max() > error / 3 else None
