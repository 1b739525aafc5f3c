"""HDF5 files whose large arrays are split across the ranks. Everything here is collective."""

import contextlib
import shutil
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from newtori import profiling
from newtori.equations import State
from newtori.errors import InputError
from newtori.files.atomic import replacing
from newtori.grid import Team
from newtori.grid.routing import in_slabs

FORMAT_VERSION = 3  # the newest. A file has the oldest that its torus allows
_BATCH = 2**20  # numbers that a rank sends at once

Arrays = dict[str, tuple[State, np.ndarray]]  # by their paths: values (..., points) on the grid of that state


@contextlib.contextmanager
def editing(
    team: Team, path: Path, arrays: Arrays, *, copy: bool = False, keep_as: Path | None = None
) -> Iterator[Any]:
    """Yields the file on the leader, and then adds the arrays (..., points), one slab of a few rows at a time."""
    import h5py

    with profiling.phase("io"), contextlib.ExitStack() as stack:
        with team.agreement():
            file = None
            if team.leads:
                draft = stack.enter_context(replacing(path, keep_as))
                if copy:
                    with open(path, "rb") as old:
                        shutil.copyfileobj(old, draft)
                file = stack.enter_context(h5py.File(draft, "r+" if copy else "w"))
            yield file
        failure = None
        for name, (state, array) in arrays.items():
            layout = state.layout
            if not layout.axes:
                mean = layout.average(array)
                with team.agreement():
                    if file is not None:
                        file.pop(name, None)
                        file[name] = mean
                continue
            with team.agreement():
                if file is not None:
                    file.pop(name, None)
                    stored = file.create_dataset(name, (*array.shape[:-1], *layout.shape), array.dtype)
            height = max(1, _BATCH * team.size // layout.size)
            for rows in _row_blocks(array.shape[:-1], height):
                mine, bounds = in_slabs(layout, array[rows])
                for rank, part in enumerate(team.in_turn(mine)):
                    place = (*rows, slice(*bounds[rank : rank + 2]))
                    try:
                        if part.size:
                            stored[place] = part.reshape(*part.shape[:-1], -1, *layout.shape[1:])
                    except Exception as error:  # the other ranks are still sending
                        failure = error
        with team.agreement(), stack:
            if failure:
                raise failure


def _row_blocks(shape: tuple[int, ...], height: int) -> list[tuple]:
    """Indices that cover an array's leading axes, the last of them in slices."""
    if not shape:
        return [()]
    return [
        (*index, slice(top, top + height)) for index in np.ndindex(shape[:-1]) for top in range(0, shape[-1], height)
    ]


def slab(dataset: Any, state: State) -> np.ndarray:
    """This rank's part of what `editing` has stored. Local."""
    layout = state.layout
    if dataset.shape[dataset.ndim - layout.axes :] != layout.shape:
        raise ValueError(f"{dataset.name} has another grid than the points")
    return layout.mine(dataset)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        open(path, "rb").close()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory; name a result in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not a newtori result: it is {'not HDF5' if path.stat().st_size else 'empty'}")
        # Through a Python file, HDF5 takes no lock, and does not mind how the user may have it open.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            if "format_version" not in file.attrs:
                raise InputError(f"{path} is an HDF5 file, but not a newtori result")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, newer than {FORMAT_VERSION}. Upgrade newtori to read it"
                )
            try:
                yield file
            except InputError as error:  # about a value in the file, not one that the user gave
                raise ValueError(error) from None
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        traceback.clear_frames(error.__traceback__)  # HDF5's hold on the Python file must end before Python does
        raise InputError(f"{path} is truncated or damaged: {str(error)[:200]}") from None
