"""The keys of a case's [guess]."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from newtori.checks import real, reals, whole
from newtori.equations import State
from newtori.errors import InputError
from newtori.models import Model
from newtori.models.stepper import is_stepper

MAX_ITERATES = 10**7
KINDS = ("mean", "start", "periodic", "orbit", "series", "torus", "points")


@dataclass(frozen=True)
class Guess:
    mean: np.ndarray | None = None
    start: np.ndarray | None = None
    periodic: np.ndarray | None = None
    orbit: np.ndarray | None = None  # (d, n)
    series: tuple[np.ndarray, np.ndarray] | None = None  # times (n,) and states (d, n)
    torus: State | None = None
    points: np.ndarray | None = None  # (d, *grid), perhaps mapped from a file
    frequencies: np.ndarray | None = None  # of those points
    drifts: Any = None  # roughly, one for each symmetry
    period: float | None = None  # of the periodic orbit, or roughly the T of an unforced stepper
    transient: int | None = None
    iterates: int | None = None
    amplitude: float | None = None
    is_conservative: bool = False  # whether the system has turned out so, though it is not symplectic
    picks_torus: bool = False  # whether nothing but the start says which torus of a continuum is wanted

    def checked(self, model: Model) -> Guess:
        given = [key for key in KINDS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"give guess.{given[0]} or guess.{given[1]}, not both")
        changes: dict = {}
        for key in {"mean", "start", "periodic"}.intersection(given):
            point = reals(f"guess.{key}", getattr(self, key))
            changes[key] = model.adopted(point, f"guess.{key}")
        for key, least in (("transient", 0), ("iterates", 1)):
            if getattr(self, key) is not None:
                changes[key] = whole(f"guess.{key}", getattr(self, key), least, MAX_ITERATES)
        if self.points is not None and self.points.ndim < 2:
            raise InputError(f"guess.points has shape {self.points.shape}, but must be (d, N_1, …, N_m)")
        if self.amplitude is not None:
            changes["amplitude"] = real("guess.amplitude", self.amplitude)
            if changes["amplitude"] <= 0 or self.periodic is None:
                raise InputError("guess.amplitude must be positive, and needs guess.periodic")
        if self.period is not None:
            changes["period"] = real("guess.period", self.period)
            if changes["period"] <= 0 or (self.periodic is None and not is_stepper(model)):
                raise InputError("guess.period must be positive, and needs guess.periodic")
        if self.frequencies is not None:
            changes["frequencies"] = reals("guess.frequencies", self.frequencies)
            if self.points is None:
                raise InputError("guess.frequencies are those of guess.points; otherwise give torus.frequencies")
        if self.drifts is not None:
            changes["drifts"] = reals("guess.drifts", self.drifts)
            if len(changes["drifts"]) != len(model.symmetries):
                raise InputError(
                    f"guess.drifts needs one number for each of the {len(model.symmetries)} system.symmetries"
                )
        if self.series is not None:
            rows = slice(first := changes.get("transient", 0), self.iterates and first + changes["iterates"])
            changes |= {"series": tuple(part[..., rows] for part in self.series), "transient": None, "iterates": None}
        return replace(self, **changes)

    @property
    def point(self) -> np.ndarray | None:
        return next((each for each in (self.start, self.periodic, self.mean) if each is not None), None)

    @property
    def required_point(self) -> np.ndarray:
        if self.point is None:
            raise InputError("with torus.dimension = 0, give the point as guess.periodic or guess.start")
        return self.point

    @property
    def is_orbit(self) -> bool:
        return any(each is not None for each in (self.start, self.orbit, self.series))

    @property
    def is_flat(self) -> bool:
        return all(getattr(self, key) is None for key in KINDS if key != "mean")
