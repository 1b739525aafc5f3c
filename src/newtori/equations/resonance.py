"""Integer relations k·ω ≡ 0 among the components of a shift."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from newtori.grid import Layout

ORDERS = (256, 32, 8, 4, 2, 2)  # the largest |k_i| searched, for m = 1, 2, …
EXACT = 1e-12  # turns. A relation that holds this well is no chance: the search would meet one in 10⁷ tries


@dataclass(frozen=True)
class Resonance:
    """The relation k·rotation = whole, with the rotation in turns; for a flow, k·frequencies = 0."""

    k: tuple[int, ...]
    whole: int  # the integer nearest k·rotation
    miss: float  # its distance from it
    is_flow: bool = False

    @property
    def nearness(self) -> float:
        """miss · |k|^m, for m rotations. That of a typical shift stays above 0.1 or so."""
        return self.miss * (sum(map(abs, self.k)) / (1 + self.is_flow / 2)) ** self.rotations

    @property
    def rotations(self) -> int:
        return max(len(self.k) - self.is_flow, 0)

    def __str__(self) -> str:
        if self.is_flow:
            return f"k·frequencies = 0 with k = {self.k}"
        if len(self.k) == 1:
            return f"{self.whole}/{self.k[0]}"
        return f"k·rotation = {self.whole} with k = {self.k}"


def k_dot(layout: Layout, shift: np.ndarray) -> np.ndarray:
    """k·shift for this rank's modes."""
    return sum((k * part for k, part in zip(layout.wavenumbers, shift, strict=True)), np.zeros(layout.spectral_shape))


@cache
def lattice(axes: int, limit: int) -> np.ndarray:
    """One of each pair ±k ≠ 0 with |k_i| ≤ limit, in order of size: (count, axes)."""
    k = np.indices((2 * limit + 1,) * axes).reshape(axes, (2 * limit + 1) ** axes).T - limit
    k = k[len(k) // 2 + 1 :]
    return k[np.argsort(abs(k).sum(axis=1), kind="stable")]


def strongest(shift: np.ndarray, limit: int | None = None) -> Resonance:
    """The relation with |k_i| ≤ `limit` that has the least miss · |k|^(m + 1)."""
    if not len(shift):
        return Resonance((), 0, 1.0)
    k = lattice(len(shift), limit or ORDERS[len(shift) - 1])
    turns = k @ (shift / (2 * np.pi))
    miss = abs(turns - np.rint(turns))
    best = int(np.argmin(np.maximum(miss, EXACT / 10) * abs(k).sum(axis=1) ** (len(shift) + 1.0)))
    return Resonance(tuple(k[best].tolist()), round(turns[best]), float(miss[best]))
