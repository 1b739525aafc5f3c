"""How much memory a solve takes."""

import math
from collections.abc import Sequence

from newtori.equations.equation import Equation
from newtori.grid import Team, memory

LARGE, HUGE = 2**21, 2**25  # unknowns from which the Krylov basis is kept short, and very short
ROOMY = 20  # iterations before a restart, once a short basis has proved too short and there is memory to spare
_RESTARTS = {2**19: 100, LARGE: 40, 2**24: 20, 2**26: 8, math.inf: 4}  # for an applied J, below so many unknowns
_FLEXIBLE = 2**18  # unknowns below which it gets the flexible kind
_USUAL_BASIS = 14  # Krylov vectors that a solve takes if it may have more
_USUAL_LARGE_BASIS = 22  # the same for an applied J
_VECTORS = 12  # beside the basis: the torus, its residual, the border and the buffers of the FFT
_COARSE = 16 * 24**2  # bytes for each point in the coarse level of the two-level preconditioner, typically
_SHIFTS, _FILL = 25, 250  # of its fine level, and the bytes that each takes for an entry of J, typically
_MODAL, _SLOW = 40, 640  # bytes for each entry of a full mean's eigenvectors, and their usual number under a resolvent
_LIBRARIES = 40e6  # bytes that a first solve adds to each process


def basis(unknowns: float, is_applied: bool, is_roomy: bool = False) -> tuple[int, bool]:
    """How many iterations GMRES takes before it restarts, and whether it is the flexible kind, with twice the basis."""
    if is_applied:
        restart = next(count for limit, count in _RESTARTS.items() if unknowns < limit)
        return max(restart, ROOMY * is_roomy), unknowns < _FLEXIBLE
    return (40, True) if unknowns < LARGE else (ROOMY, True) if is_roomy else (4, False)


def check_growth(equation: Equation, points: float, axes: int) -> float:
    """The factor on each axis of the verdict's finer grid. A circle's points cost little, and a higher torus's much."""
    if equation.dimension * points >= HUGE:
        return 1.125
    return (1.5 if equation.is_expensive else 2.0, 4 / 3, 1.25)[min(axes, 3) - 1]


def bytes_needed(equation: Equation, points: float, axes: int, ranks: int = 1, is_check: bool = False) -> float:
    """The peak memory, over all ranks, of a solve on so many points and its verdict; or of the verdict's own solve."""
    d, r = equation.dimension, equation.jacobian_rank
    if equation.is_large and not is_check:
        points *= check_growth(equation, points, axes) ** axes
    restart, is_flexible = basis(d * points, equation.is_large)
    usual = _USUAL_LARGE_BASIS if equation.is_large else _USUAL_BASIS
    vectors = 8 * d * points * (_VECTORS + (1 + is_flexible) * min(restart + 4, usual))
    if equation.is_large:
        coarse = _COARSE * points * (axes > len(equation.forcing))
        return vectors + coarse + ranks * _LIBRARIES + _fine_level(equation, ranks)
    integration = 8 * 20 * r * r * min(points, equation.block) if equation.is_expensive and not equation.is_stiff else 0
    has_frame = equation.calibration.symplectic and d <= 2 * axes and not equation.is_whole
    factors = points * r * r * ((36 if is_flexible else 20) if has_frame else 160)
    return (0.8 if is_check else 1) * (ranks * _LIBRARIES + vectors + integration + factors)


def most_for_shifts(dimension: int) -> float:
    """The bytes that the sparse factors may take on each rank, if there is room."""
    return max(2.0**31, 40e3 * dimension)


def _fine_level(equation: Equation, ranks: int) -> float:
    """The bytes that all ranks together take to invert the mean of J."""
    d, pattern = equation.dimension, equation.calibration.pattern
    if equation.is_black_box:
        return 0.0
    if equation.has_full_mean:
        return ranks * _MODAL * d * (min(d, _SLOW) if equation.model.resolvent else 2 * d)
    each = min(_FILL * (len(pattern.rows) if pattern else 6 * d), 16 * d * d)
    return min((_SHIFTS + ranks - 1) * each, ranks * most_for_shifts(d))  # a rank's stretch of modes may add a shift


def shortage(equation: Equation, team: Team, shape: Sequence[int], share: float = 1.0, is_check: bool = False) -> str:
    """A message if this share of a solve on such a grid would not fit in memory; else empty. Collective.

    The preconditioner of a large system is not counted in full, since it is made smaller if it does not fit. By the
    time of the verdict it has its memory already.
    """
    needed = bytes_needed(equation, math.prod(map(float, shape)), len(shape), team.size, is_check)
    if equation.is_large and not equation.has_full_mean:
        needed -= (1 if is_check else 0.75) * _fine_level(equation, team.size)
    return memory.shortage(team, share * needed, len(shape) <= 1 and not equation.is_large)
