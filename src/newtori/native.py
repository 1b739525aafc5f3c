"""Functions that numba compiles on demand, with a disk cache that any install can write and any CPU can trust.

numba is slow to import, and some machines have none. Defining a kernel does not import it.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

LANES = 8  # points that a compiled kernel takes side by side, one in each SIMD lane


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
    """Where compiled kernels are cached, or None if there is no place to write."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        with contextlib.suppress(OSError):
            (path := Path(base) / "newtori" / f"numba-{processor()}").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


class Kernel:
    """Decorates a function. Called from Python it stays Python, and called from compiled code it is compiled too."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @cached_property
    def compiled(self) -> Any:
        import numba

        return self._decorated(numba.njit)

    @cached_property
    def callback(self) -> Any:
        """A function of three contiguous vectors, compiled as an argument for other kernels.

        They call it by its address, so they are compiled and cached once for all callbacks.
        """
        import numba

        return self._decorated(numba.cfunc, numba.void(*[numba.float64[::1]] * 3))

    def is_cached(self) -> bool:
        """Whether the disk holds code for the present source, or there is no disk to wait for."""
        # numba has no public way to ask, and its versions differ in whether a file's date or its text counts.
        return folder() is None or bool(self.compiled._cache._cache_file._load_index())

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this object for, where compiled code names it."""
        from numba.core.registry import cpu_target

        compiled, context = self.compiled, cpu_target.typing_context
        context.refresh()  # so that it knows an intrinsic made just now
        return context.resolve_value_type(compiled)

    def _decorated(self, decorator: Callable, *signature: Any) -> Any:
        import numba

        options = {"cache": bool(folder()), "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder() or "")
        try:
            return decorator(*signature, **options)(self.function)
        finally:
            numba.config.CACHE_DIR = before


class Intrinsic(Kernel):
    """Decorates a function that writes LLVM instructions, as `numba.extending.intrinsic` does."""

    @cached_property
    def compiled(self) -> Any:
        from numba.extending import intrinsic

        return intrinsic(self.function)


# `for i in indices(n)` is a loop in compiled code, and in Python one NumPy operation on all n entries.
indices = Kernel(lambda count: (slice(count),))
indices.compiled = range
