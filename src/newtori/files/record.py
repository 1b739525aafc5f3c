"""What a result holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from newtori.descent.run import Solution
from newtori.descent.settings import Settings
from newtori.families.events import Facts
from newtori.invariance import suspension
from newtori.invariance.tolerance import Tolerance
from newtori.manifolds.series import Series
from newtori.spectrum.stability import Spectrum


@dataclass(frozen=True)
class Source:
    """Where a torus came from, if from a case file."""

    text: str = ""
    overrides: tuple[str, ...] = ()
    tables: dict[str, Any] = field(default_factory=dict)  # as the solver read them, with absolute paths
    model_hash: str = ""
    imports_hash: str | None = None  # of the files beside the model that it imports; None in the first release


@dataclass(frozen=True)
class Birth:
    """What `branch` needs of the torus at an event: the family's `parameter` and its end, and another of its tori."""

    facts: Facts
    parameter: str
    to: float
    neighbour: Record


@dataclass(frozen=True)
class Record:
    """All that a file holds."""

    solution: Solution
    settings: Settings
    source: Source = field(default_factory=Source)
    spectrum: Spectrum | None = None
    whole: Record | None = None  # of a flow, if the map's torus was cut from it
    events: tuple[Facts, ...] = ()  # that its family met on the way to it
    birth: Birth | None = None  # if it lies at one
    manifolds: Mapping[str, Series] = field(default_factory=dict)

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.settings.tolerance)

    def with_spectrum(self, spectrum: Spectrum | None) -> Record:
        """Of the torus that was solved for. A map's exponents are the whole torus's times the time of an iterate."""
        if self.whole and spectrum and spectrum.exponents is not None:
            own = Spectrum(spectrum.type, spectrum.multipliers, spectrum.exponents * self.time)
            return replace(self, spectrum=own, whole=replace(self.whole, spectrum=spectrum))
        return replace(self, spectrum=spectrum)

    @property
    def time(self) -> float:
        """Collective."""
        return suspension.mean_time(self.solution.state, self.solution.times)

    def with_source(self, source: Source) -> Record:
        return replace(self, source=source, whole=self.whole and self.whole.with_source(source))
