"""What a result holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from newtori.arrays import wrap
from newtori.descent import Settings, Solution
from newtori.equations import Tolerance, suspension
from newtori.equations.stepped import Calls
from newtori.families.events import Facts
from newtori.grid import gather
from newtori.manifolds.series import Series
from newtori.spectrum.found import Spectrum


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
    calls: Calls | None = None  # of a stepper, since the torus before

    @property
    def holds_whole_torus(self) -> bool:
        """Whether `solution` is the whole torus of a flow, and not that of a map."""
        return self.solution.state.equation.is_whole

    @property
    def has_frequencies(self) -> bool:
        """Whether its orbits have a time, and so frequencies: it is a whole torus, or that of a flow's map."""
        model = self.solution.state.model
        return bool(self.holds_whole_torus or model.section or model.period)

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.settings.tolerance)

    def with_spectrum(self, spectrum: Spectrum | None) -> Record:
        """Of the torus that was solved for. A map's exponents are the whole torus's times the time of an iterate."""
        if self.whole and spectrum and spectrum.exponents is not None:
            time, errors = self.time, spectrum.exponent_errors
            errors = None if errors is None else errors * time
            of_map = Spectrum(
                spectrum.type, spectrum.multipliers, spectrum.exponents * time, None, errors, spectrum.advice
            )
            return replace(self, spectrum=of_map, whole=replace(self.whole, spectrum=spectrum))
        return replace(self, spectrum=spectrum)

    @property
    def time(self) -> float:
        """The mean time of one iterate. Collective."""
        return suspension.mean_time(self.solution.state, self.solution.times)

    def with_whole(self, whole: Record) -> Record:
        """With this whole torus, and for a stroboscopic map with the slices of its manifolds at t = 0. Collective."""
        state, n, cut = whole.solution.state, whole.solution.state.internal_angles, {}
        sliced, layout = self.solution.state, whole.solution.state.layout
        for name, series in whole.manifolds.items() if not sliced.equation.section else ():
            if series.one_sided[:n].any() or series.one_sided[n + 1 :].any():
                continue
            values = gather(layout.team, series.values).reshape(*series.values.shape[:2], *layout.shape).take(0, 2 + n)
            for axis in np.flatnonzero(abs(wrap(state.shift[:n] * self.time - sliced.shift[:n])) > 1e-9):
                values = np.roll(np.flip(values, 2 + axis), 1, 2 + axis)
            values = sliced.layout.mine(values).copy()
            values[0] = sliced.points(sliced.transform())
            growth = np.exp(series.growth * self.time) * (-1 if series.one_sided[n] else 1)
            note = "it is cut from that of the whole torus, whose error this is"
            cut[name] = replace(
                series, values=values, growth=growth, one_sided=np.zeros(sliced.layout.axes, bool), note=note
            )
        return replace(self, whole=whole, manifolds=cut)

    def with_source(self, source: Source) -> Record:
        return replace(self, source=source, whole=self.whole and self.whole.with_source(source))
