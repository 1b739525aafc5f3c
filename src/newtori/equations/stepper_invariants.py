"""What a stepper conserves, from a few calls near one point (d, 1). Nothing here is collective."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from newtori.equations import conservation, null_space, scales
from newtori.equations.linear_invariants import NONE, LinearInvariants, dense, lengths, rows_times
from newtori.equations.stepper_trials import ABOVE_NOISE
from newtori.equations.trials import CONSERVED
from newtori.errors import InputError, Undefined
from newtori.log import log

if TYPE_CHECKING:
    from newtori.equations.stepped import SteppedMap

EVERY_ROW_UP_TO = 24  # states. Of more, only the sums of whole fields are tried
_SPARE = 4  # calls beyond the number of candidates
_SPREAD = 0.05  # of the points, in the scales


def linear(equation: SteppedMap, x: np.ndarray) -> LinearInvariants:
    """Those of the calibration that still hold here; or all that can be found, if they have not been looked for."""
    known, model, d = equation.calibration.linear_invariants, equation.model, equation.dimension
    rows = np.setdiff1d(np.arange(d), model.angles)
    if (known is not None and not known) or not len(rows):
        return NONE
    weights = known.weights if known else np.eye(d)[:, rows] if d <= EVERY_ROW_UP_TO else None
    weights = _conserved(equation, x, dense(conservation.sums_of_fields(d, rows)) if weights is None else weights)
    if known and weights.shape[1] == len(known):
        return known
    for other in conservation.other_models(model) if weights.shape[1] else ():
        with suppress(InputError):  # parameters that the stepper refuses tell nothing
            weights = _conserved(equation.with_model(other), x, weights)
    if found := conservation.independent(equation, weights, LinearInvariants(weights)):
        log.info("%s conserves %d linear combination(s) of its state", model.label, len(found))
    return found


def _conserved(equation: SteppedMap, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The combinations of these weights (d, r) whose sums no call changes by more than its noise."""
    weights, scale = dense(weights), equation.scale
    if not weights.shape[1]:
        return weights
    points = _near(equation, x, weights.shape[1] + _SPARE)
    try:
        changes = weights.T @ (equation.advanced(points, equation.period) - points)
    except Undefined:
        return weights[:, :0]
    errors = lengths(rows_times(weights, scale)) * max(equation.calibration.floor, 1e-15)
    return weights @ (null_space.of_dense(changes / errors[:, None]) / errors[:, None])


def named(equation: SteppedMap, x: np.ndarray) -> tuple[float, ...]:
    """The scales of the model's `invariants`. Refuses one that is not conserved."""
    keywords, found = equation.model.keywords, list[float]()
    if not equation.calibration.invariants:
        return ()
    points = _near(equation, x, 2)
    images = equation.advanced(points, equation.period)
    for each in equation.calibration.invariants:
        each = each.checked({"x": points}, keywords, equation.scale)
        gradient = abs(each.matrices({"x": points}, keywords, equation.scale) * equation.scale[:, None])
        before, after = (each.function({"x": at}, keywords) for at in (points, images))
        defect = float((abs(after - before) / (abs(before) + np.linalg.norm(gradient, axis=0))).max())
        if not defect <= max(CONSERVED, ABOVE_NOISE * equation.calibration.floor):
            raise InputError(
                f"{each.function.name} (system.invariants) is not conserved by {equation.model.label}: one call "
                f"changes it by {defect:.0e}. Correct it, leave it out, or take steps that conserve it"
            )
        found.append(float(scales.grouped(gradient.max(keepdims=True)[0])[0]))
    return tuple(found)


def _near(equation: SteppedMap, x: np.ndarray, count: int) -> np.ndarray:
    return x + _SPREAD * equation.scale[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(x), count))
