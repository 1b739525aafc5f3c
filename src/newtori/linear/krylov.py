"""The interface that both Krylov backends offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

Action = Callable[[np.ndarray, np.ndarray], None]  # reads the first vector, and writes the second


class Krylov(Protocol):
    name: str

    def solve(
        self,
        operator: Action,
        preconditioner: Action,
        right: np.ndarray,
        goal: float,
        limit: int,
        restart: int,
        flexible: bool,
    ) -> tuple[np.ndarray, int, float]:
        """Right-preconditioned GMRES from zero, to a residual of `goal` or `limit` iterations. Collective.

        Returns the solution, the iterations, and the norm of the residual as GMRES believes it.
        """

    def close(self) -> None:
        """Frees the workspace. Collective; the next solve makes a new one."""
