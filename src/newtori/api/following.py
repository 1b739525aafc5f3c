"""Following a family, and the families that are born along it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from newtori import checks, interruption
from newtori.api.listener import Listener
from newtori.api.records import of_map
from newtori.checks import real
from newtori.descent import Grids, Run, Solution, Step
from newtori.equations import Closure, Name, State
from newtori.equations.closing import unheld, varying
from newtori.equations.quantities import Quantity
from newtori.errors import FOUND, InputError, NoTorus, Undefined
from newtori.families import branching
from newtori.families.events import Facts, Found, Watch
from newtori.families.family import Family
from newtori.families.route import STEPS, Route
from newtori.files.record import Birth, Record
from newtori.interruption import Interrupted
from newtori.log import activity, log
from newtori.torus import Event, Torus

MAX_SECONDS, MAX_TORI = 3600.0, 1000  # by default


def continuation(
    torus: Torus | Sequence[Torus],
    parameter: str,
    to: float,
    *,
    step: float | None = None,
    max_step: float | None = None,
    max_seconds: float = MAX_SECONDS,
    max_tori: int = MAX_TORI,
    max_points: int | None = None,
    stability: bool = False,
    progress: Callable[[Step], None] | None = None,
) -> Iterator[Torus]:
    """Yields the tori that follow `torus` as `parameter` goes to `to`, with the settings that found it.

    `parameter` is a name such as "K", "eps[0]", "shift", "rotation[1]", "energy" or "amplitude". To resume,
    pass the last tori of a family, oldest first. A family that ends early raises NoTorus, whose `torus` is the
    last one found, and whose `breakup` may estimate the critical value.

    Each torus has the `events` that were found on the way to it: folds, and with `stability` the other bifurcations.
    """
    known = list(torus) if isinstance(torus, Sequence) else [torus]
    if not known or not all(isinstance(each, Torus) for each in known) or not isinstance(parameter, str):
        raise InputError('continuation needs a Torus, or several, and a name, as in continuation(torus, "K", to=1)')
    last = known[-1]._solved
    if last.status not in FOUND:
        raise NoTorus(last.status, "a family cannot start from an iterate that is no torus", known[-1])
    record, name = last._record, Name.read(parameter, last._state.model)
    if name.is_shift and last is not known[-1]:
        raise InputError("this torus was cut from a whole one. Set torus.whole = true, and vary its frequencies")
    states = [each._solved._state for each in known[:-1]] + [last._ready]
    prepared = [varying(state, record.solution.closure, name) for state in states]
    (_, closure, quantity), states = prepared[-1], [each[0] for each in prepared]
    if note := unheld(states[-1], closure):
        log.warning(note)
    end = name.unit * real("continuation.to", to)
    values = [quantity.value(each) for each in states]
    if len(states) > 1 and values[-1] == values[-2]:
        raise InputError(f"the last two tori have the same {name}, so they show no direction. Pass only one of them")
    strides = np.diff(values) * (end - values[-1])
    if (strides < 0).all() and not record.solution.is_past_fold:  # the user, and not the family, has turned round
        states, known = states[-1:], known[-1:]
    options = Options(step, max_step, max_seconds, max_tori, max_points, stability, progress)
    follower = _Follower(known[-1], name, quantity, states[0], end, options)
    reported = [
        replace(facts, back=facts.back + age) for age, each in enumerate(known[::-1]) for facts in each._record.events
    ]
    grids = Grids(last._state.layout.team, states[-1].equation, len(states[-1].shift), follower.settings)
    return follower.tori(lambda run: (grids, closure, states, []), reported)


def branch(
    event: Event | Torus,
    to: float | None = None,
    *,
    side: int = 1,
    step: float | None = None,
    max_step: float | None = None,
    max_seconds: float = MAX_SECONDS,
    max_tori: int = MAX_TORI,
    max_points: int | None = None,
    stability: bool = True,
    progress: Callable[[Step], None] | None = None,
) -> Iterator[Torus]:
    """Yields the tori of the family that is born at an event, or at the torus that a family has saved for it.

    It goes towards `to`, by default the end of the old family, and round a fold if it sets off the other way. `side`
    −1 takes the other half of the new family. The other arguments are those of `continuation`.
    """
    return new_family(event, to, side, Options(step, max_step, max_seconds, max_tori, max_points, stability, progress))


def new_family(
    event: Event | Torus, to: float | None, side: int, options: Options, start_seconds: float = math.inf
) -> Iterator[Torus]:
    """As `branch`. `start_seconds` is a case's solver.max_seconds, which limits the search for the first tori."""
    torus = event.torus if isinstance(event, Event) else event
    birth = torus._solved._record.birth if isinstance(torus, Torus) else None
    if torus is None or birth is None:
        raise InputError(
            "branch needs one of the `events` of a torus from `continuation`, or the torus at such an event"
        )
    if side not in (1, -1):
        raise InputError("side must be 1 or -1")
    record, name = torus._solved._record, Name.read(birth.parameter, torus._solved._state.model)
    state, closure, quantity = varying(torus._solved._ready, record.solution.closure, name)
    branching.require_branch(birth.facts.kind, state, quantity)
    end = name.unit * (birth.to if to is None else real("continuation.to", to))
    if end == quantity.value(state):
        raise InputError("continuation.to is the value at the event itself")
    follower = _Follower(torus, name, quantity, state, end, options)
    follower.latest, follower.settings = None, replace(follower.settings, grid=None, modes=None)

    def start(run: Run) -> tuple[Grids, Closure, list[State], list[Solution]]:
        key = "solver.max_seconds" if start_seconds < options.max_seconds else "continuation.max_seconds"
        deadline = time.monotonic() + min(start_seconds, options.max_seconds)
        with activity("starting the new family"), interruption.until(deadline, key):
            neighbour = birth.neighbour.solution.state
            scale = max(abs(birth.to * name.unit - quantity.value(state)), abs(end - quantity.value(state)))
            scaled = quantity.scaled(min(scale, STEPS * follower.route.max_step))
            onset = branching.Onset(birth.facts.kind, state, neighbour, closure, scaled, run.solvers)
            grids, first = onset.first_tori(run, record.tolerance, end, side)
        return grids, onset.closure, [each.state for each in first], first

    return follower.tori(start, [])


