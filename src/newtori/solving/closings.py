"""The ways of closing the equation of a system that may be conservative, though it is not known to be."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from newtori.descent import Solution
from newtori.descent.neutral import Directions
from newtori.equations.closing import require_enough
from newtori.errors import NoTorus, Undefined
from newtori.solving import continuum
from newtori.solving.start import Start, Target, lacking_unknowns, may_be_conservative

Closing = Callable[[Start], Target | None]


def conservative(start: Start) -> Target | None:
    """With the torus held in the directions that look neutral on the guess."""
    return _holding(start.plain, start.neutral)


def less_conservative(start: Start) -> Target | None:
    """With only those held that are still neutral on the torus which that gave."""
    first = start.targets[conservative]
    return _holding(start.plain, start.neutral) if first and first.solution else None


def plain(start: Start) -> Target | None:
    """As the problem says. Raises InputError if that lacks unknowns, and nothing conserved makes up for them."""
    if lacking_unknowns(start.plain) and _conservative_failure(start):
        return None
    require_enough(start.plain.origin, start.plain.closure)
    return start.plain


def conservative_after_all(start: Start) -> Target | None:
    """With neutral directions that it did not seem worth looking for at first."""
    if start.is_surveyed or start.targets[conservative] or not may_be_conservative(start.plain):
        return None
    with suppress(Undefined):
        return _holding(start.plain, continuum.survey(start.plain.origin, start.run.solvers))
    return None


def isochronous(start: Start) -> Target | None:
    """With a symplectic torus held where its orbit is, if all its neighbours have the same shift."""
    target = start.plain
    if not (target.closure.symplectic and target.guess.picks_torus and (target.failure or target.misses_start)):
        return None
    with suppress(Undefined):
        return _holding(target, continuum.without_twist(target.origin, start.run.solvers))
    return None


def stands(start: Start, target: Target, solution: Solution) -> bool:
    """Whether a solution is the one wanted. It is not if it was held in a direction that turns out to be damped,
    or if its shift has failed to single it out."""
    if target is start.plain and target.misses_start:
        return not start.target(isochronous)
    if target is not start.targets[conservative] or lacking_unknowns(start.plain):
        return True
    assert target.neutral
    kept = continuum.undamped(target.neutral, start.plain.origin, solution.state, start.run.solvers)
    start.neutral, target.solution, target.failure = kept if kept.series else None, solution, None
    return len(kept.series) == len(target.neutral.series)


def most_telling(start: Start) -> NoTorus:
    """The failure to report: that of the guess, that of a system which is conservative, or else the plain one."""
    failure = start.failure or _conservative_failure(start) or start.plain.failure
    if not failure and (held := start.targets[isochronous]):
        failure = held.failure
    assert failure
    return failure


def _conservative_failure(start: Start) -> NoTorus | None:
    """That of a try which held neutral directions, if they are still neutral on its last iterate."""
    tried = start.targets[less_conservative] or start.targets[conservative]
    return (
        tried.failure if tried and tried.failure and continuum.is_borne_out(tried.failure, start.run.solvers) else None
    )


def _holding(target: Target, found: Directions | None) -> Target | None:
    if not found:
        return None
    problem, origin = target.problem, target.origin
    free = None if problem.shift is None else target.closure.free if problem.free else ()
    is_enough = len(found.series) >= origin.internal_angles - len(free or ())
    origin, closure = continuum.closed(origin, found, free if is_enough else None)
    return replace(target, origin=origin, closure=closure, neutral=found, failure=None, misses_start=False)
