"""HDF5 files whose large arrays are split across the ranks. Everything here is collective."""

import contextlib
import math
import shutil
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from newtori import profiling
from newtori.equations import State
from newtori.errors import InputError
from newtori.files.atomic import replacing, unwritable
from newtori.grid import Layout, Team, file_io
from newtori.grid.routing import in_slabs

FORMAT_VERSION = 3  # the newest. A file has the oldest that its torus allows
PARALLEL_FROM = 2**23  # bytes of a file, below which one rank writes it sooner than all could open it
_BATCH = 2**20  # numbers that a rank sends at once

Arrays = dict[str, tuple[State, np.ndarray]]  # by their paths: values (..., points) on the grid of that state


@contextlib.contextmanager
def editing(
    team: Team, path: Path, arrays: Arrays, *, copy: bool = False, keep_as: Path | None = None
) -> Iterator[Any]:
    """Yields the file on the leader, and then adds the arrays (..., points). With `copy` it starts as the old file.

    All ranks write their own parts of a large file, if they see it. Otherwise those go through the leader.
    """
    import h5py

    with profiling.phase("io"), contextlib.ExitStack() as stack:
        with team.agreement():
            draft: Any = stack.enter_context(replacing(path, keep_as)) if team.leads else None
        name, old_size = team.lead(lambda: (Path(draft.name), path.stat().st_size if copy else 0))
        size = old_size + team.sum(sum(array.nbytes for _, array in arrays.values()))
        is_parallel = team.size > 1 and size >= PARALLEL_FROM and file_io.is_shared(team, name)
        if copy and is_parallel:
            with _shared(team, draft, name, old_size, path) as shared:
                shared.copy_from(path, old_size)
        elif copy:
            team.lead(lambda: _copy(path, draft))
        with contextlib.ExitStack() as inner:
            with team.agreement():
                file = inner.enter_context(h5py.File(draft, "r+" if copy else "w")) if team.leads else None
                yield file
            offsets = {key: _add(file, key, *array, is_parallel) for key, array in arrays.items()}
            with team.agreement():
                inner.close()
        if is_parallel:
            with _shared(team, draft, name, 0, path) as shared:
                for key, (state, array) in arrays.items():
                    if (offset := offsets[key]) is not None:
                        first, rows = state.layout.first_point, math.prod(array.shape[:-1])
                        shared.write_columns(offset, array.reshape(rows, array.shape[-1]), first, state.layout.size)
        with team.agreement():
            stack.close()


def _copy(path: Path, draft: Any) -> None:
    with open(path, "rb") as old:
        shutil.copyfileobj(old, draft)


@contextlib.contextmanager
def _shared(team: Team, draft: Any, name: Path, size: int, path: Path) -> Iterator[file_io.SharedFile]:
    """The leader's draft of `path`, open on all ranks, with at least this size.

    Its room is reserved first, since MPI-IO may not report a full disk.
    """
    try:
        team.lead(lambda: draft.reserve(size))
        with file_io.opened(team, name) as file:
            yield file
    except OSError as error:
        raise unwritable(path, error) from None


def _add(file: Any, key: str, state: State, array: np.ndarray, is_parallel: bool) -> int | None:
    """Puts the array into the leader's file; or, if it `is_parallel`, makes room and returns where that starts."""
    import h5py

    layout, team = state.layout, state.layout.team
    mean = None if layout.axes else layout.average(array)
    stored: Any = None
    with team.agreement():
        if file is not None:
            file.pop(key, None)
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            shape, options = (*array.shape[:-1], *layout.shape), {"dcpl": creation} if is_parallel else {}
            stored = file.create_dataset(key, shape, array.dtype, mean, **options if layout.axes else {})
    if not layout.axes:
        return None
    if is_parallel:
        return team.lead(lambda: stored.id.get_offset())
    _through_leader(stored, layout, array)
    return None


def _through_leader(stored: Any, layout: Layout, array: np.ndarray) -> None:
    """Fills the leader's dataset, one rank's slab of a few rows at a time."""
    team, failure = layout.team, None
    for rows in _row_blocks(array.shape[:-1], max(1, _BATCH * team.size // layout.size)):
        mine, bounds = in_slabs(layout, array[rows])
        for rank, part in enumerate(team.in_turn(mine)):
            try:
                if part.size:
                    stored[*rows, slice(*bounds[rank : rank + 2])] = part.reshape(
                        *part.shape[:-1], -1, *layout.shape[1:]
                    )
            except Exception as error:  # the other ranks are still sending
                failure = error
    with team.agreement():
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
