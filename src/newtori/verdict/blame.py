"""The evidence for blaming a failure on a resonance. Collective."""

from __future__ import annotations

import numpy as np

from newtori.equations import footprint
from newtori.equations.equation import k_dot
from newtori.equations.residual import Residual
from newtori.equations.resonance import Resonance
from newtori.equations.state import State
from newtori.errors import Undefined
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.verdict import divisors

AMONG_STRONGEST = 0.1  # share of the strongest mode's distortion that the resonance must have
_MOST_MODES = 2**16


def is_to_blame(resonance: Resonance, state: State) -> bool:
    """Whether the resonance's own mode bends the iterate strongly, or would once the residual is removed."""
    k, n = np.array(resonance.k), state.internal_angles
    shape = np.minimum(2 * np.array(state.layout.shape), 2 * int(_MOST_MODES ** (1 / len(k)))).tolist()
    layout = Layout(state.layout.team, shape)
    if not k[:n].any() or (abs(k) >= layout.modes).any() or footprint.shortage(state.system, layout.team, shape, 0.3):
        return False
    state = state.on(layout)
    transform = state.transform()
    along = np.tensordot(k[:n] / np.linalg.norm(k[:n]), [state.tangent(axis) for axis in range(n)], 1)
    try:
        residual = transform.to_points(Residual(state, transform).coefficients)
    except Undefined:
        return False
    v = transform.to_points(along, state.equation.transport(transform, state.shift))
    directions = [v, state.times_omega(v)] if state.system.symplectic else [v]
    small = np.maximum(state.equation.divisors(k_dot(layout, state.shift), state.shift), 1e-15)
    order = sum(abs(part) for part in layout.wavenumbers)
    bend = abs(transform.to_modes((v * v).sum(axis=0)[None])[0]) * (order > 0)
    for power, direction in enumerate(directions, 1):
        bend += order * abs(transform.to_modes((direction * residual).sum(axis=0)[None])[0]) / small**power
    bend /= layout.inner(along, along)
    own = float(series.coefficient(layout, bend[None], k)[0])
    return own > max(divisors.LIMIT, AMONG_STRONGEST * divisors.peak(layout, bend).value)
