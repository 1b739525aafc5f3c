"""What keeps an iterate from being a torus."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Doubt:
    """`status` is what to say if it cannot be lifted. `modes` is how many each axis would need, if that is known.

    More work cannot lift one that `is_final`.
    """

    status: str
    detail: str
    modes: tuple[int, ...] | None = None
    is_final: bool = False
