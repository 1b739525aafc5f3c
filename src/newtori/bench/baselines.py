"""A return map and its Jacobian, by SciPy's `solve_ivp`, point by point."""

import numpy as np
from threadpoolctl import threadpool_limits

from newtori.bench import meter
from newtori.bench.meter import Row
from newtori.equations.forms import in_time
from newtori.equations.integrated import IntegratedMap
from newtori.equations.sampling import sample
from newtori.grid import Team
from newtori.torus import Torus

TANGENT_TOLERANCE = 1e-4  # as loose as our own Jacobian's


def by_solve_ivp(equation: IntegratedMap, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The image of one point, and the Jacobian there."""
    from scipy.integrate import solve_ivp

    d, section = equation.dimension, equation.section
    assert section

    def field(t: float, y: np.ndarray) -> np.ndarray:
        return equation.field.variational(t, y.reshape(d, d + 1, 1), np.empty((0, 1))).ravel()

    def height(t: float, y: np.ndarray) -> float:
        return y[section.coordinate * (d + 1)] - section.value if t else section.sign

    vars(height).update(terminal=True, direction=section.sign)
    bounds = np.column_stack([np.full(d, tolerance), np.full((d, d), TANGENT_TOLERANCE)]).ravel()
    first = np.column_stack([start, np.eye(d)]).ravel()
    end = solve_ivp(field, (0, 1e4), first, "DOP853", t_eval=(), events=height, rtol=1e-13, atol=bounds).y_events[0][0]
    velocity, block = field(0, end)[:: d + 1], end.reshape(d, d + 1)
    jacobian = block[:, 1:] - np.outer(velocity / velocity[section.coordinate], block[section.coordinate, 1:])
    jacobian[:, section.coordinate] = 0
    return block[:, 0], jacobian


def return_map(torus: Torus, repeat: int) -> list[Row]:
    """Rows for our integrator and for `solve_ivp` on the same points, with the error of each. On one rank."""
    team, (x, theta) = Team(None), sample(torus._state)
    equation = in_time(torus._state.equation, x)
    assert equation and equation.section
    x[equation.section.coordinate], tolerance = equation.section.value, torus.tolerance
    images = {}

    def ours() -> None:
        images["newtori"] = equation.image(x, theta)[0]
        equation.linearize(x, theta)

    def theirs() -> None:  # its tolerance bounds a mean over all components and one step, hence the margin
        images["solve_ivp"] = np.transpose([by_solve_ivp(equation, point, tolerance / 1000)[0] for point in x.T])

    with threadpool_limits(1):
        seconds = [meter.fastest(team, work, count)["seconds"] for work, count in ((ours, repeat), (theirs, 1))]
    exact = equation.tightened().tightened().image(x, theta)[0]
    return [
        {"kind": name, "ranks": 1, "points": x.shape[1], "seconds": time, "error": abs(image - exact).max()}
        for (name, image), time in zip(images.items(), seconds, strict=True)
    ]
