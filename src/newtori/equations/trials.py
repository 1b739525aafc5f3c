"""Trying a user's functions out on sample points, which must be the same on every rank. Nothing here is collective.

Each function takes an equation, points x (d, n), and the model's own forced angles θ there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from newtori.arrays import wrap
from newtori.equations import conservation, integrals, scales
from newtori.equations.linearization import STORED_UP_TO
from newtori.equations.symmetry import require_symmetries
from newtori.errors import InputError
from newtori.grid import ALONE, Team
from newtori.log import log
from newtori.models import Arguments, Differentiable, Function, noise
from newtori.models.derivatives import scattered

if TYPE_CHECKING:
    from newtori.equations.equation import Equation

E = TypeVar("E", bound="Equation")

SIGNIFICANT = 1e3  # times its own error, from which the size of a coordinate is believed
RESCALING = 4.0  # the change of a scale that is worth new factorizations
SYMPLECTIC = 1e-10  # defect up to which a system is found symplectic. Differences give J no better
ROUGH_RESOLVENT = 4.0  # factor by which a resolvent may be off where z M prevails
CONSERVED = 1e-8  # defect up to which a declared energy or symplectic form is believed
USUAL_PERIODS = (1.0, 360.0, 2 * np.pi)  # of an angle: turns, degrees and radians
REPEATS = 1e-6  # relative change after a turn of an angle, up to which that is rounding in the user's reduction
REPEATS_IN_TIME = 1e-10  # the same after a period of the forcing


def called_by(equation: E, function: Function) -> E:
    """With its function called in this way."""
    return equation.recalibrated(function=replace(equation.function, function=function))


def callable_at(equation: E, x: np.ndarray, theta: np.ndarray) -> E:
    """Set to call its function with as many points at once as that can take."""
    return called_by(
        equation, equation.function.function.checked(equation.arguments(x, theta), equation.model.keywords)
    )


def rescaled(equation: E, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> E:
    """With the scales of these points. A coordinate that is not well above its error `doubt` keeps its scale."""
    model, old = equation.model, equation.calibration
    is_angle = np.isin(np.arange(model.dimension), model.angles)
    with np.errstate(all="ignore"):
        equation, sizes = callable_at(equation, x, theta).sized(x, theta)
        sizes = scales.driven(lambda x: moves(equation, x, theta), x, np.where(is_angle, model.radians, sizes))
        if doubt is not None:
            sizes = np.where(sizes > SIGNIFICANT * doubt, sizes, old.scale if old.has_scale else 0.0)
        scale = np.where(is_angle, model.radians, scales.grouped(sizes))
        floor = np.minimum(scales.ABOVE_NOISE * _noise(equation, x, theta, scale), max(scale.max(), 1.0))
    scale = np.where(is_angle, model.radians, scales.grouped(np.maximum(scale, floor)))
    if old.has_scale and doubt is not None and abs(np.log(scale / old.scale)).max() <= np.log(RESCALING):
        return equation
    return equation.recalibrated(scale=scale, has_scale=True)


def checked(equation: E, x: np.ndarray, theta: np.ndarray) -> E:
    """With its derivatives confirmed, its periods and its invariants tested, and its rounding errors measured."""
    equation = equation if equation.calibration.has_scale else rescaled(equation, x, theta)
    model, old, arguments = equation.model, equation.calibration, equation.arguments(x, theta)
    equation = equation.recalibrated(
        function=equation.function.checked(arguments, model.keywords, old.scale),
        energy=old.energy and old.energy.checked({"x": x}, model.keywords, old.scale),
        invariants=tuple(each.checked({"x": x}, model.keywords, old.scale) for each in old.invariants),
    )
    with np.errstate(all="ignore"):
        trial = _Trial(equation, scattered(equation.function.function, arguments, model.keywords, old.scale))
        trial.require_periodic_angles()
        if model.is_field:
            trial.require_period_in_time()
        if model.symmetries:
            require_symmetries(equation, trial.arguments)
        errors = _noise(equation, x, theta, old.scale) / old.scale
        found = {
            "noise": max(float(np.linalg.norm(errors)), old.noise if equation.is_expensive else 0.0),
            "floor": errors.max() if equation.left_side.magnifies_noise else 0.0,
        }
        # Under symmetries a Hamiltonian system is closed like any other conservative one.
        may_be_symplectic = model.symplectic is not False and not model.symmetries
        found |= {"symplectic": False} if model.symmetries else {}
        needs = {
            "energy": old.energy,
            "invariants": old.invariants,
            "symplectic": model.symplectic and may_be_symplectic,
        }
        if explicit := equation.explicit(next((f"system.{key}" for key, given in needs.items() if given), None)):
            trial = trial if explicit is equation else _Trial(explicit, trial.arguments)
            found |= trial.symplectic() if may_be_symplectic else {}
            found |= trial.energy() if old.energy else {}
            found |= trial.invariants()
    equation = equation.recalibrated(**found)
    # Searching a large system is left to `Equation.with_structure`, in which the ranks work together.
    return (
        equation if equation.is_large and old.linear_invariants is None else with_linear_invariants(equation, x, theta)
    )


def with_linear_invariants(equation: E, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> E:
    """With those that hold near these points, once it is checked. With a `team` it is collective."""
    linear, model = conservation.found(equation, x, theta, team), equation.model
    if linear is equation.calibration.linear_invariants:
        return equation
    with team.agreement(), np.errstate(all="ignore"):
        near = scattered(equation.function.function, equation.arguments(x, theta), model.keywords, equation.scale)
        linear = integrals.beside_energy(equation.recalibrated(linear_invariants=linear), near["x"])
    return equation.recalibrated(linear_invariants=linear)


def require_resolvent(equation: Equation, x: np.ndarray, theta: np.ndarray) -> None:
    """Refuses a resolvent that does not give a rough vector back from z M − J times it.

    At a large z it must return about that vector. At a small one, the rest of J may prevail, but not reverse it.
    """
    assert equation.model.resolvent
    z, random = equation.left_side.symbol_at(0.0) + np.array([1, 1e4j]), np.random.default_rng(0)
    vectors, jacobian = random.uniform(-1, 1, (len(x), 2)), equation.linearize(x[:, [0, 0]], theta[:, [0, 0]])
    right = z * equation.left_side.times_mass(vectors) - jacobian.times(vectors)
    jacobian.raise_failure()
    shares = (equation.resolved(z, right) * vectors).sum(axis=0) / (vectors**2).sum(axis=0)
    if not ((is_right := shares[0].real > 0) and abs(np.log(shares[1] + 1e-300)) < np.log(ROUGH_RESOLVENT)):
        share = shares[int(is_right)]
        share = share.real if abs(share.imag) < 0.01 * abs(share) else share
        raise InputError(
            f"{equation.model.resolvent.function.name} (system.resolvent) does not solve (z M − L) y = r for the stiff "
            f"part L of {equation.model.label}: it gives {share:.2g} times the solution of a trial. "
            "Check its signs, and that each column of r gets its own z"
        )


def moves(equation: Equation, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The function's values, in the units of x."""
    return equation.duration * _values(equation, equation.arguments(x, theta))


