"""The (m + 1)-torus of a flow, from the m-torus of its map. Everything here is collective."""

import numpy as np

from newtori.equations.forms import as_map
from newtori.equations.state import State
from newtori.grid import share_out


def mean_time(state: State, times: np.ndarray | None) -> float:
    """The mean time of one iterate; 1 for a map."""
    if times is not None:
        return float(state.layout.average(times))
    return state.model.period * state.model.power if state.model.period and not state.equation.is_whole else 1.0


def suspension(state: State, times: np.ndarray | None, samples: int) -> np.ndarray:
    """X(s, φ) at this rank's points and φ = 2πj/samples: (d, samples, points).

    The flow moves s and φ at constant rates. For that, orbits start a time h(s) before the section, where
    h(s + ω) − h(s) is the return time less its mean.
    """
    equation, layout = as_map(state.equation), state.layout
    transform, period = state.transform(), mean_time(state, times)
    lead = layout.zeros(1)
    if times is not None:
        divisors = transform.phases(state.shift) - 1
        lead = transform.to_modes(times[None]) / np.where(abs(divisors) > 1e-13, divisors, np.inf)
    delay = 1.1 * layout.team.max(transform.to_points(lead).max(initial=0))  # never integrate backwards
    result = np.empty((equation.dimension, samples, layout.points))
    for j in range(samples):
        back = -state.shift * j / samples
        time = period * j / samples + delay - transform.to_points(lead, transform.phases(back))[0]
        at = state.points(transform, back), state.forced_angles(back), time
        result[:, j] = share_out(layout, lambda *at: (equation.flowed(*at),), *at)[0]
    return result
