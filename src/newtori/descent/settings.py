"""The solver's options, validated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori.checks import real, whole
from newtori.errors import InputError, unknown_name
from newtori.linear.preconditioners.kinds import KINDS

MIN_TOLERANCE = 1e-16
MAX_AXIS = 2**28  # points along one axis


def choice(key: str, value: Any, known: list[str]) -> str:
    if str(value).lower() not in known:
        raise unknown_name(key, str(value), known)
    return str(value).lower()


def sizes(key: str, value: Any, least: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    entries = value if isinstance(value, list | tuple) or np.ndim(value) else [value]
    return tuple(whole(key, entry, least, MAX_AXIS) for entry in entries)


@dataclass(frozen=True)
class Settings:
    tolerance: float | None = None  # absolute; the default follows the scales
    preconditioner: str = "auto"
    grid: tuple[int, ...] | None = None
    modes: tuple[int, ...] | None = None
    max_points: int | None = None
    max_steps: int = 50  # on one grid
    step: float | None = None  # a fixed δτ
    stopping: str = "off-grid"

    def __post_init__(self) -> None:
        checked = {
            "tolerance": None if self.tolerance is None else real("solver.tolerance", self.tolerance),
            "preconditioner": choice("solver.preconditioner", self.preconditioner, ["auto", *KINDS]),
            "grid": sizes("torus.grid", self.grid, 3),
            "modes": sizes("torus.modes", self.modes, 2),
            "max_points": None if self.max_points is None else whole("solver.max_points", self.max_points, 4),
            "max_steps": whole("solver.max_steps", self.max_steps),
            "step": None if self.step is None else real("solver.step", self.step),
            "stopping": choice("solver.stopping", self.stopping, ["off-grid", "paper"]),
        }
        vars(self).update(checked)
        if self.tolerance is not None and not MIN_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"solver.tolerance must lie between {MIN_TOLERANCE:g} and 1")
        if self.step is not None and not 0 < self.step <= 1:
            raise InputError("solver.step must lie between 0 and 1")
        if self.stopping == "paper" and not (self.grid or self.modes):
            raise InputError('solver.stopping = "paper" needs a fixed torus.grid')
