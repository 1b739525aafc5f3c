"""The centre direction of a fixed point or a periodic orbit, along which tori are born. Collective."""

from typing import NamedTuple

import numpy as np

from newtori.equations import State, sampling, sparsity
from newtori.equations.underlying import reduction_of, underlying
from newtori.errors import NoTorus
from newtori.grid import gather
from newtori.guesses.frequencies import Fit
from newtori.linear import subspace
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.base import Experience
from newtori.linear.preconditioners.coarse import coarse_space, projected_jacobian
from newtori.linear.preconditioners.means import SparseMean, mean_jacobian
from newtori.log import log

_HILL = 1200  # the largest order of the eigenproblem
_FULL_ORBIT, _FULL_POINT = 64, 512  # dimensions up to which all directions are taken, and not only the slowest
_TRIVIAL = 1e-4  # Floquet exponent, over the orbit's frequency, that belongs to the flow itself
_REAL = 1e-5  # imaginary part up to which an eigenvalue at a fixed point counts as real


class Centre(NamedTuple):
    torus: Fit  # of the linearization, with unit amplitude. Its new angle comes first
    exponent: complex


def centre(orbit: State, wanted: float | None = None) -> Centre:
    """Of the complex pairs of exponents, that nearest the imaginary axis, or that nearest the `wanted` frequency.

    They come from Hill's matrix: the operator in the orbit's lowest Fourier modes, which at a fixed point is J itself.
    """
    team, basis, orbit = orbit.layout.team, _basis(orbit), underlying(orbit)
    if (reduction := reduction_of(orbit)) and basis.shape[1] < len(basis):
        basis = team.lead(lambda: directions.joined(reduction.descriptor.differential(basis)))
    jacobian = gather(team, projected_jacobian(orbit, basis))[:, :, 0] * orbit.calibration.frequency_scale
    exponent, k, bundle = team.lead(lambda: _centre_pair(orbit, jacobian, wanted))
    value = orbit.left_side.eigenvalue(exponent)
    log.info("the periodic orbit has the %s %.8g ± %.8g i", orbit.left_side.eigenvalue_name, value.real, value.imag)
    modes, bundle = gather(team, orbit.coefficients)[:, 0], orbit.scaled(basis @ bundle, 1)
    harmonics = np.arange(modes.shape[1])
    pairs = np.vstack([np.column_stack([0 * harmonics, harmonics]), np.column_stack([np.ones_like(k), k])])
    terms = np.hstack([modes * np.where(harmonics > 0, 2, 1), bundle * np.sqrt(2) / np.linalg.norm(bundle)])
    shift, winding = np.append(exponent.imag, orbit.shift), np.pad(orbit.winding, ((0, 0), (1, 0)))
    return Centre(Fit(shift, winding, pairs[:, : len(shift)], terms, 0.0), exponent)


def _basis(orbit: State) -> np.ndarray:
    """Orthonormal directions (d, r) that hold the centre."""
    d, is_point = orbit.model.dimension, not orbit.layout.axes
    if not orbit.model.may_be_probed:
        return subspace.dominant(orbit, max(1e-5, subspace.noise(orbit)), _FULL_ORBIT).basis
    if d <= (_FULL_POINT if is_point else _FULL_ORBIT) or not orbit.equation.is_large:
        return np.eye(d)
    if not is_point:
        return coarse_space(orbit, 3, SparseMean(orbit, mean_jacobian(orbit), Experience()), _FULL_ORBIT)
    x, theta = sampling.sample(orbit)

    def leading() -> np.ndarray:
        vectors = directions.eigenpairs(sparsity.mean(orbit.equation, x[:, :1], theta[:, :1]), orbit.left_side, 24)[1]
        return directions.joined(vectors.real, vectors.imag)

    return orbit.layout.team.lead(leading)


def _centre_pair(orbit: State, jacobian: np.ndarray, wanted: float | None) -> tuple[complex, np.ndarray, np.ndarray]:
    """Its exponent, the wavenumbers of its bundle, and their coefficients (r, count), from J's modes (r, r, n)."""
    (r, _, known), left_side, frequency = jacobian.shape, orbit.left_side, orbit.shift.sum()
    limit = int(np.clip(_HILL // (2 * r), 3, max(known, 12))) if orbit.layout.axes else 1
    k = np.arange(1 - limit, limit)
    padded, apart = np.concatenate([jacobian, np.zeros((r, r, 2 * limit))], axis=-1), k[:, None] - k
    blocks = np.where(apart >= 0, padded[..., abs(apart)], padded[..., abs(apart)].conj())
    matrix = blocks.transpose(0, 2, 1, 3).reshape(r * len(k), -1) - np.diag(np.tile(1j * frequency * k, r))
    values, vectors = np.linalg.eig(matrix if frequency else matrix.real)
    exponents, vectors = left_side.exponent(values), vectors.T.reshape(-1, r, len(k))
    middle = (abs(vectors) ** 2).sum(axis=1) @ k  # each exponent recurs, moved by ik·ν along with its spectrum
    is_complex = values.imag > _REAL
    if frequency:  # the exponent of a real multiplier has a multiple of ν/2 for its imaginary part
        is_complex = abs((2 * values.imag / frequency + 0.5) % 1 - 0.5) > 30 * _TRIVIAL
    usable = np.flatnonzero(is_complex & (abs(middle) <= (0.5 if wanted is None else limit / 2)) & (values.imag > 0))
    if not len(usable):
        order = np.argsort(-exponents.real, kind="stable")
        leading = ", ".join(f"{value:.4g}" for value in values.real[order[abs(middle[order]) <= 0.5]][:6])
        raise NoTorus("degenerate", f"the periodic orbit has no complex {left_side.eigenvalue_name}, only {leading}")
    damping = abs(exponents.real[usable]) / (frequency or 0.01)
    is_nearest = damping <= 2 * damping.min() + 10 * _TRIVIAL
    ranks = damping.round(4) if wanted is None else np.where(is_nearest, abs(values.imag[usable] - abs(wanted)), np.inf)
    best = usable[ranks.argmin()]
    return complex(exponents[best]), k, vectors[best]
