"""How much memory a solve takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from newtori.grid import memory
from newtori.grid.team import Team
from newtori.systems.base import System


def bytes_needed(system: System, points: float) -> float:
    """A solve's peak memory: some 45 vectors, and three matrices at each point."""
    block = min(system.dimension, 48)
    return points * 8 * (45 * system.dimension + 3 * block**2)


def shortage(system: System, team: Team, shape: Sequence[int], share: float = 1.0) -> str:
    """Empty if this share of a solve on such a grid fits; else what to say. Collective."""
    return memory.shortage(team, share * bytes_needed(system, math.prod(map(float, shape))), len(shape) == 1)