@dataclass
class Options:
    """The keywords of `continuation`, checked."""

    step: float | None = None
    max_step: float | None = None
    max_seconds: float = MAX_SECONDS
    max_tori: int = MAX_TORI
    max_points: int | None = None
    stability: bool = False
    progress: Callable[[Step], None] | None = None

    def __post_init__(self) -> None:
        self.step = None if self.step is None else _positive("step", self.step)
        self.max_step = None if self.max_step is None else _positive("max_step", self.max_step)
        self.max_seconds = _positive("max_seconds", self.max_seconds)
        self.max_tori = checks.whole("continuation.max_tori", self.max_tori)


class _Follower:
    """Turns the solutions of a family into results, in the form of the torus that it starts from."""

    def __init__(
        self, torus: Torus, name: Name, quantity: Quantity, first: State, end: float, options: Options
    ) -> None:
        self.latest: Torus | None = torus
        self.name, self.quantity, self.options = name, quantity, options
        record, self.team = torus._solved._record, torus._solved._state.layout.team
        step, span = name.unit * (options.step or 0), abs(end - quantity.value(first))
        longest = name.unit * options.max_step if options.max_step else max(span / 10, step)
        self.route = Route(quantity, end, step or longest / 2, longest, record.tolerance, unit=name.unit)
        self.settings = replace(record.settings, max_points=options.max_points or record.settings.max_points, step=None)
        self._family: Family | None = None
        self.source, self.is_cut = torus._record.source, torus._solved is not torus

    def tori(self, start: Callable[[Run], tuple], reported: Sequence[Facts]) -> Iterator[Torus]:
        """`start` gives the grids, the closure, the states so far, and those of them that have yet to be yielded.

        The events that have been `reported` count their `back` from the last of those states.
        """
        listener, options = Listener(self.team, self.options.progress), self.options
        with closing(Run(self.team, self.settings, listener)) as run:
            self._deadline = time.monotonic() + options.max_seconds
            with self._working(run, listener):
                grids, closure, states, pending = start(run)
                self._family = family = Family(run, grids, closure, self.route, states)
                watch = Watch(run, grids, family.track, options.stability, reported)
                watch.start(
                    [] if pending else states[-4:], self.latest._solved._record.spectrum if self.latest else None
                )
            away = family.track.is_heading_away()
            passed = watch.follow(family, [replace(each, is_past_fold=away) for each in pending])
            del states
            for _ in range(options.max_tori):
                with self._working(run, listener):
                    if (step := next(passed, None)) is None:
                        return
                    solution, spectrum, found = step
                    record = Record(solution, run.settings, self.source)
                    run.effort()  # that of the events belongs to no torus
                    events = tuple(each.facts for each in found)
                    critical = [self._critical(run, each) for each in found]
                    self.latest = self._torus(replace(record, spectrum=spectrum, events=events), critical)
                yield self.latest
        if self.latest and self.quantity.value(self.latest._solved._state) != self.route.end:
            raise NoTorus("budget", f"continuation.max_tori = {options.max_tori} tori have been found", self.latest)

    @contextmanager
    def _working(self, run: Run, listener: Listener) -> Iterator[None]:
        try:
            with (
                run.working(),
                listener.sharing_errors(),
                interruption.until(self._deadline, "continuation.max_seconds"),
            ):
                yield
        except NoTorus as ending:
            raise NoTorus(ending.status, ending.detail, self.latest, ending.breakup) from None
        except Interrupted as stop:
            critical = self._family.track.trend.critical() if self._family and stop.status == "budget" else None
            raise NoTorus(stop.status, stop.detail, self.latest, critical) from None
        except Undefined as reason:
            raise NoTorus("undefined", str(reason), self.latest) from None

    def _critical(self, run: Run, found: Found) -> Torus:
        record = Record(replace(found.solution, effort=run.effort()), self.settings, self.source)
        beside = replace(
            record, solution=replace(record.solution, state=found.neighbour, status="unverified", times=None)
        )
        birth = Birth(found.facts, str(self.name), self.route.end / self.name.unit, beside)
        return self._torus(replace(record, birth=birth), [])

    def _torus(self, record: Record, critical: list[Torus]) -> Torus:
        record = of_map(record, self.latest.shift if self.latest else None) if self.is_cut else record
        return Torus(record, critical)


def _positive(key: str, value: Any) -> float:
    if (number := real(f"continuation.{key}", value)) <= 0:
        raise InputError(f"continuation.{key} must be positive; continuation.to gives the direction")
    return number
