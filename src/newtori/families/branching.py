"""The first tori of the family that is born at an event. Everything here is collective."""

from dataclasses import replace

import numpy as np

from newtori.descent import Attempt, Grids, Run, Solution, neutral
from newtori.equations import Closure, Decay, State, Tolerance, sampling
from newtori.equations.angles import covered, in_new_angles
from newtori.equations.forms import as_map, with_time_scale
from newtori.equations.quantities import ENERGY, Parameter, Quantity, Shift
from newtori.errors import InputError, NoTorus, Undefined
from newtori.families import kinds, predictor
from newtori.families.route import with_scale
from newtori.grid import Layout, resample
from newtori.linear.factory import Solvers
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.verdict.event import Exponents

DISTANCES = (1e-2, 2e-3, 4e-4, 5e-2)  # of the first torus from the critical one, in the scales, as they are tried
FURTHER = 1.4  # times that, for the second
NEW_POINTS = 12  # along a new angle
MOVES = 1e-9  # change of the parameter between those two, in its scale, below which it does not vary along the branch
NO_ONE_BRANCH = "in a conservative system, tori with one more angle fill the stable side; solve for one"


def require_branch(kind: str, state: State, quantity: Quantity) -> None:
    if kind == "fold":
        raise InputError("no family is born at a fold: `continue` follows the old one round it")
    if kind != "branch" and not (isinstance(quantity, Parameter) or quantity == ENERGY):
        raise InputError(f"the {quantity} means something else on the new family; follow the old one in a parameter")
    if kind == "hopf" and state.calibration.symplectic:
        raise InputError(NO_ONE_BRANCH)


