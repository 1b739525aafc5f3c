"""The bundle that belongs to one exponent of a torus, and whether it is real. Everything here is collective.

Where no dense eigenproblem has given it, the vectors of one orbit do. Run backward, their growth factors give the
covariant vector (Ginelli and others, Phys. Rev. Lett. 99, 2007). Its strongest line has the imaginary part of the
Floquet exponent for its frequency, and a rough bundle for its amplitude.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtori import interruption
from newtori.arrays import birkhoff_weights, compressed
from newtori.equations import footprint, sampling, sparsity
from newtori.equations.resonance import lattice
from newtori.equations.state import State
from newtori.grid import series
from newtori.grid.layout import Layout, ladder
from newtori.grid.routing import modulated
from newtori.linear.factory import Solvers
from newtori.spectrum import bundle, exponents
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.found import Spectrum
from newtori.spectrum.normal import NormalDynamics

ITERATES = 384  # of which the middle half is used
ACCEPTED = 1e-7  # residual of a bundle
RESOLVED = 1e-6  # its tail. The exponent errs by about the square of that
REAL = 1e-7  # angle of a multiplier, up to which it counts as real
LINES = 3  # that are tried
_GROWTHS = 3  # of the grid
_ORDERS = (24, 12, 4, 2, 1, 1)  # of the half harmonics that are looked for, by the number of angles


class Parity(NamedTuple):
    """ψ exp(i halves·s/2) is real, and its multiplier has this `sign`. With an odd entry, it is one-sided."""

    halves: np.ndarray
    sign: int

    @property
    def is_one_sided(self) -> bool:
        return bool((self.halves % 2).any())


def parity(found: Bundle) -> Parity | None:
    """None for one of a complex pair."""
    nearest, miss = _nearest(found.state, found.exponent.imag, 0 if found.parts.shape[1] == 1 else 3)
    return nearest if miss < max(REAL, 100 * found.error) else None


def real_part(found: Bundle, layout: Layout, matrix: np.ndarray, wave: np.ndarray, is_real: bool) -> np.ndarray:
    """The series of Re(ψ(matrix · s) exp(i wave·s)), of unit size. If it `is_real`, that is up to a constant phase."""
    options = []
    for phase in (1, 1j)[: 1 + is_real]:
        parts = zip(found.parts.swapaxes(0, 1), (phase, 1j * phase), strict=False)
        options.append(np.sum([modulated(x, found.state.layout, layout, matrix, wave, unit) for x, unit in parts], 0))
    best = max(options, key=layout.norm)
    return best / layout.norm(best)


def bundle_of(
    state: State, spectrum: Spectrum, index: int, solvers: Solvers, is_deflated: bool = False
) -> Bundle | None:
    """Of the exponent with this index among the spectrum's levels. None if no smooth one is found."""
    assert spectrum.all_exponents
    value, margin = (float(each[index]) for each in spectrum.all_exponents)
    for guess in _guesses(state, spectrum, index):
        found = tracked(guess, state, solvers, is_deflated)
        if found and abs(found.exponent.real - value) <= 3 * margin + 1e-4 * (
            state.calibration.frequency_scale + abs(value)
        ):
            return found
    return None


def tracked(guess: Bundle, state: State, solvers: Solvers, is_deflated: bool = False) -> Bundle | None:
    """The bundle of this torus that is near the guess, on as fine a grid as it needs.

    If it `is_deflated`, one whose exponent may meet the tangents' leaves those directions out.
    """
    state = replace(state, equation=state.equation.tightened()).explicit("stability")
    shape = np.maximum(state.layout.shape, guess.state.layout.shape).tolist()
    meets = is_deflated and guess.parts.shape[1] == 1 and not guess.exponent.imag
    for _ in range(_GROWTHS + 1):
        state = state.on(Layout(state.layout.team, shape))
        tangents = [state.tangent(axis) for axis in range(state.internal_angles * meets)]
        guess = bundle.solved(guess.on(state), state.linearize(state.points(state.transform())), solvers, tangents)
        if guess.tail <= RESOLVED or guess.tail > 0.1 or guess.error > 0.1:
            break
        power = series.power(guess.flat)
        tails = [np.sqrt(profile[-2:].sum()) for profile in series.profiles(state.layout, power)]
        shape = [ladder(1.5 * n) if tail > RESOLVED else n for n, tail in zip(shape, tails, strict=True)]
        if footprint.shortage(state.equation, state.layout.team, shape, guess.parts.shape[1]):
            break
    allowed = max(ACCEPTED, 100 * state.equation.noise)
    return guess if guess.error <= allowed and guess.tail <= 100 * RESOLVED else None


def likely_parity(state: State, spectrum: Spectrum, index: int) -> tuple[Parity | None, float]:
    """And the imaginary part that the exponent seems to have, for one without a bundle. A single one is real."""
    assert spectrum.all_exponents
    (values, margins), angle = spectrum.all_exponents, next(_guesses(state, spectrum, index)).exponent.imag
    is_double = np.count_nonzero(abs(values - values[index]) <= margins + margins[index]) > 1
    return None if is_double else _nearest(state, angle, 3)[0], abs(angle)


