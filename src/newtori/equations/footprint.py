"""How much memory a solve takes."""

import math
from collections.abc import Sequence

from newtori.equations.equation import Equation
from newtori.grid import Team, memory

LARGE, HUGE = 2**21, 2**25  # unknowns from which the Krylov basis is kept short, and very short
ROOMY = 20  # iterations before a restart, once a short basis has proved too short and there is memory to spare
_USUAL_BASIS = 14  # vectors that a solve takes if it may have more
_VECTORS = 12  # beside the basis: the torus, its residual, the border and the buffers of the FFT
_COARSE = 24  # directions of the two-level preconditioner, typically
_SHIFTS = 35_000  # bytes for each coordinate in its sparse factors, typically
_LIBRARIES = 40e6  # bytes that a first solve adds to the process


def basis(unknowns: float, is_applied: bool, is_roomy: bool = False) -> tuple[int, bool]:
    """How many iterations GMRES takes before it restarts, and whether it is the flexible kind."""
    if unknowns < LARGE:
        return (100 if is_applied and unknowns < LARGE / 4 else 40), True
    if is_roomy:
        return ROOMY, True
    return (8 if unknowns < HUGE else 5) if is_applied else 4, False


def bytes_needed(equation: Equation, points: float, axes: int) -> float:
    """The peak memory of a solve that takes Newton steps on so many points."""
    d, r = equation.dimension, equation.jacobian_rank
    restart, is_flexible = basis(d * points, equation.is_large)
    vectors = 8 * d * points * (_VECTORS + (1 + is_flexible) * min(restart + 4, _USUAL_BASIS))
    if equation.is_large:
        vectors *= 1.25 if d * points < HUGE else 1  # the verdict's grid is then much finer
        return _LIBRARIES + vectors + _SHIFTS * d + points * 130 * min(d, _COARSE) ** 2
    integration = 8 * 20 * r * r * min(points, equation.block) if equation.is_expensive and not equation.is_stiff else 0
    has_frame = equation.calibration.symplectic and d <= 2 * axes and not equation.is_whole
    return _LIBRARIES + vectors + integration + points * r * r * ((36 if is_flexible else 20) if has_frame else 160)


def shortage(equation: Equation, team: Team, shape: Sequence[int], share: float = 1.0) -> str:
    """A message if this share of a solve on such a grid would not fit in memory; else empty. Collective."""
    needed = share * bytes_needed(equation, math.prod(map(float, shape)), len(shape))
    return memory.shortage(team, needed, len(shape) <= 1 and not equation.is_large)
