"""Making the equation of a model: that of its map's torus, or that of its whole torus."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from newtori.equations import scales
from newtori.equations.calibration import Calibration
from newtori.equations.covering import ONCE, Covering
from newtori.equations.equation import Equation
from newtori.equations.field import Compilation, divided_by_mass
from newtori.equations.flow_maps import FlowMap
from newtori.equations.flows import FlowEquation
from newtori.equations.integrated import IntegratedMap
from newtori.equations.maps import MapEquation
from newtori.equations.semilinear import SemilinearMap
from newtori.equations.stepped import SteppedMap
from newtori.equations.steps import Steps
from newtori.errors import InputError
from newtori.models import Model
from newtori.models.stepper import is_stepper

E = TypeVar("E", bound=Equation)
_STIFF_IF_COMPILED = 1e5  # the fastest rate of decay times a period, beyond which even compiled explicit steps are slow


def map_equation(model: Model, covering: Covering = ONCE) -> MapEquation:
    if is_stepper(model):
        return SteppedMap(model, _untried(model), covering)
    kind = SemilinearMap if model.semilinear else FlowMap if model.is_field else MapEquation
    equation = kind(model, _untried(model), covering)
    if not (model.mass and model.function):
        return equation
    # The map of a singular mass can still be cut from the whole torus, so it is refused only when it is evaluated.
    return equation.recalibrated(function=divided_by_mass(model, model.function, None))


def flow_equation(model: Model, covering: Covering = ONCE) -> FlowEquation:
    if is_stepper(model):
        raise InputError("the torus of a stepper is that of its time-T map, so leave out torus.whole")
    if not model.is_field:
        raise InputError("torus.whole needs a vector field; a map has nothing between its iterates")
    if not covering and model.power > 1 and model.period:  # its orbits repeat only after that many periods
        covering = Covering((model.power, *[1] * (len(model.frequencies) - 1)))
    return FlowEquation(model, _untried(model), covering)


def underlying_flow(stepper: Model) -> FlowEquation:
    """The outline of the field that a stepper integrates: its angles and its forcing, but no function."""
    forcing = np.array([] if stepper.has_free_period or not stepper.period else [2 * np.pi / stepper.period])
    angles = {"angles": stepper.angles, "angle_periods": stepper.angle_periods}
    return flow_equation(Model(stepper.dimension, None, {}, is_field=True, frequencies=forcing, **angles))  # type: ignore[arg-type]


def asked_for(model: Model, whole: bool, earlier: Equation | None) -> Equation:
    """The equation of a solve. If the guess is the torus of an `earlier` one, it passes on its power and covering."""
    model = replace(model, power=earlier.model.power if earlier and model.power == 1 else model.power)
    covering = ONCE
    if earlier and earlier.is_whole == whole and earlier.model.power == model.power:
        covering = earlier.covering
    return flow_equation(model, covering) if whole else map_equation(model, covering)


def as_map(equation: Equation) -> MapEquation:
    """For a caller that has made it with `map_equation`."""
    assert isinstance(equation, MapEquation)
    return equation


def single_step(equation: Equation) -> MapEquation | None:
    """The same map with the power 1 and the model's own forced angles, if it is ready to be evaluated."""
    lacks_steps = equation.is_expensive and not (equation.calibration.steps.count or is_stepper(equation.model))
    if not isinstance(equation, MapEquation) or lacks_steps:
        return None
    return replace(equation, model=replace(equation.model, power=1), covering=ONCE)


def with_functions(outline: Equation, model: Model) -> Equation:
    """The equation of a result, with the functions of this model and the result's own parameters and scales."""
    model, old = (
        replace(
            model.with_parameters(outline.model.parameters), power=outline.model.power, drifts=outline.model.drifts
        ),
        outline.calibration,
    )
    equation = (flow_equation if outline.is_whole else map_equation)(model, outline.covering)
    if isinstance(equation, SteppedMap):  # the noise that set its tolerance may not show in every trial
        equation = equation.with_measurements(equation.measurements._replace(jump=3 * old.floor))
    return (
        equation
        if equation.is_trusted
        else with_scales(equation, old).recalibrated(frequency_scale=old.frequency_scale)
    )


def with_scales(equation: Equation, measured: Calibration) -> Equation:
    """With the scales that were measured on the same model in another equation."""
    return equation.recalibrated(scale=measured.scale, has_scale=measured.has_scale, symplectic=measured.symplectic)


def with_time_scale(equation: E, frequencies: np.ndarray) -> E:
    """With the largest of these frequencies as the unit of all. A map has no such unit."""
    if not (equation.is_whole and frequencies.any()):
        return equation
    return equation.recalibrated(frequency_scale=float(scales.grouped(abs(frequencies).max(keepdims=True))[0]))


def in_time(
    equation: Equation, x: np.ndarray, theta: np.ndarray | None = None, period: float = 0.0
) -> IntegratedMap | None:
    """The integrator of the same field, for orbits that start near the points x and change much in this period.

    `theta` holds all the forced angles at those points, by default 0. Returns None if the model is a map.
    """
    if equation.is_whole:
        equation = equation.explicit("following an orbit") or equation
        calibration = replace(equation.calibration, frequency_scale=1.0, steps=Steps(is_stiff=equation.is_large))
        flow = replace(map_equation(equation.model), calibration=calibration)
        assert isinstance(flow, IntegratedMap)
        t, theta = flow.clock(np.zeros((len(flow.model.frequencies), x.shape[1])) if theta is None else theta)
        flow = replace(flow, calibration=flow.field.verified(t, x, theta, equation.duration).calibration)
        if flow.is_stiff or not flow.field.compiled:
            return flow
        matrices = np.nan_to_num(np.moveaxis(flow.field.jacobian(t, x, theta), -1, 0))
        is_stiff = -np.linalg.eigvals(matrices).real.min() * period > _STIFF_IF_COMPILED
        return flow.recalibrated(compilation=None) if is_stiff else flow  # LSODA then chooses its own method
    return equation if isinstance(equation, IntegratedMap) else None


def _untried(model: Model) -> Calibration:
    code = Compilation(model, model.function.function) if model.is_field and model.function else None
    return replace(Calibration.untried(model), compilation=code)
