"""numba's decorator for our kernels, with a cache that any install can write and any CPU can trust."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


@cache
def has_numba() -> bool:
    try:
        import numba  # noqa: F401
    except ImportError:
        return False
    return True


@cache
def processor() -> str:
    """A name that machines share only if they can run each other's code."""
    from llvmlite import binding

    features = hashlib.sha256(binding.get_host_cpu_features().flatten().encode()).hexdigest()[:8]
    return f"{binding.get_host_cpu_name()}-{features}"


@cache
def folder() -> Path | None:
    """None if there is no place to write."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        with contextlib.suppress(OSError):
            (path := Path(base) / "newtori" / f"numba-{processor()}").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


def kernel(function: Callable) -> Any:
    """Without numba, the function itself."""
    if not has_numba():
        return function
    import numba

    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder() or "")
    try:
        return numba.njit(cache=bool(folder()), fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = before
