"""A torus as named arrays on a grid, whole on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations.forms import single_step
from newtori.equations.idle import seemingly_idle
from newtori.equations.points import gridded
from newtori.errors import InputError
from newtori.grid import Layout, Transform, gather, resample, share_out
from newtori.torus import Torus

PHASE, RETURN_TIME = "phase", "return_time"
_ALONG_IDLE = 32  # points along an axis on which the torus needs no modes
_PICTURE_TOLERANCE = 1e-5  # the integration error that a picture can bear


@dataclass(frozen=True, eq=False)
class Mesh:
    """`values` holds arrays of one shape: the torus's angles `axes`, then the `state`, then any return time."""

    values: dict[str, np.ndarray]
    axes: list[str]
    state: list[str]
    turns: dict[str, np.ndarray]  # how often each value winds along each axis
    radians: dict[str, float]  # in the unit of each angle
    forced: int  # how many of the last axes are driven from outside

    def winds(self, name: str) -> bool:
        return bool(self.turns[name].any())

    def period(self, name: str) -> float:
        return 2 * np.pi * self.radians.get(name, 1.0)

    def closed(self) -> Mesh:
        """With the angle 2π added to each axis, so that a curve or a surface has no gap."""
        values = dict(self.values)
        for name in values:
            for axis, turns in enumerate(self.turns[name]):
                seam = np.take(values[name], [0], axis) + self.period(name) * turns
                values[name] = np.concatenate([values[name], seam], axis)
        return replace(self, values=values)


def mesh_of(torus: Torus, phases: int = 0) -> Mesh:
    """The torus on its grid. With `phases`, the whole torus of a flow, which has one more axis. Collective."""
    if (is_idle := seemingly_idle(torus._state.layout)).any():
        torus = sketch(torus, np.where(is_idle, _ALONG_IDLE, torus.grid).tolist())
    system, count = torus.system, len(torus.grid)
    axes = torus._angle_names
    points, winding = torus._parts_of_flow(phases) if phases else torus._parts, torus.winding
    if phases:
        axes.append(torus._column(PHASE))
        winding = np.column_stack([winding, np.zeros(len(points), int)])
        for i in system.angles:
            beyond = 2 * points[i, ..., -1] - points[i, ..., -2]
            winding[i, -1] = np.rint(np.mean(beyond - points[i, ..., 0]) / (2 * np.pi * system.model.radians[i]))
    if not axes:  # a fixed point, as a mesh of one
        axes, points, winding = ["s"], points[:, None], np.zeros((len(points), 1), int)
    angles = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in points.shape[1:]), indexing="ij", copy=False)
    state = system.coordinate_names()
    values = dict(zip(axes + state, [*angles, *points], strict=True))
    turns = dict(zip(axes + state, [*np.eye(len(axes), dtype=int), *winding], strict=True))
    if not phases and (times := torus.return_time) is not None:
        name = torus._column(RETURN_TIME)
        values[name], turns[name] = np.atleast_1d(times), np.zeros(len(axes), int)
    is_autonomous = system.section or system.model.has_free_period
    forced = len(torus._state.equation.forcing) * bool(count) + bool(phases and not is_autonomous)
    return Mesh(values, axes, state, turns, {state[i]: system.model.radians[i] for i in system.angles}, forced)


def sketch(torus: Torus, shape: int | Sequence[int]) -> Torus:
    """The torus for a picture: with a loose tolerance, and no whole turns in its angles. Collective.

    `shape` is its new grid, or the number of points along every axis.
    """
    shape = [shape] * len(torus.grid) if isinstance(shape, int) else shape
    record, old = torus._record, torus._state.layout
    new, times = Layout(old.team, shape), record.solution.times
    if times is not None:
        times = Transform(new, 1).to_points(resample(Transform(old, 1).to_modes(times[None]), old, new))[0]
    state = torus._state.on(new)
    laps, angles = np.zeros(len(state.winding)), list(state.model.angles)
    laps[angles] = new.mean(state.coefficients)[angles]
    laps[angles] -= wrap(laps[angles], state.model.turns[:, 0])
    state = replace(state, coefficients=new.add_constant(state.coefficients.copy(), -laps))
    solution = replace(record.solution, state=state, times=times)
    settings = replace(record.settings, tolerance=min(_PICTURE_TOLERANCE * state.equation.scale.max(), 0.5))
    return Torus(replace(record, solution=solution, settings=settings, spectrum=None, manifolds={}))


def has_equations(torus: Torus) -> bool:
    return torus.system.model.function is not None


def require_equations(torus: Torus, purpose: str) -> None:
    if not has_equations(torus):
        raise InputError(
            f"{purpose} needs the equations, which a result does not hold. "
            "Pass --run-model to run its model file; in Python, use newtori.load(path, system=...)"
        )


def require_flow(torus: Torus) -> None:
    if torus._solved.whole:
        return
    if not torus._record.has_frequencies:
        raise InputError("this is the torus of a map, which has nothing between its iterates")
    require_equations(torus, "the whole torus of a flow")


def members(torus: Torus) -> list[Torus]:
    """All the tori of its chain, as far as the equations are at hand to give them. Collective."""
    result = [torus]
    if torus.power == 1 or torus.whole or torus._solved is not torus or not has_equations(torus):
        return result
    state, transform = torus._ready, torus._state.transform()
    base, n = single_step(state.equation), state.internal_angles
    assert base
    x, theta = state.points(transform), state.equation.covering.angles(state.forced_angles())[: len(base.forcing)]
    for step in range(torus.power - 1):
        x = share_out(state.layout, base.image, x, theta + step * base.forcing[:, None])[0]
        values = gather(state.layout.team, x).reshape(len(x), *state.layout.shape)
        member = gridded(state.layout.team, state.equation, values)
        lag = np.append(np.zeros(n), -(step + 1) * base.forcing / (state.equation.covering.turns or 1))
        moved = member.coefficients * (member.layout.phases(lag) if len(base.forcing) else 1)
        solution = replace(torus._record.solution, state=replace(member, coefficients=moved, shift=state.shift))
        result.append(Torus(replace(torus._record, solution=solution)))
    return result
