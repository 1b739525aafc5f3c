"""A flow's periodic orbit, and the thin whole torus along its centre direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.equations.state import State
from newtori.errors import InputError, NoTorus, Undefined
from newtori.grid.layout import signed
from newtori.grid.routing import gather
from newtori.guesses import tracing
from newtori.guesses.frequencies import Fit
from newtori.linear.preconditioners.two_level import coarse_space, projected_jacobian
from newtori.log import log
from newtori.systems.whole import WholeFlow

SAMPLES = 64
CLOSES = 1e-3  # share of its size by which an orbit may miss its start, and need no other try
_HILL = 1200  # the largest order of the eigenproblem
_TRIVIAL = 1e-4  # Floquet exponent, over the orbit's frequency, that belongs to the flow itself


def rough_orbit(system: WholeFlow, point: np.ndarray, period: float) -> np.ndarray:
    """Points (d, SAMPLES) of one period. This runs on one rank.

    A very unstable orbit is lost before it closes, but half a period forward and half backward meet.
    """
    path = tracing.trajectory(system, point, period, 1e-10)
    path = replace(path, accuracy=1e-6) if path.is_stiff else path
    times, tries = period * np.arange(1, SAMPLES + 1) / SAMPLES, []
    for ahead in (SAMPLES,) if path.is_stiff else (SAMPLES // 2, SAMPLES):
        try:
            forward = path.sampled(point, 0.0, times[:ahead])
            back = path.sampled(point, 0.0, -times[: SAMPLES - ahead]) if ahead < SAMPLES else point[:, None][:, :0]
        except Undefined:
            continue
        points = np.column_stack([back[:, ::-1], point, forward])
        miss = system.source.difference(points[:, -1], points[:, 0])
        points = np.roll((points - np.outer(miss, np.arange(SAMPLES + 1) / SAMPLES))[:, :-1], ahead - SAMPLES, axis=1)
        tries.append(
            (abs(miss / system.scale).max() / max(np.ptp(points / system.scale[:, None], axis=1).max(), 1e-9), points)
        )
        if tries[-1][0] < CLOSES:
            break
    if not tries:
        raise Undefined(f"from guess.periodic, an orbit of {system.label} blows up within a period")
    return min(tries, key=lambda each: each[0])[1]


def period_of(system: WholeFlow, given: float | None) -> float:
    if len(system.forcing) > 1:
        raise InputError("under two or more frequencies there is no periodic orbit for guess.periodic; give guess.mean")
    if len(system.forcing):
        return 2 * np.pi / system.forcing[0]
    if given is None:
        raise InputError("guess.periodic needs guess.period, the rough period of that orbit, or else system.section")
    return given


def centre(orbit: State, wanted: float | None) -> tuple[Fit, float]:
    """The torus of unit amplitude in the linearization, and the real part of its exponent. Collective.

    Of the complex pairs of exponents it takes the one nearest the imaginary axis, or that nearest the `wanted`
    frequency. They come from Hill's matrix, the operator in the orbit's lowest Fourier modes.
    """
    team, system = orbit.layout.team, orbit.system
    basis = coarse_space(orbit, 3)[1] if system.dimension > 64 else np.eye(system.dimension)
    jacobian = gather(team, projected_jacobian(orbit, basis))[:, :, 0] * system.rate
    modes = gather(team, orbit.coefficients)[:, 0]
    exponent, k, bundle = team.lead(lambda: _centre_pair(jacobian, orbit.shift[0], wanted))
    log.info("the periodic orbit has the exponents %.8g ± %.8g i", exponent.real, exponent.imag)
    bundle = orbit.scaled(basis @ bundle, 1)
    own = np.arange(modes.shape[1])
    pairs = np.vstack([np.column_stack([0 * own, own]), np.column_stack([np.ones_like(k), k])])
    terms = np.hstack([modes * np.where(own > 0, 2, 1), bundle * np.sqrt(2) / np.linalg.norm(bundle)])
    winding = np.column_stack([0 * orbit.winding, orbit.winding])
    return Fit(np.array([exponent.imag, orbit.shift[0]]), winding, pairs, terms, 0.0), exponent.real


def _centre_pair(
    jacobian: np.ndarray, frequency: float, wanted: float | None
) -> tuple[complex, np.ndarray, np.ndarray]:
    r, known = len(jacobian), jacobian.shape[-1]
    limit = int(np.clip(_HILL // (2 * r), 3, max(known, 12)))
    k = np.sort(signed(np.arange(2 * limit - 1), 2 * limit - 1))
    padded = np.concatenate([jacobian, np.zeros((r, r, 2 * limit))], axis=-1)
    apart = k[:, None] - k
    blocks = np.where(apart >= 0, padded[..., abs(apart)], padded[..., abs(apart)].conj())
    matrix = blocks.transpose(0, 2, 1, 3).reshape(r * len(k), -1) - np.diag(np.tile(1j * frequency * k, r))
    values, vectors = np.linalg.eig(matrix)
    vectors = vectors.T.reshape(-1, r, len(k))
    middle = (abs(vectors) ** 2).sum(axis=1) @ k  # each exponent recurs, moved by ik·ν along with its spectrum
    is_real = abs((2 * values.imag / frequency + 0.5) % 1 - 0.5) < 30 * _TRIVIAL
    usable = np.flatnonzero(~is_real & (abs(middle) <= (0.5 if wanted is None else limit / 2)) & (values.imag > 0))
    if not len(usable):
        leading = ", ".join(f"{value:.4g}" for value in np.sort(values.real[abs(middle) <= 0.5])[::-1][:6])
        raise NoTorus("degenerate", f"the periodic orbit has no complex exponents, only {leading}")
    damping = abs(values.real[usable]) / frequency
    is_nearest = damping <= 2 * damping.min() + 10 * _TRIVIAL
    ranks = damping.round(4) if wanted is None else np.where(is_nearest, abs(values.imag[usable] - abs(wanted)), np.inf)
    best = usable[ranks.argmin()]
    return complex(values[best]), k, vectors[best]
