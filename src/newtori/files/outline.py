"""What a result records of its equation: all but the user's functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.equations import Equation
from newtori.equations.covering import Covering
from newtori.equations.forms import flow_equation, map_equation
from newtori.models import Model, Section
from newtori.models.catalogue import built_in
from newtori.models.stepper import SteppedModel, is_stepper


def outline(equation: Equation) -> dict[str, Any]:
    """In plain types."""
    model, calibration = equation.model, equation.calibration
    facts = {
        "name": model.name,
        "dimension": model.dimension,
        "angles": list(model.angles),
        "angle_periods": list(model.angle_periods),
        "power": model.power,
        "covering": vars(equation.covering),
        "symplectic": calibration.symplectic,
        "period": model.period,
        "section": model.section and vars(model.section),
        "forcing": equation.forcing.tolist(),
        "scale": calibration.scale.tolist() if calibration.has_scale else None,
        "rate": calibration.frequency_scale if equation.is_whole else None,
    } | ({"is_stepper": True, "floor": calibration.floor} if is_stepper(model) else {})
    return facts | {key: value for key in ("drifts", "is_complex", "coordinates") if (value := getattr(model, key))}


def from_outline(stored: Mapping[str, Any], parameters: Mapping[str, Any], homotopy: float) -> Equation:
    """Runs no code of the user's, so only a built-in gets its functions."""
    power, rate = int(stored.get("power", 1)), stored.get("rate")
    if stored["name"]:
        model = built_in(stored["name"], parameters, stored["section"], power).model
    else:
        model = Model(
            int(stored["dimension"]),
            None,
            dict(parameters),
            is_field=bool(rate or stored["period"] or stored["section"]),
            angles=tuple(stored["angles"]),
            angle_periods=tuple(stored.get("angle_periods", ())),
            power=power,
            symplectic=stored["symplectic"],
            section=stored["section"] and Section(**stored["section"]),
            period=stored["period"],
            frequencies=np.array([] if stored.get("is_point") else stored["forcing"], float),  # version 0.2 stored one
        )
        names = tuple(map(str, stored.get("coordinates", ())))
        model = replace(model, is_complex=bool(stored.get("is_complex")), coordinates=names)
        model = SteppedModel.of(model) if stored.get("is_stepper") else model
    model = replace(model, drifts=tuple(map(float, stored.get("drifts", ()))))
    covering = Covering(**{name: tuple(map(int, counts)) for name, counts in stored.get("covering", {}).items()})
    equation = (flow_equation if rate else map_equation)(replace(model, homotopy=homotopy), covering)
    equation = equation.recalibrated(frequency_scale=float(rate or 1), floor=float(stored.get("floor", 0)))
    if stored.get("scale"):
        return equation.recalibrated(scale=np.array(stored["scale"], float).reshape(model.dimension), has_scale=True)
    return equation
