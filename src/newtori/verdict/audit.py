"""Checks of the user's function that do not rely on how the solver has called it. Everything here is collective."""

from dataclasses import replace

import numpy as np

from newtori import profiling
from newtori.equations import State, sampling, symmetry, trials
from newtori.errors import Undefined
from newtori.grid import Transform
from newtori.grid.lines import sampled_along
from newtori.verdict.doubt import Doubt

FORCED_SCAN, INTERNAL_SCAN = 2**14, 2**12  # points along a line; a Gaussian pulse shows at a tenth of their spacing
_SCAN_VALUES = 2**21  # numbers that a scan may hold
_BATCH_VALUES = 2**18  # numbers in the batch that is compared with single points
HARMONICS_A_MODE = 8  # a grid with one mode for this many harmonics has a point within a few widths of any pulse
_ABOVE_NOISE = 8.0  # times the median harmonic of a scan's upper half, where rounding errors prevail


def rechecked(state: State, transform: Transform) -> State:
    """With all that is assumed of its system tried again, on this torus and at these parameters."""
    if state.equation.is_trusted:
        return state
    state, team = sampling.checked(state), state.layout.team
    some = slice(None, None, 1 + state.layout.points * state.model.dimension // _BATCH_VALUES)
    equation, x = state.equation, state.points(transform)[:, some]
    function, arguments = (
        equation.function.function,
        equation.arguments(x, equation.covering.angles(state.forced_angles()[:, some])),
    )
    with profiling.phase("map"), team.agreement():
        mixes = function.mixes(arguments, state.model.keywords)
    if not team.any(mixes):
        return state
    return sampling.checked(replace(state, equation=trials.called_by(equation, function.one_at_a_time())))


def require_symmetric(state: State, tolerance: float) -> None:
    """Refuses a generator that does not take this torus to another. `tolerance` is in the scales."""
    if state.model.symmetries and not state.equation.is_trusted:
        x, theta = sampling.sample(state)
        state.layout.team.lead(lambda: symmetry.require_unbroken(state.equation, x, theta, tolerance))


def hidden_feature(state: State, bounds: np.ndarray) -> Doubt | None:
    """Scans the function along a line in each angle, for a feature so narrow that every grid may have missed it."""
    if state.equation.is_trusted or not state.layout.axes:
        return None
    needed = [_harmonics(state, axis, bounds) // HARMONICS_A_MODE for axis in range(state.layout.axes)]
    axis = int(np.argmax(np.divide(needed, state.layout.modes)))
    if needed[axis] <= state.layout.modes[axis]:
        return None
    detail = f"along angle {axis} the function has a feature too narrow for {state.layout} points"
    return Doubt("under-resolved", detail, tuple(needed))


def scanned(state: State, axis: int) -> np.ndarray | None:
    """The scaled amplitudes (rows, harmonics) of the function along this angle, far beyond the grid, if it is scanned.

    Each rank gets its share of the rows.
    """
    layout, equation = state.layout, state.equation
    count = INTERNAL_SCAN if axis < state.internal_angles else FORCED_SCAN
    count = min(count, 2 ** int(np.log2(_SCAN_VALUES / equation.dimension)))
    if count <= 2 * HARMONICS_A_MODE * layout.modes[axis]:
        return None
    through = 0.7 * np.sqrt(np.arange(2, layout.axes + 2))
    through[axis] = 0

    def increment(periodic: np.ndarray, s: np.ndarray) -> np.ndarray:
        if (values := equation.increment(periodic + state.slope @ s, s[state.internal_angles :])) is None:
            raise Undefined("it is not scanned")
        return values

    try:
        with profiling.phase("map"):
            values = sampled_along(layout, state.coefficients, axis, through, count, increment)
    except Undefined:
        return None
    mine = layout.team.share(equation.dimension)
    for row, (period,) in zip(equation.model.angles, equation.model.turns, strict=True):
        if mine.start <= row < mine.stop:
            values[row - mine.start] = np.unwrap(values[row - mine.start], period=period)
    values = values if state.calibration.has_unit_scale else values / equation.scale[mine, None]
    return abs(np.fft.rfft(values, norm="forward"))


def _harmonics(state: State, axis: int, bounds: np.ndarray) -> int:
    """Of the function along this angle, as far as the rest adds up to more than the bounds."""
    if (amplitudes := scanned(state, axis)) is None:
        return 0
    layout, equation = state.layout, state.equation
    noise = np.minimum(
        _ABOVE_NOISE * np.median(amplitudes[:, amplitudes.shape[1] // 2 :], axis=1),
        max(equation.noise, equation.calibration.floor, 1e-15),
    )
    rest = np.cumsum((amplitudes * (amplitudes > noise[:, None]))[:, ::-1], axis=1)
    is_needed = rest > bounds[layout.team.share(len(bounds)), None]
    return int(layout.team.max(np.count_nonzero(is_needed.any(axis=0))))
