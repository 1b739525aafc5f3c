"""Families whose bifurcations are known by construction, seen in random coordinates and units.

    python tests/sweeps/events.py FIRST LAST

A plain model is a few normal forms side by side, which drive stable coordinates. Its parameter goes from 0 to 1.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from sweeps.disguise import Disguise
from tally import tally

import newtori

MOST_TORI = 200


class Form(NamedTuple):
    """`move(y, theta, mu)` is a field or a map. The family starts at y = `start`, and meets the `events` in order."""

    move: Callable
    start: list
    events: list  # of (kind, value)
    turns_back: bool = False  # whether it never reaches the end
    is_flat: bool = False  # whether rounding errors must blur its event


def rising(random, place):
    """A curved function of the parameter whose only root is at that place. It rises or falls."""
    slope, bend = random.choice([-1, 1]) * random.uniform(0.15, 0.4), random.uniform(-0.7, 0.7)
    return lambda mu: slope * (mu - place) * np.exp(bend * (mu - place))


def real(is_flow, rate):
    """A form of one coordinate that changes at this rate."""
    return lambda y, theta, mu: [rate(y[0], mu) + (0 if is_flow else y[0])]


def crossing(random, is_flow, place, degree):
    """The branch that is followed is curved."""
    g, (height, wave) = rising(random, place), random.uniform([-0.3, 0.5], [0.3, 3])

    def rate(y, mu):
        u = y - height * np.sin(wave * mu)
        return g(mu) * u - u**degree / 2

    return Form(real(is_flow, rate), [0.0], [("branch", place)])


def transcritical(random, is_flow, place, frequencies):
    return crossing(random, is_flow, place, 2)


def pitchfork(random, is_flow, place, frequencies):
    return crossing(random, is_flow, place, 3)


def bent_pitchfork(random, is_flow, place, frequencies):
    size = random.choice([-1, 1]) * random.uniform(0.2, 0.4)
    move = real(is_flow, lambda y, mu: size * y * (place - mu - y**2))
    return Form(move, [place**0.5], [("branch", place)], turns_back=True)


def fold(random, is_flow, place, frequencies):
    size = random.choice([-1, 1]) * random.uniform(0.15, 0.3)
    move = real(is_flow, lambda y, mu: size * (place - mu - y**2))
    return Form(move, [place**0.5], [("fold", place)], turns_back=True)


def hysteresis(random, is_flow, place, frequencies):
    width = random.uniform(0.25, 0.45)
    move = real(is_flow, lambda y, mu: (mu - place + 3 * width**2 * y - y**3) / 5)
    start = min(root.real for root in np.roots([-1, 0, 3 * width**2, -place]) if abs(root.imag) < 1e-9)
    return Form(move, [start], [("fold", place + 2 * width**3), ("fold", place - 2 * width**3)])


def spiral(is_flow, growth, angle):
    def move(y, theta, mu):
        g = growth(mu) - (y[0] ** 2 + y[1] ** 2) / 4
        c, s = (g, angle) if is_flow else np.exp(g) * np.array([[np.cos(angle)], [np.sin(angle)]])
        return [c * y[0] - s * y[1], s * y[0] + c * y[1]]

    return move


def hopf(random, is_flow, place, frequencies):
    return Form(spiral(is_flow, rising(random, place), random.uniform(0.4, 2.7)), [0.0, 0.0], [("hopf", place)])


def flat_hopf(random, is_flow, place, frequencies):
    move = spiral(is_flow, lambda mu: (mu - place) ** 3, random.uniform(0.4, 2.7))
    return Form(move, [0.0, 0.0], [("hopf", place)], is_flat=True)


def doubling(random, is_flow, place, frequencies):
    """A flow's critical direction makes half a turn with its first forced angle. Without one, it has a Hopf point."""
    g = rising(random, place)
    if not is_flow:
        return Form(lambda y, theta, mu: [-np.exp(g(mu)) * y[0] + y[0] ** 3 / 4], [0.0], [("doubling", place)])
    if not len(frequencies):
        return hopf(random, is_flow, place, frequencies)

    def move(y, theta, mu):
        mean, half, spin = (g(mu) - 1) / 2 - (y[0] ** 2 + y[1] ** 2) / 4, (g(mu) + 1) / 2, frequencies[0] / 2
        c, s = half * np.cos(theta[0]), half * np.sin(theta[0])
        return [(mean + c) * y[0] + (s - spin) * y[1], (s + spin) * y[0] + (mean - c) * y[1]]

    return Form(move, [0.0, 0.0], [("doubling", place)])


STRAIGHT = [transcritical, pitchfork, hopf, doubling]
FORMS = [*STRAIGHT, fold, bent_pitchfork, hysteresis, flat_hopf, "two", "two", "beside a fold"]
# Each with whether it is a flow, its forced angles, and whether it has a cycle of its own.
CARRIERS = {
    "equilibrium": (True, 0, False),
    "fixed point": (False, 0, False),
    "forced curve": (False, 1, False),
    "forced orbit": (True, 1, False),
    "periodic orbit": (True, 0, True),
}
TORUS = "forced 2-torus", (True, 2, False)