def _values(equation: Equation, arguments: Arguments) -> np.ndarray:
    return equation.function.function(arguments, equation.model.keywords)


def _change(equation: Equation, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The difference between two values of the function, which for a map are states."""
    return after - before if equation.model.is_field else equation.model.difference(after, before)


def _noise(equation: Equation, x: np.ndarray, theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The root-mean-square rounding error of each row of `moves`."""
    arguments = equation.arguments(x, theta)
    twice = {name: np.tile(a, 2) if np.ndim(a) else a for name, a in arguments.items()}
    values, others = _values(equation, arguments), _values(equation, twice | {"x": noise.either_side(x, scale)})
    errors = noise.of_rows(0 * values, _change(equation, np.tile(values, 2), others))
    if equation.left_side.magnifies_noise:  # a stiff field magnifies the rounding of the state, even if it adds none
        moved = _values(equation, arguments | {"x": x + 1e3 * noise.of_points(x)}) - values
        errors = np.maximum(errors, np.sqrt(np.nan_to_num(moved**2, posinf=0).mean(axis=1)) / 1e3)
    return equation.duration * errors


class _Trial:
    """Tests of what is assumed of the function, at `arguments` in general position."""

    def __init__(self, equation: Equation, arguments: Arguments) -> None:
        self.equation, self.model, self.scale = equation, equation.model, equation.scale[:, None]
        self.arguments, self.values = arguments, _values(equation, arguments)

    def require_periodic_angles(self) -> None:
        """The solver sees one period only, so it could not notice a function that does not repeat."""
        model, rows = self.model, [("x", i) for i in self.model.angles]
        if len(rows) > STORED_UP_TO:  # all at once first, each by its own number of turns
            x = self.arguments["x"].copy()
            x[list(model.angles)] += model.turns * np.random.default_rng(0).integers(1, 4, (len(rows), 1))
            rows = rows if self._differs(self._at(x=x), REPEATS) else []
        for key, i in rows + [("theta", i) for i in range(len(self.arguments.get("theta", ())))]:
            period = 2 * np.pi * (model.radians[i] if key == "x" else 1)
            if not self._repeats(key, i, period):
                advice = "scale that angle to radians"
                if key == "x":
                    advice = "give its period in system.angle_periods, or take it out of system.angles"
                    if likely := next((each for each in USUAL_PERIODS if self._repeats(key, i, each)), None):
                        advice = f"it repeats after {likely:g}, so give that in system.angle_periods"
                length = "2π-periodic" if period == 2 * np.pi else f"of period {period:g}"
                raise InputError(f"{model.label} is not {length} in {key}[{i}]: {advice}")

    def require_period_in_time(self) -> None:
        t, period, name = self.arguments["t"], self.model.period, self.model.label
        if period is None:
            if any(self._differs(self._at(t=t + lag * self.equation.duration), REPEATS_IN_TIME) for lag in (0.37, 29)):
                raise InputError(f"{name} depends on t, so it has no return map: give system.period instead")
        elif self._differs(self._at(t=t + period), REPEATS_IN_TIME):
            advice = 'give system.period in full, and in terms of any parameter that changes it, as in "2*pi/w"'
            advice = "write its forcing in terms of theta" if len(self.model.frequencies) > 1 else advice
            raise InputError(f"{name} does not repeat after t = {period:.12g}: {advice}")

    def symplectic(self) -> dict:
        """The calibration's `symplectic` and `keeps_form`: JᵀΩJ = Ω for a map, and JᵀΩ + ΩJ = 0 for a field."""
        equation, d, declared = self.equation, self.model.dimension, self.model.symplectic
        directions = np.eye(d) if d <= STORED_UP_TO else np.random.default_rng(0).uniform(-1, 1, (d, 4))
        images = equation.function.along_each(self.arguments, self.model.keywords, self.scale * directions)
        images, form = np.moveaxis(images, -1, 0) / self.scale, equation.scaled_form[0]
        rows, least = images.swapaxes(1, 2), (abs(form) @ abs(directions)).max(axis=0) / equation.duration
        if self.model.is_field:
            half, terms = rows @ (form @ directions), abs(rows) @ abs(form @ directions)
            defects = abs(half - half.swapaxes(1, 2)) / (terms + terms.swapaxes(1, 2) + least)
        else:
            paired = np.array([form @ image for image in images])
            defects = abs(rows @ paired - directions.T @ (form @ directions)) / (abs(rows) @ abs(paired) + least)
        defect, name = np.nan_to_num(defects).max(), self.model.label
        keeps_form = bool(defect < (CONSERVED if declared else SYMPLECTIC))
        if keeps_form and not equation.calibration.symplectic:
            log.info("%s is symplectic in the order (q, p), and is treated so", name)
        if declared and equation.calibration.keeps_form and not keeps_form:
            log.warning("%s is declared symplectic, but in the order (q, p) it misses that by %.0e", name, defect)
        return {"symplectic": bool(declared or keeps_form), "keeps_form": keeps_form}

    def energy(self) -> dict:
        """The calibration's `energy_scale`; or no `energy`, if that is not conserved."""
        assert self.equation.calibration.energy
        defect, scale = self._integral(self.equation.calibration.energy)
        if defect > CONSERVED:
            log.warning("%s is not conserved, so it is ignored", self.equation.calibration.energy.function.name)
            return {"energy": None}
        return {"energy_scale": scale}

    def invariants(self) -> dict:
        """The calibration's `invariant_scales`. Refuses one that is not conserved."""
        found = [(each.function.name, *self._integral(each)) for each in self.equation.calibration.invariants]
        for name, defect, _ in found:
            if defect > CONSERVED:
                frame = " in the frame that drifts along system.symmetries" if any(self.model.drifts) else ""
                raise InputError(
                    f"{name} (system.invariants) is not conserved by {self.model.label}{frame}: it misses that by "
                    f"{defect:.0e}. Correct it, or leave it out"
                )
        return {"invariant_scales": tuple(scale for *_, scale in found)}

    def _integral(self, integral: Differentiable) -> tuple[float, float]:
        """By what share a function of x misses being conserved, and its scale."""
        x, keywords = self.arguments["x"], self.model.keywords
        gradient = integral.matrices({"x": x}, keywords, self.equation.scale) * self.scale
        slope = np.linalg.norm(gradient, axis=0)
        if self.model.is_field:
            velocity = self.values / self.scale
            defects = (gradient * velocity).sum(axis=0) / slope / np.linalg.norm(velocity, axis=0)
        else:
            before, after = (integral.function({"x": each}, keywords) for each in (x, self.values))
            defects = (after - before) / (abs(before) + slope)
        steepest = np.nan_to_num(abs(gradient)).max(keepdims=True)[0]
        return float(np.nan_to_num(abs(defects)).max()), float(scales.grouped(steepest)[0])

    def _at(self, **changes: np.ndarray) -> np.ndarray:
        return _values(self.equation, self.arguments | changes)

    def _repeats(self, key: str, row: int, period: float) -> bool:
        moved = self.arguments[key].copy()
        moved[row] += period
        after = self._at(**{key: moved})
        if key == "x" and not self.model.is_field:  # a map may carry the turn along
            after[row] = self.values[row] + wrap(after[row] - self.values[row], period)
        return not self._differs(after, REPEATS)

    def _differs(self, others: np.ndarray, allowed: float) -> bool:
        """Whether other values of the function differ from ours by more than this share of their size."""
        reach = (abs(self.arguments["x"]) / self.scale).max(axis=0, initial=1) * self.scale
        change = _change(self.equation, self.values, others)
        return bool((abs(change) > allowed * (abs(self.values) + reach / self.equation.duration)).any())
