"""The interface of the Krylov backends, and the choice of one. NEWTORI_BACKEND may insist on "petsc" or "scipy"."""

from __future__ import annotations

import importlib.util
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Protocol

import numpy as np

from newtori.errors import InputError
from newtori.grid.team import GET_MPI, Team, world


def uses_petsc() -> bool:
    wanted = os.environ.get("NEWTORI_BACKEND", "").lower()
    if wanted not in ("", "petsc", "scipy"):
        raise InputError(f"NEWTORI_BACKEND must be petsc or scipy, not {wanted!r}")
    installed = bool(importlib.util.find_spec("petsc4py")) and world() is not None
    if wanted == "petsc" and not installed:
        raise InputError(f"NEWTORI_BACKEND asks for PETSc, which is not installed, or has no MPI that loads: {GET_MPI}")
    return installed and wanted != "scipy"


def has_started_petsc() -> bool:
    """Whether one rank can use it by itself. Starting it would wait for the others."""
    return "newtori.linear.petsc" in sys.modules and "petsc4py.PETSc" in sys.modules and uses_petsc()


def start(options: Sequence[str]) -> None:
    """Starts PETSc with command-line options. Only a program may call this, and before any solve."""
    if uses_petsc():
        world()
        from newtori.linear import petsc

        petsc.start(options)
        if "-help" in options:
            from newtori.linear import petsc_shifted

            petsc_shifted.list_options()
    elif options:
        raise InputError(f"{options[0]} is not an option of newtori, and PETSc is not in use: {GET_MPI}")


def choose(team: Team) -> Krylov:
    if uses_petsc():
        world()
        from newtori.linear.petsc import PetscKrylov

        return PetscKrylov(team)
    if team.size > 1:
        raise InputError(f"running on {team.size} ranks needs PETSc: {GET_MPI}")
    from newtori.linear.scipy import ScipyKrylov

    _announce_scipy()
    return ScipyKrylov()


@cache
def _announce_scipy() -> None:
    logging.getLogger("newtori").warning("PETSc is not in use: solving on one process with SciPy's GMRES")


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
