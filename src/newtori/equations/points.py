"""A torus from its points on an even grid of angles. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations.decay import Decay
from newtori.equations.equation import Equation
from newtori.equations.state import State
from newtori.errors import InputError
from newtori.grid import Team, Transform, gather, share_out
from newtori.grid.layout import Layout, ladder
from newtori.models import Model
from newtori.models.function import model_error

TRANSFERRED = 1e-4  # share of a torus's size down to which its modes are carried to another mesh


def unwound(array: np.ndarray, model: Model) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The winding of points (d, *grid), and the rows of the angles made continuous. Not collective."""
    winding, rows = np.zeros((len(array), array.ndim - 1), int), {}
    for i, (period,) in zip(model.angles, model.turns, strict=True):
        row = np.array(array[i], float)
        for axis in reversed(range(row.ndim)):
            row = np.unwrap(row, axis=axis, period=period)
        for axis, n in enumerate(row.shape):
            line = row[(0,) * axis + (slice(None),) + (0,) * (row.ndim - axis - 1)]
            winding[i, axis] = np.rint((line[-1] - line[0]) * n / (n - 1) / period)
        rows[i] = row
    return winding, rows


def gridded(team: Team, equation: Equation, array: np.ndarray) -> State:
    """With zero for the internal shifts. Each rank reads only its own slab, so the array may be mapped from a file."""
    forced, axes = len(equation.forcing), array.ndim - 1
    if axes < forced or min(array.shape[1:], default=3) < 3:
        raise InputError(
            f"guess.points has shape {array.shape}, but must be (d, N_1, …, N_m), with 3 or more points along each "
            f"angle, and {forced} forced angle(s) last"
        )
    layout = Layout(team, array.shape[1:])
    with team.agreement():
        values = np.array(layout.mine(array), float)
        if not np.isfinite(values).all():
            raise InputError("guess.points must hold finite numbers")
        values = equation.model.adopted(values, "guess.points")
        winding, rows = unwound(array, equation.model)
    for i, row in rows.items():
        values[i] = layout.mine(row)
    winding = equation.model.adopted(winding, "guess.points")
    coefficients = Transform(layout, len(values)).to_modes(
        layout.add_linear(values, -winding * equation.model.radians[:, None])
    )
    return State(equation, layout, coefficients, winding, np.concatenate([np.zeros(axes - forced), equation.forcing]))


def transferred(old: State, equation: Equation, transfer: Callable, team: Team) -> State:
    """The torus with `transfer` applied to its points. It is only a guess, so it keeps just its stronger modes."""
    if (equation.is_whole, len(equation.forcing)) != (old.equation.is_whole, len(old.equation.forcing)):
        raise InputError("transfer needs a torus of the same kind: whole or not, and with the same forced angles")
    decay = Decay(old)
    modes = [max(np.count_nonzero(rest > TRANSFERRED * decay.size), 4) for rest in decay.beyond]
    layout = Layout(team, np.minimum(old.layout.shape, [ladder(2 * count, fine=True) for count in modes]).tolist())
    old = old.on(layout)
    x = old.points(old.transform())
    with team.agreement():
        values = np.empty((equation.dimension, 0))
        if x.shape[1]:
            try:
                values = np.array(transfer(x), float)
            except Exception as error:
                raise model_error("transfer raised an exception", error) from error
        if values.shape != (equation.dimension, x.shape[1]) or not np.isfinite(values).all():
            raise InputError(
                f"transfer must return finite numbers of shape ({equation.dimension}, n), not {values.shape}"
            )
    winding = np.zeros((equation.dimension, layout.axes), int)
    if old.winding.any():
        s = np.hstack([np.zeros((layout.axes, 1)), 2 * np.pi * np.eye(layout.axes)])
        ends = np.asarray(transfer(layout.mean(old.coefficients)[:, None] + old.slope @ s))
        winding = np.rint((ends[:, 1:] - ends[:, :1]) / (2 * np.pi * equation.model.radians[:, None])).astype(int)
    coefficients = Transform(layout, len(values)).to_modes(
        layout.add_linear(values, -winding * equation.model.radians[:, None])
    )
    return State(
        equation, layout, coefficients, winding, np.concatenate([old.shift[: old.internal_angles], equation.forcing])
    )


def with_likely_shift(state: State) -> State:
    """With the internal shifts, or frequencies, that suit its points best."""
    layout, n, transform = state.layout, state.internal_angles, state.transform()
    x = state.points(transform)
    image = share_out(layout, state.equation.image, x, state.forced_angles())[0]
    if state.equation.is_whole:
        tangents, rest = (
            [state.left_side.times_mass(state.tangent(axis)) for axis in range(layout.axes)],
            transform.to_modes(state.scaled(image)),
        )
        products = np.array([[layout.inner(a, b) for b in (*tangents, rest)] for a in tangents[:n]]).reshape(n, -1)
        internal = np.linalg.lstsq(products[:, :n], products[:, -1] - products[:, n:-1] @ state.shift[n:], rcond=None)[
            0
        ]
    elif np.linalg.matrix_rank(state.winding[:, :n]) == n:
        advance = (
            np.angle(layout.average(np.exp(1j * state.scaled(image - x)))) - state.winding[:, n:] @ state.shift[n:]
        )
        internal = np.linalg.lstsq(state.winding[:, :n], wrap(advance) * state.winding.any(axis=1), rcond=None)[0] % (
            2 * np.pi
        )
    else:  # where the image correlates best with the torus
        image[list(state.model.angles)] = 0
        cross = (transform.to_modes(state.scaled(image)) * state.scaled(state.oscillation()).conj()).sum(axis=0)
        fit = gather(layout.team, transform.to_points(cross[None], layout.phases(state.shift))).reshape(layout.shape)
        fit = fit[(..., *[0] * (layout.axes - n))]
        internal = -2 * np.pi * np.divide(np.unravel_index(fit.argmax(), fit.shape), fit.shape) % (2 * np.pi)
    return replace(state, shift=np.concatenate([internal, state.shift[n:]]))
