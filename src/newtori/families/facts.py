"""What is recorded of a bifurcation."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Facts:
    """The torus before it lies `back` tori before the one at which it was found."""

    kind: str
    value: float
    interval: tuple[float, float]
    back: int
    detail: str = ""  # why it is blurred, if it is
    angle: float | None = None  # the new shift, or frequency, at a Hopf point
