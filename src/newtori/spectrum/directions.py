"""The bundle that belongs to one exponent of a torus, and whether it is real. Everything here is collective.

Where no dense eigenproblem has given it, the vectors of one orbit do. Run backward, their growth factors give the
covariant vector (Ginelli and others, Phys. Rev. Lett. 99, 2007). Its strongest line has the imaginary part of the
Floquet exponent for its frequency, and a rough bundle for its amplitude.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtori.arrays import birkhoff_weights, compressed
from newtori.equations import State, footprint, lattice, sampling, sparsity
from newtori.equations.neutral import sliding
from newtori.equations.underlying import underlying
from newtori.grid import Layout, modulated, series
from newtori.linear.factory import Solvers
from newtori.spectrum import bundle
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.dense import Modes
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.found import Spectrum
from newtori.spectrum.lattice import Lattice
from newtori.spectrum.table import finer_shape

ITERATES = 384  # of which the middle half is used
ACCEPTED = 1e-7  # residual of a bundle
RESOLVED = 1e-6  # its tail. The exponent errs by about the square of that
REAL = 1e-7  # angle of a multiplier, up to which it counts as real
LINES = 3  # that are tried
_GRIDS = 4  # on which a bundle is sought, each finer than the last
_ORDERS = (24, 12, 4, 2, 1, 1)  # of the half harmonics that are looked for, by the number of angles


class Parity(NamedTuple):
    """ψ exp(i halves·s/2) is real, and its multiplier has this `sign`. With an odd entry, it is one-sided."""

    halves: np.ndarray
    sign: int

    @property
    def is_one_sided(self) -> bool:
        return bool((self.halves % 2).any())


def parity(found: Bundle) -> Parity | None:
    """How the bundle is made real, or None if it is one of a complex pair."""
    nearest, miss = _nearest(found.state, found.exponent.imag, 3 if found.is_complex else 0)
    return nearest if miss < max(REAL, 100 * found.error) else None


def real_part(found: Bundle, layout: Layout, matrix: np.ndarray, wave: np.ndarray, is_real: bool) -> np.ndarray:
    """The series of Re(ψ(matrix · s) exp(i wave·s)), of unit size. If it `is_real`, that is up to a constant phase."""
    options = []
    for phase in (1, 1j) if is_real else (1,):
        parts = zip(found.parts.swapaxes(0, 1), (phase, 1j * phase), strict=False)
        options.append(np.sum([modulated(x, found.state.layout, layout, matrix, wave, unit) for x, unit in parts], 0))
    best = max(options, key=layout.norm)
    return best / layout.norm(best)


def bundle_of(
    state: State, spectrum: Spectrum, index: int, solvers: Solvers, is_deflated: bool = False
) -> Bundle | None:
    """The bundle of the exponent with this index in `spectrum.all_exponents`, or None if no smooth one is found."""
    value, margin, _ = _cluster(spectrum, index)
    allowed = 3 * margin + 1e-4 * (state.calibration.frequency_scale + abs(value))
    for guess in _guesses(state, spectrum, index):
        found = tracked(guess, state, solvers, is_deflated)
        if found and abs(found.exponent.real - value) <= allowed:
            return found
    return None


def tracked(guess: Bundle, state: State, solvers: Solvers, is_deflated: bool = False) -> Bundle | None:
    """The bundle of this torus that is near the guess, on as fine a grid as it needs; or None if there is none.

    If it `is_deflated`, one whose exponent may meet the tangents' leaves those directions out.
    """
    state = replace(state, equation=state.equation.for_bundles())
    shape = np.maximum(state.layout.shape, guess.state.layout.shape).tolist()
    may_meet = is_deflated and not guess.is_complex and not guess.exponent.imag
    for _ in range(_GRIDS):
        state = state.on(Layout(state.layout.team, shape))
        tangents = sliding(state) if may_meet else []
        guess = bundle.solved(guess.on(state), state.linearize(state.points(state.transform())), solvers, tangents)
        shape = finer_shape(state.layout.shape, guess.tails, RESOLVED)
        is_final = guess.tail <= RESOLVED or guess.tail > 0.1 or guess.error > 0.1
        if is_final or footprint.shortage(state.equation, state.layout.team, shape, guess.parts.shape[1]):
            break
    return guess if guess.error <= max(ACCEPTED, 100 * state.equation.noise) and guess.tail <= 100 * RESOLVED else None


def likely_parity(state: State, spectrum: Spectrum, index: int) -> tuple[Parity | None, float]:
    """For an exponent without a bundle: the parity and the imaginary part that it seems to have.

    A multiple one is taken for a complex pair, which has no parity.
    """
    angle = next(_guesses(state, spectrum, index)).exponent.imag
    return None if len(_cluster(spectrum, index)[2]) > 1 else _nearest(state, angle, 3)[0], abs(angle)


def _cluster(spectrum: Spectrum, index: int) -> tuple[float, float, np.ndarray]:
    """This exponent, its margin, and the indices of all that equal it to within their margins."""
    assert spectrum.all_exponents
    values, margins = spectrum.all_exponents
    return values[index], margins[index], np.flatnonzero(abs(values - values[index]) <= margins + margins[index])


def _guesses(state: State, spectrum: Spectrum, index: int) -> Iterator[Bundle]:
    """For the bundle of this exponent: that of a multiplier if there is one, then the lines of its covariant vector."""
    value, margin, equal = _cluster(spectrum, index)
    layout, misses = state.layout, abs(np.log(abs(spectrum.multipliers)) - value)
    if spectrum.bundles is not None and misses.min(initial=np.inf) <= margin:
        multiplier, psi = complex(spectrum.multipliers[misses.argmin()]), spectrum.bundles[misses.argmin()]
        yield Bundle.from_values(state, state.transform(), multiplier, state.scaled(psi))
    cocycle = spectrum.cocycle
    assert cocycle
    if isinstance(cocycle, Modes):
        yield from _constant_guesses(state, cocycle, equal)
        return
    start, vectors = _covariant(cocycle, equal.max() + 1)
    order, allowed = (1, 1e-4) if len(equal) > 1 else (_ORDERS[layout.axes - 1], 1e-2)
    for angle, line in layout.team.lead(lambda: list(_lines(vectors))):
        d, amplitude = state.model.dimension, line if cocycle.basis is None else cocycle.basis @ line
        rate = angle if state.left_side.has_multipliers else _unaliased(state, angle, cocycle.time, amplitude)
        nearest, miss = _nearest(state, rate, order)
        if miss < allowed and not nearest.is_one_sided:  # the line may be one harmonic of a real bundle
            k = nearest.halves // 2
            harmonic = series.from_terms(layout, k[None], (amplitude * np.exp(-1j * k @ start))[:, None])
            yield Bundle(state, complex(value, np.pi if nearest.sign < 0 else 0), harmonic[:, None])
        parts = [layout.add_constant(layout.zeros(d), part) for part in (amplitude.real, amplitude.imag)]
        yield Bundle(state, complex(value, rate), np.stack(parts, axis=1))


def _constant_guesses(state: State, modes: Modes, indices: np.ndarray) -> Iterator[Bundle]:
    """The eigenvectors of a constant J with these indices."""
    layout, d = state.layout, state.model.dimension
    for exponent, vector in zip(modes.exponents[indices], modes.vectors[:, indices].T, strict=True):
        parts = (vector.real, vector.imag) if vector.imag.any() else (vector.real,)
        if exponent.imag >= 0:
            yield Bundle(
                state, complex(exponent), np.stack([layout.add_constant(layout.zeros(d), x) for x in parts], 1)
            )


def _covariant(cocycle: Cocycle, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first angles, and from there on a solution (rank, n) with the last of `count` exponents, less its growth."""
    random, frames, triangles = np.random.default_rng(0), [], []
    orbit = Lattice.drawn(len(cocycle.shift), 1, random)
    vectors = np.linalg.qr(random.standard_normal((1, cocycle.rank, count)))[0]
    for step in cocycle.steps(orbit, ITERATES):
        frames.append(vectors[0])
        vectors, triangle = np.linalg.qr(step(vectors))
        triangles.append(triangle[0])
    mix, solution, logs = np.eye(count)[-1], [], [0.0]
    for frame, triangle in zip(frames[::-1], triangles[::-1], strict=True):
        # A direction that one step takes to nothing is given the growth of the rounding errors.
        faintest = 1e-16 * abs(triangle).max() + 1e-100
        np.fill_diagonal(triangle, np.where(abs(np.diag(triangle)) < faintest, faintest, np.diag(triangle)))
        mix = np.linalg.solve(triangle / abs(triangle).max(), mix)
        logs.append(logs[-1] + np.log(np.linalg.norm(mix) / abs(triangle).max()))
        mix /= np.linalg.norm(mix)
        solution.append(frame @ mix)
    middle = slice(ITERATES // 4, 3 * ITERATES // 4)
    sizes = np.array(logs[:0:-1])[middle]
    sizes -= np.arange(len(sizes)) * (np.diff(sizes) @ birkhoff_weights(len(sizes) - 1))
    return orbit.origin + cocycle.shift * middle.start, np.array(solution[::-1])[middle].T * np.exp(sizes - sizes.max())


def _lines(vectors: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The strongest spectral lines of a signal (rank, n): each frequency in radians an iterate, and its amplitude."""
    from scipy.optimize import minimize_scalar

    n = vectors.shape[1]
    weights, j = birkhoff_weights(n), np.arange(n)

    def weakness(angle: float, signals: np.ndarray) -> float:
        return -float(np.linalg.norm(signals @ np.exp(-1j * angle * j)))

    for _ in range(LINES):
        mean = vectors @ weights  # which `compressed` may leave out
        along = mean @ vectors / (np.linalg.norm(mean) + 1e-300)
        signals = (np.vstack([compressed(vectors), along]) if len(vectors) > 64 else vectors) * weights
        peak = (abs(np.fft.rfft(signals, 8 * n)) ** 2).sum(axis=0).argmax()
        angle, has_conjugate = np.pi / (4 * n) * peak, 0 < peak < 4 * n
        if has_conjugate:
            bounds = angle - 1 / n, angle + 1 / n
            angle = minimize_scalar(weakness, bounds=bounds, args=(signals,), options={"xatol": 1e-10}).x
        amplitude = vectors @ (weights * np.exp(-1j * angle * j))
        yield float(angle), amplitude
        vectors = vectors - (2 if has_conjugate else 1) * np.outer(amplitude, np.exp(1j * angle * j)).real


def _unaliased(state: State, angle: float, time: float, amplitude: np.ndarray) -> float:
    """Of the frequencies (angle + 2πk) / time, that nearest the amplitude's Rayleigh quotient for the mean of J."""
    (x, theta), equation = sampling.sample(state), underlying(state).equation
    with state.layout.team.agreement():
        parts = sparsity.mean_product(equation, x, theta)(np.column_stack([amplitude.real, amplitude.imag]))
    quotient = np.vdot(amplitude, parts @ [1, 1j]).imag / np.vdot(amplitude, amplitude).real
    turns = round((quotient * state.calibration.frequency_scale * time - angle) / (2 * np.pi))
    return (angle + 2 * np.pi * turns) / time


def _nearest(state: State, angle: float, order: int) -> tuple[Parity, float]:
    """The half harmonic k·shift/2, up to this order, nearest an exponent's imaginary part; and the miss.

    Low orders are preferred.
    """
    axes = state.layout.axes
    others = lattice(axes, order) if order else np.empty((0, axes), int)
    halves = np.vstack([np.zeros((1, axes), int), others, -others])
    rest = angle - halves @ state.shift / 2
    misses = abs(state.left_side.reduced(2 * rest)) / 2 / state.left_side.frequency_scale
    best = int(np.argmin((misses + 1e-9) * (1.0 + abs(halves).sum(axis=1)) ** (axes + 1)))
    return Parity(halves[best], 1 if state.left_side.gain(1j * rest[best]).real > 0 else -1), float(misses[best])
