"""FFTW plans, remembered between runs. Even estimating them takes a third of a small solve."""

import atexit
import contextlib
import os
import platform
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyfftw

from newtori.locks import exclusive

MEASURE_FROM = 2**17  # values of one component on a rank; below this, measuring costs more than it saves
_MEASURING_SECONDS = 1.0


def plan(source: np.ndarray, target: np.ndarray, axes: tuple[int, ...], *, inverse: bool, measure: bool) -> Any:
    """An unnormalised transform. Planning keeps the source, and may overwrite the target."""
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"

    def make(*flags: str) -> Any:
        return pyfftw.FFTW(source, target, axes, direction, ("FFTW_DESTROY_INPUT", *flags), 1, _MEASURING_SECONDS)

    _recall()
    if not measure:
        return make("FFTW_ESTIMATE")
    with contextlib.suppress(RuntimeError):
        return make("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
    pending = source.copy()
    measured = make("FFTW_MEASURE")
    source[...] = pending
    return measured


@cache
def _recall() -> None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    path = folder / "newtori" / f"wisdom-{platform.machine()}-{pyfftw.__version__}"
    _read(path)
    atexit.register(_store, path, len(pyfftw.export_wisdom()[0]))


def _read(path: Path) -> None:
    with contextlib.suppress(OSError):
        pyfftw.import_wisdom((path.read_bytes(), b"", b""))


def _store(path: Path, known: int) -> None:
    if len(pyfftw.export_wisdom()[0]) == known:
        return
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    with contextlib.suppress(OSError):  # without the file, the next run just plans again
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with exclusive(path.parent):
                _read(path)  # keep what other ranks have learnt meanwhile
                draft.write_bytes(pyfftw.export_wisdom()[0])
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
