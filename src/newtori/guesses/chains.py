"""Whether an orbit visits several tori in turn, or a point is periodic. These functions run on one rank."""

import itertools
from collections.abc import Iterator

import numpy as np

from newtori.arrays import birkhoff_weights, compressed
from newtori.equations import MapEquation
from newtori.errors import Undefined

LONGEST = 64  # chain that is looked for
FEWEST = 12  # iterates on each member, in each half of the orbit
APART = 1e-3  # distance of the members' centres, relative to the size of the orbit
STEADY = 0.02  # share of that by which they may move between the halves. Near a resonance they slide along one torus
EXPLORED = 0.03  # share of a member that the orbit must slide over. A nearly periodic one is steady on any torus
THIN = 1e-6  # size of a member, relative to the orbit, below which it is a periodic point
STILL = 1e-9  # size of an orbit, in the scales, below which it is a fixed point
_STARTS = (0, 0.382, 1)  # of the halves. Sliding by whole turns cannot hide from all three
RETURNS = 1e-2  # share of its first stride within which a point must come back, to be tried as periodic


def length(equation: MapEquation, points: np.ndarray) -> int:
    """How many pieces the iterates (d, n) visit in turn. On one torus, every p-th iterate has the same average."""
    angles, scaled = list(equation.model.angles), points / equation.scale[:, None]
    signals = compressed(np.vstack([np.delete(scaled, angles, 0), np.cos(scaled[angles]), np.sin(scaled[angles])]))
    signals = signals - signals.mean(axis=1, keepdims=True)
    size, n = float(np.linalg.norm(signals.std(axis=1))), points.shape[1]
    found = {}
    for count in range(2, min(n // (2 * FEWEST), LONGEST // equation.model.power) + 1) if size > STILL else ():
        laps = n // (2 * count)
        members = signals[:, n - 2 * laps * count :].reshape(len(signals), 2 * laps, count)
        halves = np.stack([members[:, int(start * laps) :][:, :laps] for start in _STARTS], axis=1)
        centres = np.tensordot(halves, birkhoff_weights(laps), (2, 0))
        early, *_, late = np.linalg.norm(halves.std(axis=2), axis=(0, 2)) / np.sqrt(count)
        centres -= centres.mean(axis=2, keepdims=True)
        apart = np.linalg.norm(centres[:, -1]) / np.sqrt(count)
        moved = np.linalg.norm(centres - centres[:, -1:], axis=(0, 2)).max() / np.sqrt(count)
        is_steady = moved < STEADY * min(apart, late) and late > max(THIN * size, early / 2)
        if apart > APART * size and is_steady and _slide(signals, count) > EXPLORED * late:
            found[count] = apart
    return next((count for count, apart in found.items() if apart > 0.999 * max(found.values())), 1)


def _slide(signals: np.ndarray, count: int) -> float:
    """The least spread of every q-th iterate, among the periods q that would leave a few points on each member."""
    d, n = signals.shape
    periods = range(2 * count, min(FEWEST * count, n // 4) + 1, count)
    return min(float(np.sqrt(signals[:, n % q :].reshape(d, -1, q).var(axis=1).sum() / q)) for q in periods)


def coverings(equation: MapEquation) -> Iterator[MapEquation]:
    """The forms of a forced map whose tori close after two turns of some of its angles, or four of a single one."""
    count = len(equation.forcing)
    options = [(turns, lap) for turns in itertools.product((1, 2), repeat=count) for lap in (0, 1) if 2 in turns]
    for turns, lap in [*options, *(((4,), lap) for lap in range(4) if count == 1)] if count <= 2 else ():
        yield equation.raised(1, np.array(turns), lap * (np.arange(count) == np.argmax(turns)))


def period(equation: MapEquation, point: np.ndarray) -> int:
    """After how many iterates the point comes back, as far as its first few show."""
    x, stride = point, 0.0
    for count in range(1, (12 if equation.is_expensive else LONGEST) + 1):
        try:
            x = equation.orbit(x, 1)[:, 0]
        except Undefined:
            break
        miss = float(abs(equation.model.difference(x, point) / equation.scale).max())
        if miss < RETURNS * (stride or 1):
            return count
        stride = stride or miss
    return 1
