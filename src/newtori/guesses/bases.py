"""Changing the angles of a fitted torus, so that its shift is the one that the user asked for."""

from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.guesses.frequencies import Fit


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