def forms_of(random, name, is_flow, frequencies):
    """The normal forms, and their events in the order in which they are met."""
    place = random.uniform(0.25, 0.75) if random.random() < 0.9 else 0.45  # where a step may end
    if callable(name):
        form = name(random, is_flow, place, frequencies)
        return [form], form.events
    gap = 10 ** random.uniform(-4, -0.8)
    first = STRAIGHT[random.integers(4)](random, is_flow, place - gap, frequencies)
    second = (fold if name == "beside a fold" else STRAIGHT[random.integers(4)])(random, is_flow, place, frequencies)
    return [first, second], first.events + second.events + (first.events if second.turns_back else [])


def plain_model(random, forms, is_flow, has_cycle, extra, is_stiff):
    """The function and its dimension. A cycle comes first, and the `extra` stable coordinates last."""
    blocks = [(spiral(True, lambda mu: 0.25, 1.0), 2)] * has_cycle + [(form.move, len(form.start)) for form in forms]
    edges = np.cumsum([0] + [size for _, size in blocks])
    rates = -(10 ** random.uniform(-0.2, 4 if is_stiff else 0.7, (extra, 1)))
    factors = rates if is_flow else random.uniform(0.05, 0.6, (extra, 1)) * random.choice([-1, 1], (extra, 1))
    drive = random.uniform(-0.3, 0.3, (extra, 1))

    def function(y, theta, mu):
        rows = [
            row for (move, size), at in zip(blocks, edges, strict=False) for row in move(y[at : at + size], theta, mu)
        ]
        level = drive * (y[2 * has_cycle] - forms[0].start[0] + mu)
        return np.vstack([*rows, factors * (y[edges[-1] :] - level) + (0 if is_flow else level)])

    return function, edges[-1] + extra


def first_torus(disguise, system, start, has_cycle):
    if not has_cycle:
        return newtori.solve(system, **disguise.guess(start))
    s = 2 * np.pi / 32 * np.arange(32)
    y = np.vstack([np.cos(s), np.sin(s), start[2:, None] + 0 * s])
    return newtori.solve(system, points=disguise.seen(y), whole=True, dimension=1)


def judged(seed):
    """ "right", "false", "undetermined" or "unsolved", and what was said."""
    random, name = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    carrier, (is_flow, angles, has_cycle) = TORUS if seed % 50 == 48 else list(CARRIERS.items())[seed % len(CARRIERS)]
    frequencies = np.array([1.0, 2**0.5])[:angles] if is_flow else np.pi * (5**0.5 - 1) * np.ones(angles)
    forms, truth = forms_of(random, name, is_flow, frequencies)
    is_large, is_stiff = seed % 31 == 30, is_flow and random.random() < 0.3
    extra = int(10 ** random.uniform(1.8, 2.3 if angles or has_cycle else 3.3)) if is_large else random.integers(1, 6)
    function, d = plain_model(random, forms, is_flow, has_cycle, extra, is_stiff)
    disguise = Disguise(random, d, frequencies, is_flow)
    origin = random.choice([0.0, -truth[0][1], -0.5, 1e4])  # the event may be at zero, or far from it
    way, unit = random.choice([-1, 1]), disguise.parameter_unit
    system = disguise.system(lambda y, theta, mu: function(y, theta, way * mu - origin), way * origin)
    start = np.concatenate([np.zeros(2 * has_cycle), *(form.start for form in forms), np.zeros(extra)])
    label = f"{getattr(name, '__name__', name)}, {'stiff ' * is_stiff}{carrier} of {d} states"

    found, ending = [], ""
    try:
        first = first_torus(disguise, system, start, has_cycle)
        end = way * (origin + 1) * unit
        for torus in newtori.continuation(first, "mu", end, stability=True, max_tori=MOST_TORI):
            found += torus.events
            if forms[-1].turns_back and way * torus.parameters["mu"] / unit - origin < 0.02:
                break
    except newtori.NoTorus as failure:
        ending = f"; {failure.status}: {failure.detail}"
    said = [(each.kind, *sorted(way * np.array(each.interval) / unit - origin), each.detail) for each in found]
    words = (
        f"{label}: {[(kind, float(low), float(high), detail) for kind, low, high, detail in said]} for {truth}{ending}"
    )
    slack = 4 * np.spacing(abs(origin) + 1)  # of the change of units
    pairs = zip(said, truth, strict=False)
    if any(kind != true or not low - slack <= value <= high + slack for (kind, low, high, _), (true, value) in pairs):
        return "false", words
    if len(said) != len(truth):
        return "unsolved" if ending and len(said) < len(truth) else "false", words
    is_vague = any(high - low > 0.02 if forms[0].is_flat else detail for _, low, high, detail in said)
    return "unsolved" if ending else "undetermined" if is_vague else "right", words


if __name__ == "__main__":
    tally(judged, slow=10)
