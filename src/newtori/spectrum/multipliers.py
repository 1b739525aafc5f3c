"""Normal Floquet multipliers: J(s) ψ(s) = μ ψ(s + ω).

A dense eigenproblem on a few low modes finds them, and Newton's method on the full grid makes them accurate.
With ψ, exp(ik·s) ψ is an eigenfunction too, for μ exp(−ik·ω). Of each such class we keep the smoothest.
See Jorba, "Numerical computation of the normal behaviour of invariant curves of n-dimensional maps", Nonlinearity 14
(2001).
"""

import math
from typing import NamedTuple

import numpy as np

from newtori.equations import Stored
from newtori.grid import Layout, Transform, gather, resample
from newtori.grid.hartley import Hartley
from newtori.linear.factory import Solvers
from newtori.spectrum import bundle
from newtori.spectrum.normal import FAINTEST, NormalDynamics

COARSE_SIZES = (600, 1800)  # of the dense eigenproblem; the second if the first misses some
FIRST_MODES = 8  # along each axis of a still smaller one, which serves if it misses none
DENSE = 3000  # unknowns
ACCEPTED = 1e-5  # error of an eigenfunction


class Floquet(NamedTuple):
    multiplier: complex
    bundle: np.ndarray  # (r, points) on this rank
    error: float  # root mean square of Jψ/μ − ψ(s + ω), or of ψ's last modes, for ψ of unit size


def floquet(dynamics: NormalDynamics, count: int, solvers: Solvers) -> list[Floquet]:
    """Up to `count` multipliers, as far as they resolve, largest modulus first. Collective.

    One that does not exist is passed over without notice, so they tell nothing of the type.
    """
    layout, found = dynamics.state.layout, _on_one_grid(dynamics, count, solvers)
    if 0 < len(found) < min(count, 3) and layout.axes == 1 and not layout.is_spread and layout.size <= 256:
        finer = NormalDynamics(dynamics.state.on(Layout(layout.team, [2 * layout.size])))  # faint bundles vary faster
        more = [each._replace(bundle=each.bundle[:, ::2]) for each in _on_one_grid(finer, count, solvers)]
        found = max(found, more, key=len)
    return sorted(found, key=lambda each: _order(each.multiplier))


def _on_one_grid(dynamics: NormalDynamics, count: int, solvers: Solvers) -> list[Floquet]:
    """From ever larger dense eigenproblems, until one gives all `count` multipliers, or at least three."""
    least = dynamics.rank * (2 * FIRST_MODES - 1) ** dynamics.state.layout.axes
    if least < COARSE_SIZES[0] / 2:
        rough = _coarse(dynamics, least)[:count]
        found = _leading(dynamics, rough, solvers) if len(rough) == count else []
        if len(found) == count:
            return found
    found = []
    for size in COARSE_SIZES:
        if len(found) < min(count, 3):
            found = max(found, _leading(dynamics, _coarse(dynamics, size)[:count], solvers), key=len)
    return found


def _order(multiplier: complex) -> tuple[float, float, float]:
    """A key that sorts by falling modulus, and keeps conjugates together."""
    return -round(math.log(abs(multiplier)), 7), -round(abs(multiplier.imag), 7), -multiplier.imag


def _leading(dynamics: NormalDynamics, rough: list[tuple[complex, np.ndarray]], solvers: Solvers) -> list[Floquet]:
    """The rough multipliers refined, as far as the first that will not converge."""
    found: list[Floquet] = []
    for index, (multiplier, coefficients) in enumerate(rough):
        if multiplier.imag < 0 and index and np.isclose(multiplier, rough[index - 1][0].conjugate(), 1e-9, 0):
            refined = Floquet(found[-1].multiplier.conjugate(), found[-1].bundle.conj(), found[-1].error)
        else:
            refined = _refined(dynamics, multiplier, coefficients, solvers)
        if not refined.error <= ACCEPTED:
            break
        found.append(refined)
    return found


