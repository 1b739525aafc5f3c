"""Taking turns at a cache that several processes may fill at once."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def exclusive(folder: Path | None) -> Iterator[None]:
    """No other process is in such a block for this folder, as far as the system and the file system have locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            if folder:
                fcntl.flock(stack.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
        yield
