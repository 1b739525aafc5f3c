"""Seeded models that are known by construction to have a torus, or none, in random coordinates and units.

    ./run python tests/truths.py FIRST LAST

judges the seeds from FIRST to LAST − 1, and counts the false successes and the false refusals.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tally import tally

import newtori
from newtori.systems import Flow, ForcedMap, Map

GOLDEN_SHIFT = 2 * np.pi * newtori.GOLDEN
S = np.linspace(0.1, 6, 23)


class Chart:
    """A smooth change of coordinates with a known inverse: shears, a linear map, an offset, and units."""

    def __init__(self, random, d, bend=0.25):
        self.bends, self.phases = random.uniform(-bend, bend, d), random.uniform(0, 6, d)
        self.mix = np.linalg.qr(random.standard_normal((d, d)))[0] * random.uniform(0.6, 1.6, d)
        self.unmix = np.linalg.inv(self.mix)
        self.offset = random.uniform(-2, 2, (d, 1)) * random.integers(2)
        self.units = 10 ** (random.uniform(-6, 6, (d, 1)) * random.integers(2))

    def out(self, y):
        rows = list(y)
        for i in range(len(rows)) if len(rows) > 1 else ():
            rows[i] = rows[i] + self.bends[i] * np.sin(rows[i - 1] + self.phases[i])
        return self.units * (self.mix @ np.array(rows) + self.offset)

    def back(self, x):
        rows = list(self.unmix @ (x / self.units - self.offset))
        for i in reversed(range(len(rows))) if len(rows) > 1 else ():
            rows[i] = rows[i] - self.bends[i] * np.sin(rows[i - 1] + self.phases[i])
        return np.array(rows)

    def point(self, *y):
        return self.out(np.array(y, float)[:, None])[:, 0]

    def map(self, function, **parameters):
        return Map(lambda x, **p: self.out(function(self.back(x), **p)), len(self.mix), parameters=parameters)


class Case(NamedTuple):
    """`miss` is how far a result is from the true torus; None if there is none. `unit` is the largest coordinate's."""

    solve: Callable
    unit: float
    miss: Callable | None = None


def turned(y, gain, angle):
    return [gain * (np.cos(angle) * y[0] - np.sin(angle) * y[1]), gain * (np.sin(angle) * y[0] + np.cos(angle) * y[1])]


def irrational(random):
    """A shift that keeps its distance from the low resonances."""
    while True:
        turns, q = random.uniform(0.05, 0.45), np.arange(1, 40)
        if (abs(q * turns - np.rint(q * turns)) * q).min() > 0.05:
            return 2 * np.pi * turns


def on_circle(chart, radius, shift):
    def miss(torus):
        y = chart.back(torus(S))
        apart = min(abs(np.exp(1j * torus.shift[0]) - np.exp(sign * 1j * shift)) for sign in (1, -1))
        return max(abs(np.hypot(y[0], y[1]) - radius).max(), abs(y[2:]).max(initial=0), apart)

    return miss


def attracting_circle(random):
    d, shift, rate = random.integers(2, 6), irrational(random), 10 ** random.uniform(-1.7, -0.4)
    chart, others, shear = Chart(random, d), random.uniform(-0.8, 0.8, (d - 2, 1)), random.uniform(-0.3, 0.3)

    def image(y):
        excess = y[0] ** 2 + y[1] ** 2 - 1
        return [*turned(y, 1 - rate * excess / 2, shift + shear * excess), *(others * y[2:] + 0.1 * excess)]

    start = chart.point(1.05, 0, *[0.1] * (d - 2))
    return Case(
        lambda **o: newtori.solve(chart.map(image), start=start, **o), chart.units.max(), on_circle(chart, 1, shift)
    )


def twist_circle(random):
    chart, shift, twist = Chart(random, 2), irrational(random), random.uniform(0.05, 0.5) * random.integers(2)
    system = chart.map(lambda y: turned(y, 1, shift + twist * (y[0] ** 2 + y[1] ** 2 - 1)))
    return Case(
        lambda **o: newtori.solve(system, start=chart.point(1, 0), **o), chart.units.max(), on_circle(chart, 1, shift)
    )


