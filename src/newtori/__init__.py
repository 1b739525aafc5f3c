"""Invariant tori of maps and flows, by matrix-free Newton descent."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from newtori.errors import InputError, NoTorus

if TYPE_CHECKING:
    from newtori import systems
    from newtori.api.following import branch, continuation
    from newtori.api.records import load
    from newtori.api.solving import solve
    from newtori.manifold import connections
    from newtori.plots.kinds import plot
    from newtori.torus import Torus

__all__ = [
    "GOLDEN",
    "InputError",
    "NoTorus",
    "Torus",
    "branch",
    "connections",
    "continuation",
    "load",
    "plot",
    "solve",
    "systems",
]
__version__ = "0.2.0"

GOLDEN = (5**0.5 - 1) / 2  # a rotation, in turns

_HOMES = {
    "branch": "api.following",
    "connections": "manifold",
    "continuation": "api.following",
    "load": "api.records",
    "plot": "plots.kinds",
    "solve": "api.solving",
    "Torus": "torus",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the command line can set up threads and MPI before NumPy loads."""
    if name == "systems":
        return importlib.import_module("newtori.systems")
    if name in _HOMES:
        return getattr(importlib.import_module(f"newtori.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'newtori' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
