"""The callback for progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from newtori.descent import Step
from newtori.errors import NoTorus
from newtori.grid import Team
from newtori.interruption import Interrupted


class Listener:
    """The user's `progress`. Only the leader calls it, so its exception must wait until all ranks can raise it."""

    def __init__(self, team: Team, progress: Callable[[Step], None] | None) -> None:
        self._team, self._progress = team, progress
        self._failure: Exception | None = None

    def __call__(self, row: Step) -> None:
        try:
            if self._progress and not self._failure:
                self._progress(row)
        except Exception as error:
            if self._team.size == 1:
                raise
            self._failure = error

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """At the end of the block, every rank raises what the callback has raised in it. Collective."""
        try:
            yield
        except (NoTorus, Interrupted):
            self._share()
            raise
        self._share()

    def _share(self) -> None:
        with self._team.agreement():
            if self._failure:
                raise self._failure