def forced(random, image, d, axes, size):
    """The map of y − g(θ), for a random smooth g, and the distance of a torus from that graph."""
    chart, shift = Chart(random, d), np.array([GOLDEN_SHIFT, irrational(random)])[:axes]
    weights, phases = random.uniform(-size, size, (d, 1)), random.uniform(0, 6, (d, 1))

    def graph(theta):
        return weights * np.exp(np.cos(theta[0] + phases)) * np.cos(theta[-1] - phases) / 2

    def function(x, theta, a):
        return chart.out(np.array(image(chart.back(x) - graph(theta), theta, a)) + graph(theta + shift[:, None]))

    def distance(torus, y):
        s = np.array([S, 3 * S])[:axes]
        return abs(chart.back(torus(s)) - graph(s) - y).max()

    return chart, lambda a: ForcedMap(function, d, frequencies=shift, parameters={"a": a}), distance


def forced_saddle(random):
    d = random.integers(1, 5)
    rates = random.choice([-1, 1], (d, 1)) * random.uniform(0.2, 0.7, (d, 1)) ** random.choice([-1, 1], (d, 1))
    chart, system, distance = forced(
        random,
        lambda y, theta, a: rates * y + a * np.sin(y[::-1]) ** 2 * np.cos(theta[0]),
        d,
        random.integers(1, 3),
        0.3,
    )
    mean = chart.point(*np.zeros(d))
    return Case(lambda **o: newtori.solve(system(0.05), mean=mean, **o), chart.units.max(), lambda t: distance(t, 0))


def fold(random, side):
    """y → y + (a − y²)/2 has the graphs ±√a, and none for a < 0."""
    a = side * 10 ** random.uniform(-10 if side < 0 else -6, -3)
    chart, system, distance = forced(random, lambda y, theta, a: [y[0] + (a - y[0] ** 2) / 2, y[1] / 3], 2, 1, 0.05)

    def solve(**options):
        return newtori.solve(system(a), torus=newtori.solve(system(0.04), mean=chart.point(0.2, 0)), **options)

    def miss(torus):  # a residual moves it by that over √a
        return min(distance(torus, [[sign * a**0.5], [0]]) for sign in (1, -1)) * a**0.5

    return Case(solve, chart.units.max(), miss if a > 0 else None)


def standard(random, K, flux=0.0):
    """The standard map, with its momentum in any units and sheared, alone or beside another direction or two."""
    unit, shear = 10 ** (random.uniform(-6, 6) * random.integers(2)), random.uniform(-0.3, 0.3)
    rates = [[], [], [2, 0.5], [0.5]][random.integers(4)]

    def image(x):
        p = x[1] / unit + shear * np.sin(x[0]) + K * np.sin(x[0]) + flux
        return x[0] + p, unit * (p - shear * np.sin(x[0] + p)), *(rate * x[2 + i] for i, rate in enumerate(rates))

    system, mean = Map(image, 2 + len(rates), angles=[0]), [0, unit * GOLDEN_SHIFT, *np.zeros(len(rates))]
    return lambda **o: newtori.solve(system, shift=GOLDEN_SHIFT, mean=mean, max_points=2**12, **o), max(unit, 1)


def golden_curve(random):
    K, mode = [(0.5, 0.0721297424491), (0.9, 0.1309234258777)][random.integers(2)]
    return Case(*standard(random, K), lambda torus: abs(abs(torus.coefficient(1)[0]) - mode))


def driven_cycle(random):
    """A limit cycle of a flow, seen from a frame that a periodic forcing moves about."""
    shift, units, push = (
        irrational(random),
        10 ** (random.uniform(-6, 6, (2, 1)) * random.integers(2)),
        random.uniform(0, 1),
    )

    def field(t, x):
        y = x / units - [[push], [0]] * np.sin(2 * np.pi * np.ones(x.shape[1]) * t)
        growth = 1 - y[0] ** 2 - y[1] ** 2
        return units * [
            growth * y[0] - shift * y[1] + 2 * np.pi * push * np.cos(2 * np.pi * t),
            growth * y[1] + shift * y[0],
        ]

    def solve(**options):
        return newtori.solve(Flow(field, 2, period=1), start=units[:, 0] * [1, 0], transient=0, iterates=60, **options)

    return Case(solve, units.max(), lambda t: max(abs(np.hypot(*t(S) / units) - 1).max(), abs(t.shift[0] - shift)))