def _refined(dynamics: NormalDynamics, multiplier: complex, coefficients: np.ndarray, solvers: Solvers) -> Floquet:
    """By Newton's method, from a rough multiplier of the projected J and the coefficients of Re ψ over Im ψ."""
    layout, r, transform = dynamics.state.layout, dynamics.rank, dynamics.transform
    psi = transform.to_points(coefficients[:r]) + 1j * transform.to_points(coefficients[r:])
    guess = bundle.Bundle.from_values(dynamics.state, transform, multiplier, dynamics.lifted(psi, multiplier))
    # Dividing by a faint μ magnifies the modes at the cut, which only the exact inverse gets right.
    is_faint = abs(multiplier) < 1e-2 * layout.team.max(abs(dynamics.full).max(initial=0))
    kind = "dense" if is_faint and layout.axes == 1 and len(guess.flat) * layout.size <= DENSE else None
    # Near a fold, Newton's method would slide to the tangents' multiplier 1.
    deflated = dynamics.tangents if not guess.is_complex and multiplier.real > 0 and not is_faint else []
    found = bundle.solved(guess, Stored(r, dynamics.full), solvers, deflated, kind)
    multiplier, psi = complex(np.exp(found.exponent)), transform.to_points(found.parts[:, 0])
    if found.is_complex:
        return Floquet(multiplier, psi + 1j * transform.to_points(found.parts[:, 1]), max(found.error, found.tail))
    psi = dynamics.completed(psi, multiplier.real) if deflated else psi
    return Floquet(complex(multiplier.real), psi + 0j, max(found.error, found.tail))


def _coarse(dynamics: NormalDynamics, size: int) -> list[tuple[complex, np.ndarray]]:
    """Multipliers from about `size` unknowns, largest first, with the coefficients of Re ψ over Im ψ on the grid."""
    layout, r = dynamics.state.layout, dynamics.rank
    limit = min(max(2, int(((size / r) ** (1 / max(layout.axes, 1)) + 1) / 2)), max(size // 15, FIRST_MODES))
    modes = np.minimum(layout.modes, limit).tolist()
    small = Layout(layout.team, [4 * each for each in modes], modes)
    wide = Transform(Layout(layout.team, small.shape), r)
    rows = [resample(dynamics.transform.to_modes(row), layout, wide.layout) for row in dynamics.matrices]
    matrices = gather(layout.team, np.array([wide.to_points(row) for row in rows]))
    basis = Hartley(small)
    pairs = layout.team.lead(lambda: _smoothest(basis, matrices, dynamics.state.shift, dynamics.count))
    return [(value, resample(basis.decode(np.vstack([y.real, y.imag])), small, layout)) for value, y in pairs]


def _smoothest(basis: Hartley, matrices: np.ndarray, shift: np.ndarray, count: int) -> list[tuple[complex, np.ndarray]]:
    """Up to `count` eigenpairs of ψ → (Jψ)(s − ω) in this basis: the smoothest (r, n) of each class, none skipped."""
    r, n = len(matrices), basis.count
    back = np.zeros((n, n))
    basis.add_symbol(back, np.exp(-1j * shift @ basis.wavenumbers))
    values, vectors = np.linalg.eig(np.block([[back @ basis.product(entry) for entry in row] for row in matrices]))
    vectors = vectors.T.reshape(-1, r, n)
    reach = abs(basis.wavenumbers).max(axis=1, keepdims=True)
    power = (abs(vectors * (1 - 1j) + vectors[..., ::-1] * (1 + 1j)) ** 2).sum(axis=1) / 4  # of each mode k
    # A factor exp(ik·s) moves the centre of the spectrum by k, so the smoothest has it within ½ of zero.
    # A bundle that is not orientable has two such; the slight bias keeps one.
    central = (abs(power @ basis.wavenumbers.T - 1e-3) < 0.5).all(axis=1)
    resolved = power @ (abs(basis.wavenumbers) > 0.7 * reach).any(axis=0) < 0.25  # the cut makes false ones
    usable = np.flatnonzero(central & resolved & (abs(values) > FAINTEST * abs(matrices).max()))
    roughness = power[usable] @ (basis.wavenumbers**2).sum(axis=0)
    chosen = usable[np.argsort(roughness)[:count]].tolist()
    chosen.sort(key=lambda index: _order(values[index]))
    # Each class has n members of about one modulus, resolved or not. So this notices if one was passed over.
    expected = np.sort(abs(values) + 1e-300)[::-1][n // 2 :: n]
    in_place = [bool(abs(math.log(abs(values[index]) / expected[i])) < 0.7) for i, index in enumerate(chosen)]
    return [(complex(values[index]), vectors[index]) for index in chosen[: [*in_place, False].index(False)]]
