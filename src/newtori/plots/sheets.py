"""A manifold as named arrays, for a picture or a file."""

from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.manifold import Manifold
from newtori.plots.mesh import require_equations

_DISTANCES = 21  # values of σ at which a series is written


def of_series(manifold: Manifold) -> dict[str, np.ndarray]:
    """On the torus's grid, closed along each angle, with σ from −radius to radius on a last axis."""
    grid = manifold.torus.grid
    *s, sigma = np.meshgrid(
        *(np.linspace(0, 2 * np.pi, n + 1) for n in grid),
        np.linspace(-1, 1, _DISTANCES) * manifold.radius,
        indexing="ij",
    )
    return _named(manifold, s, sigma, manifold(np.reshape(s, (len(grid), *sigma.shape)), sigma))


def of_orbits(manifold: Manifold, time: float, section: Any, count: int | None) -> dict[str, np.ndarray]:
    """The time, s, σ and the state along the grown orbits, each of the shape of `Orbits.times`."""
    require_equations(manifold.torus, "growing a manifold")
    found = manifold.grow(time, section=section, **({} if count is None else {"orbits": count}))
    s, sigma = found.s[: len(manifold.torus.grid), ..., None], found.sigma[..., None]
    columns = {manifold.torus._column("time"): found.times} | _named(manifold, list(s), sigma, found.points)
    return {name: np.broadcast_to(values, found.times.shape) for name, values in columns.items()}


def columns(values: dict[str, np.ndarray], names: list[str]) -> list[np.ndarray]:
    if missing := [name for name in names if name not in values]:
        raise InputError(f"a manifold has no coordinate {missing[0]}; name others with -c")
    return [values[name] for name in names]


def require_time(time: float | None, *others: Any) -> None:
    if time is None and any(each is not None for each in others):
        raise InputError("a section and a number of orbits belong to a grown manifold: give its time too")


def _named(manifold: Manifold, s: list[np.ndarray], sigma: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
    names = [*manifold.torus._angle_names, manifold.torus._column("sigma"), *manifold.torus.system.coordinate_names()]
    return dict(zip(names, [*s, sigma, *points], strict=True))
