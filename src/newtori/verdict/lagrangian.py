"""Newton's correction in closed form, for a torus of a symplectic map with d = 2m. Everything here is collective.

With the tangents v, the force η = (Ωv(s + ω))ᵀF and the mean twist T, the correction moves each point along the torus
by about T η_k / |exp(ik·ω) − 1|² in the mode k. The mean of η is the flux through the torus, which no correction can
remove. See de la Llave, González, Jorba and Villanueva, "KAM theory without action-angle variables", Nonlinearity 18
(2005).
"""

import numpy as np

from newtori import arrays
from newtori.equations import Closure, Residual, State, k_dot
from newtori.grid import Layout, Transform, series
from newtori.verdict import divisors
from newtori.verdict.accuracy import Accuracy
from newtori.verdict.doubt import Doubt

_COARSE = (64, 12, 6, 4)  # points along each axis on which the twist is averaged, for m = 1, 2, 3 and more
_NOISE = 2e-15  # times 1/√points: a few standard deviations of the rounding error in one mode


def applies(state: State, closure: Closure) -> bool:
    found, equation = state.calibration, state.equation
    is_symplectic = closure.symplectic and found.symplectic and found.keeps_form
    return bool(is_symplectic and equation.has_frame(state.internal_angles) and not equation.is_large)


def rough_twist(state: State) -> np.ndarray:
    """The singular values of T, from the lowest modes."""
    side = _COARSE[min(state.layout.axes, len(_COARSE)) - 1]
    twist = _twist(state.on(Layout(state.layout.team, np.minimum(state.layout.shape, side).tolist())))
    return np.linalg.svd(twist, compute_uv=False) if np.isfinite(twist).all() else np.array([np.inf, 0.0])


def flux(accuracy: Accuracy, transform: Transform, speed: np.ndarray) -> float:
    """The largest mean of η over the speed along its angle, which is a displacement in the scales."""
    state = accuracy.state
    phases = transform.phases(state.shift + accuracy.offset)
    means = [
        state.layout.inner(state.times_omega(state.tangent(axis)) * phases, accuracy.modes)
        for axis in range(len(speed))
    ]
    return float(abs(means / speed).max())


def strong_resonance(state: State) -> Doubt | None:
    """A doubt if the correction bends the torus in any mode of the state's grid, which should be a finer one."""
    layout, transform = state.layout, state.transform()
    ahead = _tangents(state, transform, transform.phases(state.shift))
    # Beside a strong resonance a curve lingers so long near a periodic orbit that v sinks into the noise.
    if layout.axes == 1 and layout.team.any(bool(np.any((ahead * np.roll(ahead, 1, axis=-1)).sum(axis=0) <= 0))):
        return Doubt("under-resolved", "its tangent reverses, so that it cannot be told from a chaotic layer")
    residual, conjugate = Residual(state, transform).coefficients, state.times_omega(ahead)
    del ahead
    force = transform.to_modes(np.einsum("ian,in->an", conjugate, transform.to_points(residual)))
    noise = max(_NOISE, 2 * state.equation.noise) * np.sqrt(
        layout.average(np.einsum("ian,ian->an", conjugate, conjugate)) / layout.size
    )
    force *= np.maximum(1 - noise[:, None, None] / np.maximum(abs(force), 1e-300), 0)
    squares = np.maximum(state.left_side.divisors(k_dot(layout, state.shift), state.shift) ** 2, 1e-30)
    shape = layout.shape if layout.axes == 1 else [min(n, max(n // 4, 64)) for n in layout.shape]  # for a mean
    slides = np.tensordot(_twist(state.on(Layout(layout.team, shape))), force, 1) / squares
    mode = divisors.distortion(layout, series.power(np.ascontiguousarray(slides)), np.ones(layout.axes))
    return None if mode.value < divisors.LIMIT else divisors.too_strong(mode)


def _tangents(state: State, transform: Transform, phases: np.ndarray | float) -> np.ndarray:
    """v at the points moved by these phases: (d, m, points)."""
    return np.stack([transform.to_points(state.tangent(axis), phases) for axis in range(state.internal_angles)], axis=1)


def _twist(state: State) -> np.ndarray:
    """The mean of the shear that J gives to the directions conjugate to v."""
    transform = state.transform()
    here, ahead = (_tangents(state, transform, phases) for phases in (1.0, transform.phases(state.shift)))
    jacobian, n = state.linearize(state.points(transform)), here.shape[1]
    normal = _dual(state.times_omega(here))
    images = np.stack([jacobian.times(np.ascontiguousarray(normal[:, a])) for a in range(n)], axis=1)
    return state.layout.average(np.einsum("ian,ibn->abn", _dual(ahead), images))


def _dual(vectors: np.ndarray) -> np.ndarray:
    """v (vᵀv)⁻¹ at each point."""
    with np.errstate(all="ignore"):
        return np.einsum("ian,abn->ibn", vectors, arrays.inverses(np.einsum("ian,ibn->abn", vectors, vectors)))
