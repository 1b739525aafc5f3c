"""pyFFTW, without its replacements for SciPy's functions until someone asks for them. They take 0.1 s to import."""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

_DEFERRED = "pyfftw.interfaces"


def _imported() -> Any:
    if "pyfftw" in sys.modules:
        return sys.modules["pyfftw"]
    sys.modules[_DEFERRED] = types.ModuleType(_DEFERRED)
    try:
        package = importlib.import_module("pyfftw")
    finally:
        del sys.modules[_DEFERRED]

    def on_demand(name: str) -> Any:
        if name != "interfaces":
            raise AttributeError(f"module 'pyfftw' has no attribute {name!r}")
        return importlib.import_module(_DEFERRED)

    vars(package).pop("interfaces", None)
    vars(package).setdefault("__getattr__", on_demand)
    return package


pyfftw = _imported()
