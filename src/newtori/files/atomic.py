"""Writing a file so that it is whole or absent, whenever the process dies."""

import contextlib
import errno
import io
import itertools
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from newtori.errors import InputError


class _Draft(io.FileIO):
    """Keeps a failure to write until it is closed. HDF5 cannot recover from one, and a rank that left in the
    middle of a collective write would strand the others."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def reserve(self, size: int) -> None:
        """Takes the room on disk for all of itself, and for this size at least. Raises any failure so far."""
        if self.failure:
            raise self.failure
        size = max(size, os.fstat(self.fileno()).st_size)
        os.ftruncate(self.fileno(), size)
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # some file systems cannot
                raise


@contextlib.contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Any]:
    """A binary file that takes the place of `path` once the block ends. What was there becomes `keep_as`."""
    target = Path(os.path.realpath(path))
    draft = _draft_of(target)
    try:
        with _Draft(draft, "w+") as file:
            try:
                yield file
            finally:
                if file.failure:
                    raise file.failure
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there may be no old file, or no permissions on this file system
            shutil.copymode(target, draft)
        if keep_as:
            _keep(target, keep_as)
        draft.replace(target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}. Anything already there is unchanged")


def _keep(path: Path, name: Path) -> None:
    try:
        os.link(path, name)  # so that `path` is never absent
    except OSError:
        shutil.move(path, name)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def require_writable(path: Path) -> None:
    """Fails now if `replacing` would fail for lack of a folder or of permission."""
    try:
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(path.stat().st_mode):
                raise InputError(f"cannot write {path}: it is a directory or a device. Name a file")
        probe = _draft_of(Path(os.path.realpath(path)))
        probe.touch()
        probe.unlink()
    except OSError as error:
        reason = "its directory does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"cannot write {path}: {reason}") from None


def make_directory(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot make the directory {folder}: {reason}") from None


def spare_name(path: Path) -> Path:
    """The first of NAME.1.EXT, NAME.2.EXT, … that is free."""
    return next(name for i in itertools.count(1) if not (name := path.with_suffix(f".{i}{path.suffix}")).exists())


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{os.getpid()}.part")
