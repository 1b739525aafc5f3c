"""Whether a state with a small residual is a torus at all. Everything here is collective.

Self-crossing needs no test of its own. If x(s) = x(s + δ) at one s, the map carries that to every s + jω, which
are dense unless the shift is resonant. So x has the period δ, and is traced more than once.
"""

import math

import numpy as np

from newtori.equations import State, resonance
from newtori.grid import series
from newtori.verdict.doubt import Doubt

SHARPNESS = 1e-4  # the largest error, relative to the thickness. A point has a small residual too
THINNEST = 1e-8  # in the coordinates' scales; double precision leaves a thinner torus less than half its digits
LOCKED = 1e-9  # turns. A shift this near a resonance, and within its own error of it, counts as on it
COLLAPSED = Doubt("degenerate", "the torus has collapsed onto a point, or onto a torus with fewer angles", None, True)


def flaw(state: State, error: float) -> Doubt | None:
    """A doubt if it has collapsed, is resonant, or is traced several times. Its `error` has no units."""
    width = thickness(state)
    if width < THINNEST:
        return COLLAPSED
    if error > SHARPNESS * width:
        return Doubt("unverified", f"the error is not small against the thickness of the torus, {width:.1e}")
    nearest = state.left_side.resonance(state.shift)
    if state.internal_angles and nearest.miss < max(resonance.EXACT, min(error, LOCKED)):
        detail = f"the shift has locked onto the resonance {nearest}"
        return Doubt("resonant", detail, is_final=nearest.miss < resonance.EXACT)
    if (count := coverings(state, max(100 * error, 1e-12))) == 1:
        return None
    return Doubt("degenerate", f"the torus is traced {count} times" if count else COLLAPSED.detail)


def thickness(state: State) -> float:
    """The least root-mean-square speed of x along a unit direction of s; infinite if winding keeps it open."""
    return thinnest(state)[0]


def thinnest(state: State) -> tuple[float, np.ndarray]:
    """The `thickness`, and the unit direction (m,) of s that has it."""
    n = state.internal_angles
    if n == 0 or np.linalg.matrix_rank(state.winding[:, :n]) == n:
        return math.inf, np.zeros(state.layout.axes)
    tangents = [state.tangent(axis) for axis in range(n)]
    values, vectors = np.linalg.eigh([[state.layout.inner(a, b) for a in tangents] for b in tangents])
    return math.sqrt(max(values[0], 0.0)), np.pad(vectors[:, 0], (0, state.layout.axes - n))


def coverings(state: State, noise: float) -> int:
    """How many times x(s) traces its image, or 0 if that has too few dimensions. Ignores modes below `noise`."""
    n, layout = state.internal_angles, state.layout
    vectors = state.winding[:, :n].tolist()
    if _index(vectors, n) == 1:
        return 1
    power = series.power(state.scaled(state.oscillation()))
    strong = np.nonzero(power > noise**2)
    k = np.array([np.broadcast_to(k, layout.spectral_shape)[strong] for k in layout.wavenumbers[:n]])
    k = k[:, k.any(axis=0)]
    k = k[:, np.argsort(abs(k).sum(axis=0), kind="stable")]
    # The lowest modes nearly always generate the whole lattice, and Euclid's algorithm is slow on all of them.
    for count in (8 * n, None):
        found = layout.team.allgather(np.unique(k[:, :count], axis=1).T.tolist())
        if (index := _index(vectors + [row for part in found for row in part], n)) == 1:
            break
    return index


def _index(vectors: list[list[int]], n: int) -> int:
    """The index in Z^n of the lattice that the vectors generate, by Euclid's algorithm; 0 if it is infinite."""
    index = 1
    for axis in range(n):
        pivot, rest = [0] * n, []
        for vector in vectors:
            while vector[axis]:
                times = pivot[axis] // vector[axis]
                pivot, vector = vector, [p - times * v for p, v in zip(pivot, vector, strict=True)]
            rest.append(vector)
        index, vectors = index * abs(pivot[axis]), rest
    return index
