"""Points that are spread evenly over a torus, and Fourier series evaluated at them as they move along the rotation."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from newtori.grid import Layout, Team, gather, series
from newtori.grid.team import split
from newtori.grid.transpose import Transpose
from newtori.linear.preconditioners.directions import leading_vectors

_CANDIDATES = 24  # generators, of which the best is taken
_DIRECT = 1024  # points times modes
_EACH = 2  # components for each rank, from which they are dealt out
_RANK = 96  # up to which a series is kept in low-rank form


class Lattice(NamedTuple):
    """The rank-1 lattice origin + 2π j generator / count. Its mean is exact for the modes with k·generator ≢ 0.

    Every fourth point makes a lattice too. See Sloan and Joe, "Lattice methods for multiple integration" (1994).
    """

    origin: np.ndarray  # (m,)
    generator: np.ndarray  # (m,), odd integers
    size: int  # a power of two
    is_dealt: bool = False  # whether each rank gets values only at its `Team.share` of the points

    @classmethod
    def drawn(cls, axes: int, size: int, random: np.random.Generator, is_dealt: bool = False) -> Lattice:
        """With a random origin, and of some random generators that with the least error for smooth functions."""
        generators = 2 * random.integers(size, size=(_CANDIDATES if axes > 1 else 1, axes)) + 1
        x = generators[..., None] * np.arange(size) % size / size
        kernels = np.prod(1 + 2 * np.pi**2 * (x * x - x + 1 / 6), axis=1)
        best = (kernels.mean(axis=1) * kernels[:, ::4].mean(axis=1)).argmin()
        return cls(random.uniform(0, 2 * np.pi, axes), generators[best], size, is_dealt)

    def mine(self, team: Team) -> slice:
        """The points at which this rank gets values."""
        return team.share(self.size) if self.is_dealt else slice(0, self.size)

    def angles(self, offsets: np.ndarray) -> np.ndarray:
        """Its points moved by each of the offsets (m, n): (m, n, size)."""
        points = 2 * np.pi * (np.outer(self.generator, np.arange(self.size)) % self.size) / self.size
        return (self.origin[:, None] + offsets)[..., None] + points[:, None]


class Interpolant:
    """A Fourier series on a `Layout`, for evaluation on lattices. If it `may_compress`, low rank is made use of.

    The faintest modes are left out, as far as together they are `negligible`. With components enough, each rank takes
    all the modes of some of them.
    """

    def __init__(
        self, layout: Layout, coefficients: np.ndarray, may_compress: bool = False, negligible: float = 0.0
    ) -> None:
        self._team, self._basis = layout.team, None
        if may_compress and len(coefficients) > 2 * _RANK:
            s = np.random.default_rng(0).uniform(0, 2 * np.pi, (layout.axes, _RANK + 32))
            sample = series.evaluate(layout, coefficients, s)
            basis = layout.team.lead(lambda: leading_vectors(sample, 1e-9, _RANK))
            if basis.shape[1] < _RANK:
                self._basis, coefficients = basis, np.tensordot(basis.T, coefficients.view(float), 1).view(complex)
        kept = layout.kept
        if negligible:
            power = (coefficients.real**2 + coefficients.imag**2).sum(axis=0) * layout.weights
            faintest = np.sort(power, axis=None)
            kept = kept & (power > faintest[np.cumsum(faintest) < negligible**2 / layout.team.size].max(initial=0))

        self._k = np.array([np.broadcast_to(k, kept.shape)[kept] for k in layout.wavenumbers], int)
        self._k = self._k.reshape(layout.axes, np.count_nonzero(kept))
        self._terms = (coefficients * layout.weights)[:, kept].T
        self._components = len(coefficients)
        self._is_by_components = self._team.size > 1 and self._components >= _EACH * self._team.size
        if self._is_by_components:
            self._k, self._terms = gather(self._team, self._k), self._by_components(self._terms)
        self._sorted: tuple[Lattice, np.ndarray, np.ndarray] | None = None

    def __call__(self, lattice: Lattice, offsets: np.ndarray) -> np.ndarray:
        """The values (n, points, components) on the lattice moved by each of the offsets (m, n). Collective.

        Modes with the same k·generator agree on the lattice, so they are summed first, and one FFT does the rest.
        """
        if self._is_direct(lattice):
            phases = np.tensordot(lattice.angles(offsets) % (2 * np.pi), self._k, (0, 0))
            values = np.tensordot(np.exp(-1j * phases).view(float), self._parts, 1)
        else:
            k, terms = self._by_residue(lattice)
            waves = np.exp(1j * (((lattice.origin[:, None] + offsets) % (2 * np.pi)).T @ k))
            values = np.ascontiguousarray(np.fft.ifft((waves @ terms).swapaxes(0, 1), axis=1, norm="forward").real)
        values = self._joined(values, lattice)
        return values if self._basis is None else values @ self._basis.T

    def _by_components(self, terms: np.ndarray) -> np.ndarray:
        """From this rank's terms (modes, components), all the modes of its share of the components."""
        team, mine = self._team, self._team.share(self._components)
        bounds = np.cumsum([0, *team.allgather(len(terms))])
        result = np.empty((1, bounds[-1], mine.stop - mine.start), complex)
        Transpose(team, bounds, split(self._components, team.size)).to_columns(
            np.ascontiguousarray(terms)[None], result
        )
        return result[0]

    def _joined(self, values: np.ndarray, lattice: Lattice) -> np.ndarray:
        """The whole values at this rank's points of the lattice, from its own terms or components at all of them."""
        team, mine = self._team, lattice.mine(self._team)
        if not self._is_by_components:
            return team.sum(values)[:, mine]
        if not lattice.is_dealt:
            return gather(team, values)
        result = np.empty((len(values), mine.stop - mine.start, self._components))
        Transpose(team, split(lattice.size, team.size), split(self._components, team.size)).to_rows(values, result)
        return result

    def _is_direct(self, lattice: Lattice) -> bool:
        """Whether one real product of matrices is faster than that."""
        return lattice.size * len(self._terms) <= min(_DIRECT, 8 * self._components)

    @cached_property
    def _parts(self) -> np.ndarray:
        """The real and the imaginary part of each term in turn."""
        return np.stack([self._terms.real, self._terms.imag], axis=1).reshape(
            2 * len(self._terms), self._terms.shape[1]
        )

    def _by_residue(self, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """The wavenumbers (size, m, most) and terms (size, most, components) of each residue, padded with zeros."""
        if self._sorted is None or self._sorted[0] is not lattice:
            residues = lattice.generator @ self._k % lattice.size
            order, counts = np.argsort(residues, kind="stable"), np.bincount(residues, minlength=lattice.size)
            rows = residues[order]
            places = np.arange(len(order)) - (np.cumsum(counts) - counts)[rows]
            k = np.zeros((lattice.size, len(self._k), counts.max()))
            terms = np.zeros((lattice.size, counts.max(), self._terms.shape[1]), complex)
            k[rows, :, places], terms[rows, places] = self._k.T[order], self._terms[order]
            self._sorted = lattice, k, terms
        return self._sorted[1:]