def _guesses(state: State, spectrum: Spectrum, index: int) -> Iterator[Bundle]:
    assert spectrum.all_exponents and spectrum.bundles is not None
    state, (values, margins) = state.explicit("stability"), spectrum.all_exponents
    transform, value = state.transform(), float(values[index])
    misses = abs(np.log(abs(spectrum.multipliers)) - value)
    if len(misses) and misses.min() <= margins[index]:
        multiplier, psi = (
            complex(spectrum.multipliers[misses.argmin()]),
            state.scaled(spectrum.bundles[misses.argmin()]),
        )
        parts = [transform.to_modes(part) for part in (psi.real, psi.imag)[: 1 + bool(multiplier.imag)]]
        yield Bundle(state, complex(np.log(multiplier)), np.stack(parts, axis=1))
    cocycle = spectrum.cocycle or NormalDynamics(state).cocycle()
    is_equal = abs(values - value) <= margins + margins[index]
    start, vectors = _covariant(cocycle, int(np.flatnonzero(is_equal).max()) + 1)
    for angle, amplitude in state.layout.team.lead(lambda: list(_lines(vectors))):
        amplitude = (
            np.pad(amplitude, (0, state.model.dimension - len(amplitude)))
            if cocycle.basis is None
            else cocycle.basis @ amplitude
        )
        rate = (
            angle
            if state.left_side.has_multipliers
            else _unaliased(state, angle / cocycle.time, 2 * np.pi / cocycle.time, amplitude)
        )
        nearest, miss = _nearest(state, rate, 1 if is_equal.sum() > 1 else _ORDERS[state.layout.axes - 1])
        if miss < (1e-4 if is_equal.sum() > 1 else 1e-2) and not nearest.is_one_sided:
            k = nearest.halves // 2
            terms = (amplitude * np.exp(-1j * k @ start))[:, None]
            yield Bundle(
                state,
                complex(value, np.pi * (nearest.sign < 0)),
                series.from_terms(state.layout, k[None], terms)[:, None],
            )
        parts = [
            state.layout.add_constant(state.layout.zeros(len(amplitude)), x) for x in (amplitude.real, amplitude.imag)
        ]
        yield Bundle(state, complex(value, rate), np.stack(parts, axis=1))


def _covariant(cocycle: Cocycle, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first angles, and from there on a solution (rank, n) with the last of `count` exponents, less its growth."""
    random, frames, triangles = np.random.default_rng(0), [], []
    start = random.uniform(0, 2 * np.pi, cocycle.layout.axes)
    vectors = np.linalg.qr(random.standard_normal((1, cocycle.rank, count)))[0]
    for first in range(0, ITERATES, exponents.CHUNK):
        interruption.check_together(cocycle.layout.team)
        s = start[:, None] + np.outer(cocycle.shift, first + np.arange(exponents.CHUNK))
        for action in cocycle.actions(s[..., None]):
            frames.append(vectors[0])
            vectors, triangle = np.linalg.qr(action(vectors))
            triangles.append(triangle[0])
    mix, solution, logs = np.eye(count)[-1], [], [0.0]
    for frame, triangle in zip(frames[::-1], triangles[::-1], strict=True):
        mix = np.linalg.solve(triangle + 1e-300 * np.eye(count), mix)
        logs.append(logs[-1] + np.log(length := np.linalg.norm(mix)))
        solution.append(frame @ (mix := mix / length))
    middle = slice(ITERATES // 4, 3 * ITERATES // 4)
    sizes = np.array(logs[:0:-1])[middle]
    sizes -= np.arange(len(sizes)) * (np.diff(sizes) @ birkhoff_weights(len(sizes) - 1))
    return start + cocycle.shift * middle.start, np.array(solution[::-1])[middle].T * np.exp(sizes - sizes.max())


def _lines(vectors: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The strongest, as an angle an iterate and a complex amplitude."""
    from scipy.optimize import minimize_scalar

    n = vectors.shape[1]
    weights, j = birkhoff_weights(n), np.arange(n)
    for _ in range(LINES):
        mean = vectors @ weights  # which `compressed` may leave out
        along = mean @ vectors / (np.linalg.norm(mean) + 1e-300)
        signals = (np.vstack([compressed(vectors), along]) if len(vectors) > 64 else vectors) * weights
        angle = np.pi / (4 * n) * (top := (abs(np.fft.rfft(signals, 8 * n)) ** 2).sum(axis=0).argmax())
        if 0 < top < 4 * n:
            bounds, options = (angle - 1 / n, angle + 1 / n), {"xatol": 1e-10}
            angle = minimize_scalar(
                lambda a, x=signals: -np.linalg.norm(x @ np.exp(-1j * a * j)), None, bounds, options=options
            ).x
        amplitude = vectors @ (weights * np.exp(-1j * angle * j))
        yield float(angle), amplitude
        vectors = vectors - (1 + (0 < top < 4 * n)) * np.outer(amplitude, np.exp(1j * angle * j)).real


def _unaliased(state: State, rate: float, spacing: float, amplitude: np.ndarray) -> float:
    """Of the frequencies that the iterates cannot tell apart, that nearest the Rayleigh quotient of the mean of J."""
    x, theta = sampling.sample(state)
    with state.layout.team.agreement():
        image = sparsity.mean_product(state.equation, x, theta)(np.column_stack([amplitude.real, amplitude.imag])) @ [
            1,
            1j,
        ]
    quotient = state.calibration.frequency_scale * np.vdot(amplitude, image).imag / np.vdot(amplitude, amplitude).real
    return rate + spacing * round((quotient - rate) / spacing)


def _nearest(state: State, angle: float, order: int) -> tuple[Parity, float]:
    """The half harmonic of the shift that an exponent's imaginary part is nearest, for its order; and the miss."""
    axes = state.layout.axes
    others = lattice(axes, order) if order else np.empty((0, axes), int)
    halves = np.vstack([np.zeros((1, axes), int), others, -others])
    rest = angle - halves @ state.shift / 2
    misses = abs(state.left_side.reduced(2 * rest)) / 2 / state.left_side.frequency_scale
    best = int(np.argmin((misses + 1e-9) * (1.0 + abs(halves).sum(axis=1)) ** (axes + 1)))
    return Parity(halves[best], 1 if state.left_side.gain(1j * rest[best]).real > 0 else -1), float(misses[best])
