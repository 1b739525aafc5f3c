"""Changing the angles of a fitted torus: to the plainest, or so that its shift is the one that the user asked for."""

import itertools
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.guesses.frequencies import Fit

_PLAINER = 0.9  # share of the modes' orders that another basis must get below


def plainest(fit: Fit, internal: int) -> Fit:
    """With other shifts added to or taken from the internal ones, for as long as that lowers the orders of its modes.

    A mode counts with the root of its size, since the faint ones decide the grid. No angle is made to wind more.
    """
    m, weights = len(fit.shift), np.linalg.norm(fit.terms, axis=0) ** 0.5
    weights = weights * (weights**2 > 10 * fit.misfit * weights[1:].max(initial=0) ** 2)
    for i, j, sign in itertools.product(range(internal), range(m), (1, -1)):
        change = np.eye(m, dtype=int)
        change[i, j] += sign * (i != j)
        back = 2 * np.eye(m, dtype=int) - change
        other = replace(fit, shift=change @ fit.shift, k=fit.k @ back, winding=fit.winding @ back)
        is_plainer = weights @ abs(other.k).sum(axis=1) < _PLAINER * weights @ abs(fit.k).sum(axis=1)
        if is_plainer and abs(other.winding).sum() <= abs(fit.winding).sum():
            return plainest(other, internal)
    return fit


def increasing(fit: Fit, internal: int) -> Fit:
    """With its internal frequencies positive, and in increasing order."""
    order = np.append(np.argsort(abs(fit.shift[:internal]), kind="stable"), np.arange(internal, len(fit.shift)))
    signs = np.where((fit.shift[order] < 0) & (order < internal), -1, 1)
    return replace(
        fit, shift=fit.shift[order] * signs, k=fit.k[:, order] * signs, winding=fit.winding[:, order] * signs
    )


def nearest_shift(fit: Fit, wanted: np.ndarray | None) -> Fit:
    """A map's 2-torus without winding, with its angles swapped and reversed to match the shifts best."""
    if wanted is None or len(wanted) != 2 or len(fit.shift) != 2 or fit.winding.any():
        return fit
    options = [np.eye(2, dtype=int)[order] * [a, b] for order in ([0, 1], [1, 0]) for a in (1, -1) for b in (1, -1)]
    best = min(options, key=lambda option: abs(wrap(fit.shift @ option - wanted)).max())
    return replace(fit, shift=fit.shift @ best % (2 * np.pi), k=fit.k @ best)


def nearest_frequencies(fit: Fit, wanted: np.ndarray | None) -> Fit:
    """A whole torus, after the small unimodular change of its angles that matches the internal frequencies best."""
    if wanted is None or len(wanted) > 2 or len(fit.shift) > 3:
        return fit
    n, m = len(wanted), len(fit.shift)
    changes = np.tile(np.eye(m, dtype=int), (5 ** (n * m), 1, 1))
    changes[:, :n] = np.indices((5,) * (n * m)).reshape(n * m, -1).T.reshape(-1, n, m) - 2
    changes = changes[abs(np.linalg.det(changes)).round() == 1]
    penalties = 0.005 * abs(fit.shift).max() * abs(changes).sum(axis=(1, 2))
    best = changes[(abs((changes @ fit.shift)[:, :n] - wanted).max(axis=1) + penalties).argmin()]
    back = np.linalg.inv(best).round().astype(int)
    return replace(fit, shift=best @ fit.shift, k=fit.k @ back, winding=fit.winding @ back)
