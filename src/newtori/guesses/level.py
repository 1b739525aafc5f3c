"""A circle of an area-preserving map that is named by its energy.

Its own unfolding term lies along the energy's gradient, so the symplectic closure has no room for a second one.
The circle is found as if the map were dissipative, with the shift free and the energy held.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.equations.closing import close, require_enough
from newtori.equations.problem import Problem
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
from newtori.errors import NoTorus
from newtori.systems.base import System


def applies(system: System, problem: Problem) -> bool:
    is_planar = bool(system.symplectic) and system.dimension == 2 and not (system.section or system.is_whole)
    return is_planar and system.has_energy and problem.energy is not None and not problem.fixes_shift


def onto_level(run: Run, grids: Grids, state: State, problem: Problem) -> State:
    """Collective."""
    if problem.shift is not None:
        state = replace(state, shift=np.concatenate([problem.shift, state.system.forcing]))
    state, closure = close(replace(state, constraints={}), problem, run.transform(state), symplectic=False)
    require_enough(state, closure)
    # Tighter than asked for, so that no step is left to take with the shift fixed.
    tolerance = Tolerance.relative(max(Tolerance(run.settings.tolerance).strictest(state) / 3, 1e-15))
    try:
        return replace(Attempt(run, grids, closure, tolerance, is_judged=False).solve(state).state, constraints={})
    except NoTorus as failure:
        raise NoTorus(failure.status, f"at the energy {problem.energy:.12g}, {failure.detail}") from None