def past_breakup(random):
    return Case(*standard(random, 0.9717 + 10 ** random.uniform(-4, -0.5)))


def leaking(random):
    """With a flux through every curve."""
    return Case(*standard(random, random.uniform(0.1, 0.7), 10 ** random.uniform(-10, -4)))


def from_circle(chart, image, before, after):
    def solve(**options):
        circle = newtori.solve(
            chart.map(image, **before),
            start=chart.point(1, 0),
            tolerance=1e-9 * chart.units.max() if chart.units.max() < 1e8 else None,
        )
        return newtori.solve(chart.map(image, **after), torus=circle, max_points=2**10, **options)

    return Case(solve, chart.units.max())


def locked(random):
    """An attracting circle inside an Arnold tongue, where the motion on it is no rotation."""
    p, q = [(1, 3), (2, 5), (3, 8), (2, 7), (5, 13)][random.integers(5)]
    width = 10 ** random.uniform(-9, -3)

    def image(y, detuning, width):
        square = y[0] ** 2 + y[1] ** 2
        wave = sum((-1) ** (j // 2) * math.comb(q, j) * y[0] ** (q - j) * y[1] ** j for j in range(1, q + 1, 2))
        return turned(y, square**-0.25, 2 * np.pi * p / q + detuning + width * wave / square ** (q / 2))

    after = {"detuning": width * random.uniform(-0.9, 0.9), "width": width}
    return from_circle(Chart(random, 2), image, {"detuning": 0.0123, "width": 0.0}, after)


def collapsed(random):
    """A slow spiral into a focus."""
    shift, rate = irrational(random), 10 ** random.uniform(-10, -3)

    def image(y, growth, cubic):
        return turned(y, 1 + growth - cubic * (y[0] ** 2 + y[1] ** 2), shift)

    after = {"growth": -rate, "cubic": rate * random.integers(2)}
    return from_circle(Chart(random, 2), image, {"growth": 0.1, "cubic": 0.1}, after)


def drifting(random):
    """A neutral coordinate that creeps."""
    creep = 10 ** random.uniform(-10, -4)
    chart, system, _ = forced(random, lambda y, theta, a: [y[0] + a, y[1] / 2], 2, 1, 0.2)
    return Case(lambda **o: newtori.solve(system(creep), mean=chart.point(0, 0), **o), chart.units.max())


def before_fold(random):
    return fold(random, 1)


def past_fold(random):
    return fold(random, -1)


WITH_TORUS = [attracting_circle, twist_circle, forced_saddle, before_fold, golden_curve, driven_cycle]
WITHOUT = [past_breakup, leaking, locked, collapsed, drifting, past_fold]
KINDS = [kind for pair in zip(WITH_TORUS, WITHOUT, strict=True) for kind in pair]


def outcome(seed):
    """ "right", "false success" or "false refusal", and what was said."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    accuracy, case = 10.0 ** -random.integers(4, 13), kind(random)
    # A given tolerance is absolute and below 1, so in large units only the default can be had.
    tolerance = accuracy * case.unit if 1e-16 <= accuracy * case.unit < 1 and seed % 5 else None
    label = f"{kind.__name__} at {accuracy if tolerance else 'the default'}"
    try:
        torus = case.solve(tolerance=tolerance)
    except (newtori.NoTorus, newtori.InputError) as failure:
        return "false refusal" if case.miss else "right", f"{label}: {failure}"
    miss = case.miss(torus) if case.miss else np.inf
    is_true = torus.error <= torus.tolerance and miss <= 1000 * (accuracy if tolerance else 1e-10)
    return "right" if is_true else "false success", f"{label}: {torus}, off by {miss:.1e}"


if __name__ == "__main__":
    tally(outcome, slow=5)
