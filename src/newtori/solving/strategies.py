"""The one loop of a solve: it tries each strategy that applies, in order, until one gives the torus.

A strategy is a formulation, a closing and a path. All the tries share `solver.max_seconds`, and an interruption, which
is no `NoTorus`, passes through them all.
"""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from newtori.descent import Run, Solution
from newtori.equations.closing import describe
from newtori.errors import NoTorus
from newtori.log import log
from newtori.solving import closings, paths
from newtori.solving.start import Formulation, Start


class Strategy(NamedTuple):
    closing: closings.Closing  # which unknowns and conditions close the equation; None if it does not apply
    path: paths.Path  # how the torus is approached; None if that does not apply


STRATEGIES = [
    Strategy(*parts)
    for parts in itertools.product(
        (
            closings.conservative,
            closings.less_conservative,
            closings.plain,
            closings.conservative_after_all,
            closings.isochronous,
        ),
        (paths.in_one_jump, paths.in_steps),
    )
]


def find(run: Run, formulations: Iterable[Formulation]) -> Solution:
    """The torus, or the NoTorus that tells most, of the last formulation that was tried."""
    tries = ((start, strategy) for start in map(partial(Start, run), formulations) for strategy in STRATEGIES)
    for start, (closing, path) in tries:
        try:
            if (target := start.target(closing)) and (solve := path(run, target)):
                log.info(
                    "solving with %s, %s", describe(target.origin, target.closure), path.__name__.replace("_", " ")
                )
                if closings.stands(start, target, solution := solve()):
                    return solution
        except NoTorus as failure:
            log.info("that ended as %s: %s", failure.status, failure.detail)
            start.fail(closing, failure)
    raise closings.most_telling(start) from None