class Onset:
    """The critical torus in the form of the new family, as the `origin`, and the `direction` it leaves in.

    The `neighbour` lies on the old family. The `quantity` must have a scale.
    """

    def __init__(
        self, kind: str, state: State, neighbour: State, closure: Closure, quantity: Quantity, solvers: Solvers
    ) -> None:
        self.closure, self.quantity = closure, quantity
        self._slope: float | None = None  # of the scaled quantity along the direction, if the two sides differ
        if kind == "hopf" and _is_conservative(state, neighbour, closure, solvers):
            raise InputError(NO_ONE_BRANCH)
        bundle = _critical(state, kind, solvers)
        state = replace(bundle.state, equation=state.equation)
        if kind == "hopf":
            self._add_angle(state, bundle)
        else:
            parity, self.origin, matrix = directions.parity(bundle), state, np.eye(len(state.shift), dtype=int)
            assert parity
            if parity.is_one_sided:
                self.origin, matrix = covered(state, parity.halves, parity.sign, is_least=True)
            elif kind == "doubling":
                squared = as_map(state.equation).raised(2)
                self.origin = replace(state, shift=2 * state.shift % (2 * np.pi)).under(squared)
            wave = parity.halves @ matrix // 2
            self.direction = directions.real_part(bundle, self.origin.layout, matrix, wave, is_real=True)
            if kind == "branch":
                self._cross(neighbour)
        x = self.origin.points(self.origin.transform())
        measured = {each: each.measure(self.origin, x) for each in self.origin.constraints if each != ENERGY}
        self.origin = replace(self.origin, constraints=self.origin.constraints | measured)

    def first_tori(self, run: Run, tolerance: Tolerance, end: float, side: int) -> tuple[Grids, list[Solution]]:
        """Two tori, on the side that heads for `end`; or if `side` is −1, on the other."""
        grids = Grids(run.team, self.origin.equation, len(self.origin.shift), run.settings)
        start, failure = self.quantity.value(self.origin), NoTorus("diverged", "the new family passes its end at once")
        for distance in DISTANCES:
            try:
                first = self._solved(run, grids, tolerance, self._pushed(distance))
                is_away = (self.quantity.value(first.state) - start) * (end - start) < 0
                if (self._slope is not None and is_away) != (side < 0):
                    first = self._solved(run, grids, tolerance, self._pushed(-distance))
                moving, layout = (*self.closure.free, self.quantity), first.state.layout
                guess = predictor.extrapolate([self.origin, first.state], [0, 1], FURTHER, moving, layout)
                second = self._solved(run, grids, tolerance, guess)
            except Undefined as reason:
                failure = NoTorus("undefined", str(reason))
                continue
            except NoTorus as error:
                failure = error
                continue
            if abs(self.quantity.change(first.state, second.state)) <= MOVES:
                failure = NoTorus("degenerate", f"{self.quantity} does not change along it")
            elif (self.quantity.value(second.state) - start) / (end - start) < 1:
                return grids, [first, second]
        raise NoTorus(failure.status, f"the new family could not be started: {failure.detail}")

    def _pushed(self, distance: float) -> State:
        origin = self.origin
        state = replace(origin, coefficients=origin.coefficients + distance * origin.scaled(self.direction, 1))
        change = distance * (self._slope or 0.0) * (self.quantity.scale or 1.0)
        return self.quantity.changed(state, self.quantity.value(origin) + change)

    def _solved(self, run: Run, grids: Grids, tolerance: Tolerance, guess: State) -> Solution:
        free = (*(with_scale(each, guess) for each in self.closure.free), self.quantity)
        arc = replace(self.closure, free=free, chord=(self.origin, guess))
        guess = sampling.calibrated(guess.on(grids.fitted(Decay(guess), 1e-8)), tolerance)
        return Attempt(run, grids, arc, tolerance, judged_under=self.closure).solve(guess)

    def _cross(self, neighbour: State) -> None:
        """Makes the direction normal to the old family, so that the corrector cannot fall back on that."""
        origin, layout = self.origin, self.origin.layout
        along = origin.scaled(resample(neighbour.coefficients, neighbour.layout, layout) - origin.coefficients)
        change = self.quantity.change(origin, neighbour)
        share = layout.inner(along, self.direction) / (layout.inner(along, along) + change**2)
        self.direction = self.direction - share * along
        size = float(np.hypot(layout.norm(self.direction), share * change))
        self.direction, self._slope = self.direction / size, -share * change / size

    def _add_angle(self, state: State, bundle: Bundle) -> None:
        """For a Hopf point: the origin with a new first angle, whose shift is free."""
        old, angle = state.layout, state.left_side.reduced(bundle.exponent.imag)
        layout, matrix = Layout(old.team, [NEW_POINTS, *old.shape]), np.eye(old.axes, old.axes + 1, 1, dtype=int)
        shift = np.append(abs(angle), state.shift)
        self.origin = in_new_angles(state, with_time_scale(state.equation, shift), layout, matrix, shift)
        wave = np.eye(old.axes + 1, dtype=int)[0] * (1 if angle > 0 else -1)
        self.direction = directions.real_part(bundle, layout, matrix, wave, is_real=False)
        free = (Shift(each.axis + 1) if isinstance(each, Shift) else each for each in self.closure.free)
        self.closure = replace(self.closure, free=(Shift(0), *free))


def _is_conservative(state: State, neighbour: State, closure: Closure, solvers: Solvers) -> bool:
    """Whether the exponents beside the event come in pairs ±λ. That there is an invariant does not show it."""
    if not state.constraints:
        return False
    tolerance = Tolerance()
    beside = neutral.restored(sampling.calibrated(neighbour, tolerance), solvers)
    exponents = stability.analyse(beside, 8, solvers, closure, is_rough=True).all_exponents
    assert exponents
    return Exponents(*exponents).are_paired


def _critical(state: State, kind: str, solvers: Solvers) -> Bundle:
    """The bundle of this kind whose exponent is nearest zero."""
    spectrum = stability.analyse(state, 8, solvers, None)
    assert spectrum.all_exponents
    for index in np.argsort(abs(spectrum.all_exponents.values), kind="stable")[:4].tolist():
        bundle = directions.bundle_of(state, spectrum, index, solvers, is_deflated=True)
        if bundle and kinds.of_parity(directions.parity(bundle)) == kind:
            return bundle
    raise NoTorus("no-fit", "the critical direction has no smooth bundle, along which a new family could start")
