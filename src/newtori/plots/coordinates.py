"""Which coordinates to show: those that the user names, or those that show the torus best."""

import itertools
from collections.abc import Sequence

import numpy as np

from newtori.errors import InputError, unknown_name
from newtori.models import System
from newtori.plots.mesh import Mesh


def listed(given: Sequence[str | int] | int | None) -> list[str]:
    """The words in a list of names and indices, any of which may hold several between commas."""
    words = [] if given is None else [given] if isinstance(given, str | int) else given
    return [name.strip() for word in words for name in str(word).split(",") if name.strip()]


def named(mesh: Mesh, word: str | int) -> str:
    """The name of a coordinate, given by its name or by its index in the state."""
    if word in mesh.values:
        return str(word)
    text = str(word).strip().lower()
    if text.removeprefix("-").isdecimal():
        if len(text) > 9 or not 0 <= int(text) < len(mesh.state):
            raise InputError(f"there is no coordinate {text[:20]}: indices run from 0 to {len(mesh.state) - 1}")
        return mesh.state[int(text)]
    for name in mesh.values:
        if name.lower().replace("_", "") == text.replace("_", ""):
            return name
    raise unknown_name("coordinate", str(word), mesh.values)


def chosen(mesh: Mesh, system: System, words: Sequence[str | int], count: int) -> list[str]:
    """The two or three coordinates in `words`; without any, the best `count`, or as many as there are."""
    if not words:
        return _best(mesh, system, count)
    if len(words) not in (2, 3):
        raise InputError(f"a projection takes two or three coordinates, not {len(words)}")
    return [named(mesh, word) for word in words]


def widest(mesh: Mesh, system: System) -> list[str]:
    """The coordinates that do not wind, widest first, but led by the momentum of the first angle that does."""
    names = [name for name in mesh.state if not mesh.winds(name)]
    half = len(mesh.state) // 2 if system.symplectic else 0
    momenta = [mesh.state[i + half] for i in range(half) if mesh.winds(mesh.state[i])]
    return sorted(names, key=lambda name: (name not in momenta[:1], -np.ptp(mesh.values[name])))


def _best(mesh: Mesh, system: System, count: int) -> list[str]:
    if system.positions and len(mesh.axes) > 1:
        return mesh.state[:count]
    others, angles = widest(mesh, system), _base(mesh)
    if not angles and len(mesh.axes) == 1 and count == 2 <= len(others):
        pair = max(itertools.combinations(others[:8], 2), key=lambda pair: _area(*(mesh.values[n] for n in pair)))
        return sorted(pair, key=mesh.state.index)
    names = angles[:count]
    names += sorted(others[: count - len(names)], key=mesh.state.index)
    spare = [name for name in mesh.axes + mesh.state if name not in names]
    return spare[: count - len(names)] + names


def _base(mesh: Mesh) -> list[str]:
    """The angles over which the torus is a graph: one for each axis that winds, or that is forced from outside."""
    names: list[str] = []
    for axis, angle in enumerate(mesh.axes):
        if axis >= len(mesh.axes) - mesh.forced:
            names.append(angle)
        else:
            names += [name for name in mesh.state if mesh.turns[name][axis] and name not in names][:1]
    return names


def _area(x: np.ndarray, y: np.ndarray) -> float:
    return abs(float(x @ (np.roll(y, 1) - np.roll(y, -1)))) / 2
