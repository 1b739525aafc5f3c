"""The evidence for blaming a failure on a resonance, or on a model that is not smooth. Collective."""

from dataclasses import replace

import numpy as np

from newtori.equations import Residual, State, footprint
from newtori.equations.resonance import Resonance, k_dot
from newtori.errors import NOT_SMOOTH, NoTorus, Undefined
from newtori.grid import Layout, series
from newtori.verdict import audit, divisors

AMONG_STRONGEST = 0.1  # share of the strongest mode's distortion that the resonance must have
POWERS = 0.7, 7.0  # of the harmonic's number, as which amplitudes fall past a kink. Those of noise do not fall at all
STEADY = 0.7  # by which that power may change from one octave to the next. For a smooth function it doubles
_MOST_MODES = 2**16


def is_to_blame(resonance: Resonance, state: State) -> bool:
    """Whether the resonance's own mode bends the iterate strongly, or would once the residual is removed."""
    k, n = np.array(resonance.k), state.internal_angles
    if not k[:n].any():
        return False
    shape = np.minimum(2 * np.array(state.layout.shape), 2 * int(_MOST_MODES ** (1 / len(k)))).tolist()
    layout = Layout(state.layout.team, shape)
    if (abs(k) >= layout.modes).any() or footprint.shortage(state.equation, layout.team, shape, 0.3):
        return False
    state = state.on(layout)
    transform = state.transform()
    along = np.tensordot(k[:n] / np.linalg.norm(k[:n]), [state.tangent(axis) for axis in range(n)], 1)
    try:
        residual = transform.to_points(Residual(state, transform).coefficients)
    except Undefined:
        return False
    v = transform.to_points(along, state.left_side.transport(transform, state.shift))
    directions = [v, state.times_omega(v)] if state.calibration.symplectic else [v]
    small = np.maximum(state.left_side.divisors(k_dot(layout, state.shift), state.shift), 1e-15)
    order = sum(abs(part) for part in layout.wavenumbers)
    bend = abs(transform.to_modes((v * v).sum(axis=0)[None])[0]) * (order > 0)
    for power, direction in enumerate(directions, 1):
        bend += order * abs(transform.to_modes((direction * residual).sum(axis=0)[None])[0]) / small**power
    bend /= layout.inner(along, along)
    own = float(series.coefficient(layout, bend[None], k)[0])
    return own > max(divisors.LIMIT, AMONG_STRONGEST * divisors.peak(layout, bend).value)


def with_resonance(failure: NoTorus) -> NoTorus:
    """The failure, blamed on a resonance if the shift is very near one and the evidence bears that out."""
    state = failure.torus.state
    nearest = state.left_side.resonance(state.shift)
    is_near = nearest.nearness < 0.01 / 4 ** (nearest.rotations - 1)
    is_unexplained = failure.status in ("diverged", "stalled", "under-resolved", "unverified")
    if not (is_near and is_unexplained and is_to_blame(nearest, state)):
        return failure
    detail = f"the rotation is within {nearest.miss:.1e} of the resonance {nearest}, and {failure.detail}"
    return NoTorus("resonant", detail, replace(failure.torus, status="resonant"))


def with_roughness(failure: NoTorus) -> NoTorus:
    """The failure, blamed on the model if its harmonics along the iterate fall only as a power, as a table's do."""
    if failure.status not in ("stalled", "under-resolved", "unverified"):
        return failure
    state = failure.torus.state
    smooth = state.on(Layout(state.layout.team, np.minimum(state.layout.shape, 16).tolist()))
    for axis in range(state.layout.axes):
        if (amplitudes := audit.scanned(smooth, axis)) is None or (top := amplitudes.shape[1] // 2) < 512:
            continue
        squares = state.layout.team.sum((amplitudes**2).sum(axis=0)) / state.model.dimension
        octaves = np.array([np.sqrt(squares[top >> i + 1 : top >> i].mean()) for i in range(3)])
        powers = np.diff(np.log2(octaves + 1e-300))
        is_power = POWERS[0] < powers.min() and powers.max() < POWERS[1] and np.ptp(powers) < STEADY
        if state.layout.team.broadcast(bool(is_power and octaves[0] > max(state.equation.noise, 1e-16))):
            cause = f"{state.model.label} {NOT_SMOOTH}: its harmonics fall only as k^-{powers.mean():.0f}"
            return NoTorus(failure.status, f"{failure.detail}; {cause}", failure.torus)
    return failure
