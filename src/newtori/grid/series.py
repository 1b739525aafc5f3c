"""Reading a Fourier series: its values anywhere, and how well the grid resolves it."""

import numpy as np

from newtori.grid.layout import Layout

_WORKSPACE = 2**21  # complex numbers that `evaluate` may hold at once
_TALL = 48  # components from which one table of all the waves pays, as it leaves a single real product of matrices


def evaluate(layout: Layout, coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The series at angles s (axes, n), the same on every rank: (count, n). Collective."""
    return layout.team.sum(_own_terms(layout, coefficients, s))


def _own_terms(layout: Layout, coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The sum (count, n) of this rank's terms of the series at angles s (axes, n). Local."""
    count, rows, columns = coefficients.shape
    k = layout.wavenumbers
    result, is_tall = np.zeros((count, s.shape[1])), count >= _TALL
    if not columns:
        return result
    width = max(min(32, s.shape[1]), _WORKSPACE // (rows * columns if is_tall else count * rows + columns), 1)
    height = max(1, _WORKSPACE // (rows * width))
    trailing = int(layout.has_rows)
    by_column = np.reshape(k[trailing:], (layout.axes - trailing, columns)).T
    for start in range(0, s.shape[1], width):
        part = s[:, start : start + width] % (2 * np.pi)
        waves = layout.weights.T * np.exp(1j * by_column @ part[trailing:])
        first = np.exp(1j * k[0] * part[0]) if trailing else np.ones((1, part.shape[1]))
        if is_tall:
            table = np.conj(first.T[:, :, None] * waves.T[:, None], order="C").reshape(-1, rows * columns)
            pairs = np.ascontiguousarray(coefficients, complex).reshape(count, -1).view(float)
            result[:, start : start + width] = pairs @ table.view(float).T
            continue
        for top in range(0, count, height):
            some = coefficients[top : top + height]
            summed = (some.reshape(len(some) * rows, columns) @ waves).reshape(len(some), rows, -1)
            result[top : top + height, start : start + width] = np.einsum("irn,rn->in", summed, first).real
    return result


def power(coefficients: np.ndarray) -> np.ndarray:
    """|c_k|² summed over the components: (rows, columns)."""
    pairs = coefficients.view(float)
    squares = np.einsum("irc,irc->rc", pairs, pairs)
    return squares[:, ::2] + squares[:, 1::2]


def profiles(layout: Layout, power: np.ndarray) -> list[np.ndarray]:
    """For each axis i, the sum of the power in the modes with |k_i| = 0, 1, …. Collective."""
    weighted = power * layout.weights
    by_row, by_column = weighted.sum(axis=1), weighted.sum(axis=0)
    result = []
    for axis, (k, limit) in enumerate(zip(layout.wavenumbers, layout.modes, strict=True)):
        sums = by_row if axis == 0 and layout.has_rows else by_column
        result.append(layout.team.sum(np.bincount(abs(k).ravel(), sums, limit)[:limit].astype(float)))
    return result


def from_terms(layout: Layout, k: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """This rank's coefficients of Re Σ terms[:, j] exp(i k[j]·s), less the modes that the grid does not keep."""
    k, terms = np.vstack([k, -k]), np.hstack([terms, terms.conj()]) / 2
    stored = layout.stores(k)
    (row, column), terms = layout.locate(k[stored]), terms[:, stored]
    mine = (layout.columns.start <= column) & (column < layout.columns.stop)
    result = layout.zeros(len(terms))
    np.add.at(np.moveaxis(result, 0, -1), (row[mine], column[mine] - layout.columns.start), terms[:, mine].T)
    return result


def coefficient(layout: Layout, coefficients: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The coefficient of one mode in each component, on every rank. Collective."""
    if layout.axes and k[-1] < 0:
        return coefficient(layout, coefficients, -k).conj()
    wanted = np.ones(layout.spectral_shape, bool)
    for numbers, number in zip(layout.wavenumbers, k, strict=True):
        wanted &= numbers == number
    return layout.team.sum(coefficients[:, wanted].sum(axis=1))
