"""Seeded models whose manifolds, crossings and connections are known by construction, seen through a `Disguise`.

    python tests/sweeps/manifolds.py FIRST LAST

prints each seed that is not right, and the counts. A refusal, or a connection that is not found, is "undetermined".
"""

import logging
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

sys.path.insert(0, str(Path(__file__).parent.parent))
from sweeps.disguise import Disguise

import newtori

FEATURES = ("smooth", "bump", "pole", "spot", "wall")


class Untrue(Exception):
    """newtori has said something false."""


def require(is_true, words):
    if not is_true:
        raise Untrue(words)


class Graph:
    """u' = rate · (u − u³), or the map that takes a unit of time for that, perhaps with a change of sign.

    The other coordinates, less height(u, θ) in the first of them, obey a diagonal linear equation. So that height is
    the manifold of u, and its orbits are known in closed form. It may have a narrow bump in u, a spot that is narrow in
    θ too, a pair of poles near the torus, or a wall beyond which it is NaN.
    """

    def __init__(self, random, d, is_flow, angles, feature):
        self.is_flow, self.feature, self.sign = is_flow, feature, 1 if is_flow else random.choice([1, 1, -1])
        self.name = "unstable" if d > 10 or random.random() < 0.6 else "stable"
        strength = 1.0 if is_flow else 10 ** random.uniform(-3 if d <= 10 else -0.5, 1 if d <= 10 else 0.3)
        self.rate = strength if self.name == "unstable" else -strength
        if self.name == "unstable":
            self.is_stiff = is_flow and random.random() < 0.3
            self.others = -(10 ** random.uniform(-0.5, 4 if self.is_stiff else 0.4, (d - 1, 1)))
        else:
            self.is_stiff = False
            self.others = min(strength, 1) * random.uniform(0.2, 0.7, (d - 1, 1)) * random.choice([-1, 1], (d - 1, 1))
        first = 10 ** random.uniform(-3, 1) if is_flow else 2 * np.pi * random.uniform(0.1, 0.9)
        self.frequencies = first * np.array([1, (5**0.5 - 1) / 2])[:angles]
        self.view = Disguise(random, d, self.frequencies, is_flow, swing=0.4 if angles < 2 else 0.2)
        self.curvature, self.phase = random.uniform(-1, 1), random.uniform(0, 2 * np.pi)
        self.place = random.choice([-1, 1]) * 10 ** random.uniform(-2.3, -0.7)
        self.width = 10 ** random.uniform(-2.7 if feature == "bump" else -1.7, -1.2)
        self.amplitude = 10 ** random.uniform(-7, -1) * abs(self.place)

    def height(self, u, theta):
        """With its derivatives by u and by the first angle."""
        a, p = self.curvature, self.place
        if self.feature == "pole":
            return a * p * u**2 / (u**2 + p**2), 2 * a * p**3 * u / (u**2 + p**2) ** 2, 0
        if self.feature == "wall":
            root = np.sqrt(1 - u / (4 * p))
            return a * u**2 * root, a * (2 * u * root - u**2 / (8 * p * root)), 0
        if self.feature == "smooth":
            return a * u * np.sin(u), a * (np.sin(u) + u * np.cos(u)), 0
        z, has_angle = (u / p - 1) / self.width, self.feature == "spot" and len(theta)
        angle = theta[0] - self.phase if has_angle else 0.0
        bump = self.amplitude * np.exp(-(z**2) + 400 * (np.cos(angle) - 1))
        return a * u**2 + bump, 2 * a * u - 2 * z / (p * self.width) * bump, -400 * np.sin(angle) * bump

    def moved(self, u, time):
        """After this time, or so many iterates."""
        gain = np.exp(self.rate * time)
        return self.sign ** np.rint(time) * gain * u / np.sqrt(1 - u**2 + (gain * u) ** 2)

    def function(self, y, theta, mu):
        u, (height, slope, swing) = y[0], self.height(y[0], theta)
        rest = np.vstack([y[1:2] - height, y[2:]])
        if self.is_flow:
            speed, rest = self.rate * (u - u**3), self.others * rest
            return np.vstack([speed, rest[0] + slope * speed + swing * self.frequencies[:1].sum(), rest[1:]])
        u, rest = self.moved(u, 1.0), np.exp(self.others) * rest
        return np.vstack([u, rest[0] + self.height(u, theta + self.frequencies[:, None])[0], rest[1:]])

    def orbit(self, x, theta, times):
        """The user's points (d, k), at the user's times, of the manifold's orbit that has the u of the point x."""
        times = times / self.view.time
        u = self.moved(self.view.plain(x[:, None], theta[:, None])[0], times)
        theta = theta[:, None] + np.outer(self.frequencies, times)
        y = np.zeros((self.view.d, len(times)))
        y[0], y[1] = u, self.height(u, theta)[0]
        return self.view.seen(y, theta)

    def __str__(self):
        kind = ("stiff " if self.is_stiff else "") + ("flow" if self.is_flow else "map")
        forcing = np.array2string(self.frequencies, precision=3)
        return f"{self.feature} {kind}, d = {self.view.d}, rate {self.rate:.3g} × {self.sign}, forcing {forcing}"


def solved(view, function):
    side = (0, 64, 32)[len(view.frequencies)]
    grid = {"grid": [side] * len(view.frequencies)} if side else {}
    return newtori.solve(view.system(function), **view.guess(side=side), **grid)


def true_error(graph, manifold, s, sigma):
    """The largest at the points (n,) × (k,), from the coefficients alone."""
    view, terms, grid = graph.view, manifold.coefficients, manifold.torus.grid
    k = np.reshape(
        np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij"), (len(grid), -1 if grid else 1)
    )
    modes = np.fft.fftn(terms, axes=range(2, terms.ndim), norm="forward").reshape(*terms.shape[:2], -1)
    waves, theta = np.exp(1j * k.T @ s), s.repeat(len(sigma), axis=1)

    def series(factor):
        return (modes @ (np.reshape(factor, (-1, 1)) * waves)).real

    def flat(values):
        return values.reshape(view.d, -1)

    y = view.plain(flat(polyval(sigma, series(1))), theta)
    value = graph.function(y, theta, 0)
    if graph.is_flow:
        left = polyval(sigma, series(1j * graph.frequencies @ k / view.time))
        left += manifold.rate * sigma * polyval(sigma, polyder(series(1)))
        return abs(flat(left) - view.seen(y, theta, value) / view.time).max()
    left = polyval(manifold.multiplier * sigma, series(np.exp(1j * graph.frequencies @ k)))
    return abs(flat(left) - view.seen(value, theta + graph.frequencies[:, None])).max()


def check_series(random, graph, manifold):
    view, m = graph.view, len(graph.frequencies)
    exponent = manifold.rate * view.time if graph.is_flow else np.log(abs(manifold.multiplier))
    require(abs(exponent - graph.rate) < 1e-6 * max(abs(graph.rate), 0.1), f"the exponent is {exponent}")
    require(graph.is_flow or manifold.multiplier * graph.sign > 0, "the multiplier has the wrong sign")
    edge = manifold.radius / (1 if graph.is_flow else max(abs(manifold.multiplier), 1))
    spots = np.tile(graph.phase - np.append(0, graph.frequencies[:1]), (m, 1))
    fine = np.linspace(-1, 1, 1 + 2 * (40_000 // view.d))
    error = max(
        true_error(graph, manifold, spots, edge * np.append(fine, fine**5)),
        true_error(graph, manifold, random.uniform(0, 2 * np.pi, (m, 200)), edge * np.linspace(-1, 1, 9)),
    )
    require(error <= manifold.error, f"the error is {error:.2e}")
    s = random.uniform(0, 2 * np.pi, (m, 100))
    y = view.plain(manifold(s, manifold.radius * np.linspace(-1, 1, 100)), s)
    y[1] -= graph.height(y[0], s)[0]
    gap = abs(1 - np.exp(graph.others)).min() if graph.rate > 0 else min(abs(graph.rate), 1) * 0.3
    allowed = 100 * manifold.error * view.time / view.unit.min() / gap / (1 if graph.is_flow else np.exp(-1))
    require(abs(y[1:]).max() <= allowed, f"it lies {abs(y[1:]).max():.1e} off the manifold")


def check_growth(random, graph, manifold):
    """Sides, orbits and, for a flow, the first crossing of a section that one orbit only just reaches or misses."""
    view, m = graph.view, len(graph.frequencies)
    span = 6 * view.time if graph.is_flow else int(np.clip(5 / abs(graph.rate), 1, 20))
    orbits = manifold.grow(span, orbits=4, samples=12)
    points, times = (
        orbits.points.reshape(view.d, -1, orbits.times.shape[-1]),
        orbits.times.reshape(orbits.sigma.size, -1),
    )
    starts = orbits.s.reshape(len(orbits.s), orbits.sigma.size)[:m].T
    positive = np.sign(view.plain(manifold(np.zeros((m, 1)), manifold.radius), np.zeros((m, 1)))[0, 0])
    for x, t, s, sigma in zip(points.swapaxes(0, 1), times, starts, orbits.sigma.ravel(), strict=True):
        u = view.plain(x, s[:, None] + np.outer(graph.frequencies, t / view.time))[0]
        truth = graph.orbit(x[:, 0], s, t)
        is_defined = np.isfinite(truth).all(axis=0).cumprod() > 0
        is_seen = is_defined & np.isfinite(u)
        sides = np.sign(u * positive * sigma * graph.sign ** np.rint(t))
        require((sides[is_seen] > 0).all(), "an orbit is on the wrong side")
        require(graph.feature == "wall" or is_seen.all(), "an orbit is lost")
        # A start that is deep inside the series is known to fewer digits, so only its path is compared.
        y = view.plain(x, theta := s[:, None] + np.outer(graph.frequencies, t / view.time))
        y[1] -= graph.height(y[0], theta)[0]
        miss = (abs(x - truth) / view.unit)[:, is_seen].max() if graph.is_flow else abs(y[1:, is_seen]).max()
        require(miss < 1e-5 + 2 * graph.amplitude * (graph.feature in ("bump", "spot")), f"an orbit is {miss:.1e} off")
    if not graph.is_flow or graph.feature in ("bump", "spot", "wall"):
        return
    row, fine = int(random.integers(min(view.d, 3))), np.sign(graph.rate) * np.linspace(0, span, 20_001)
    paths = [graph.orbit(x, s, fine)[row] for x, s in zip(points[..., 0].T, starts, strict=True)]
    extremes = paths[0][1:-1][np.diff(np.sign(np.diff(paths[0]))) != 0]
    value = random.choice([*extremes[:3], paths[0][5000]]) + view.unit[row, 0] * 1e-4 * random.choice([-1, 1])
    sign = random.choice([-1, 1])
    section = {"coordinate": row, "value": value, "direction": "up" if sign > 0 else "down"}
    orbits = manifold.grow(span, section=section, orbits=4, samples=2)
    for path, has_arrived, end in zip(paths, orbits.arrived.ravel(), orbits.times[..., -1].ravel(), strict=True):
        heights = sign * np.sign(graph.rate) * (path - value)
        crossings = fine[1:][(heights[:-1] < 0) & (heights[1:] >= 0)]
        require(has_arrived == bool(len(crossings)), f"arrived is {has_arrived}, with {len(crossings)} crossings")
        require(not has_arrived or abs(end - crossings[0]) < 2e-3 * span, "that is not the first crossing")
    misses = abs(orbits.points[row, ..., -1][orbits.arrived] - value) / view.unit[row]
    require(misses.max(initial=0) < 1e-8, "an orbit ends off the section")


def series_and_growth(random, seed):
    is_large = seed % 50 == 48
    d = int(random.choice([40, 100, 300, 2000])) if is_large else int(random.choice([2, 2, 3, 4, 6, 10]))
    angles = int(random.choice([0, 1] if d > 4 else [0, 1, 1, 2]))
    graph = Graph(random, d, is_flow=random.random() < 0.5, angles=angles, feature=FEATURES[seed // 4 % 5])
    yield str(graph)
    torus = solved(graph.view, graph.function)
    yield None
    if not (manifold := torus.manifolds().get(graph.name)):
        raise newtori.NoTorus("no-manifold", f"it has no {graph.name} one")
    yield f"{manifold} {manifold.note}"
    check_series(random, graph, manifold)
    if d <= 40 or not graph.is_flow:
        check_growth(random, graph, manifold)


def connections(random, seed):
    """Duffing's saddle, or a kicked map like it, with damping and forcing on either side of Melnikov's threshold.

    A map's splitting is far less than its damping, where it has any.
    """
    is_flow, angles, exists = random.random() < 0.6, int(random.integers(2)), random.random() < 0.5
    frequency = random.uniform(0.3, 1.5) if is_flow else 2 * np.pi * random.uniform(0.1, 0.4)
    damping = 10 ** random.uniform(-6, -1.5) if is_flow else 10 ** random.uniform(-1, -0.6)
    force = 0.0
    if is_flow and angles:
        threshold = 4 / 3 * damping * np.cosh(np.pi * frequency / 2) / (2**0.5 * np.pi * frequency)
        force = threshold * (random.uniform(1.5, 3) if exists else random.uniform(0, 0.7))
    elif exists:
        damping = 0.0
    view = Disguise(random, 2, [frequency][:angles], is_flow, swing=0.3)

    def function(y, theta, mu):
        if is_flow:
            return np.array([y[1], y[0] - y[0] ** 3 - damping * y[1] + force * np.cos(theta).sum(axis=0)])
        p = (1 - damping) * y[1] + 0.6 * (y[0] - y[0] ** 3)
        return np.array([y[0] + p, p])

    kind, count = "flow" if is_flow else "map", "some" if exists else "no"
    yield f"{kind} with {count} connections, damping {damping:.1e}, force {force:.1e}, {angles} angles"
    torus = solved(view, function)
    yield None
    found = torus.manifolds()
    if len(found) < 2:
        raise newtori.NoTorus("no-manifold", "it has only one")
    span = 7 * view.time if is_flow else 9
    orbits = newtori.connections(found["unstable"], found["stable"], span, orbits=6 if is_flow else 32)
    yield f"{len(orbits)} found"
    require(exists or not orbits, "there are none")
    require(angles or not is_flow or len(orbits) <= 2, "there are only two")
    for orbit in orbits[:4]:
        check_connection(view, function, orbit)
    if exists and not orbits:
        raise newtori.NoTorus("no-connection", "it found none")


def check_connection(view, function, orbit):
    """It must leave the saddle, come back, and be an orbit of the plain system, across the meeting too."""
    from scipy.integrate import solve_ivp

    times = (orbit.times - orbit.times[0]) / view.time
    theta = orbit.departure[0][: len(view.frequencies), None] + np.outer(view.frequencies, times)
    y = view.plain(orbit.points, theta)
    require(abs(y[0]).max() > 1 and abs(y[0, [0, -1]]).max() < 0.7, "it does not go round and come back")
    if view.is_flow:
        some = abs(orbit.times) < view.time

        def field(t, y):
            return function(y, theta[:, 0] + view.frequencies * t, 0)

        t, y = times[some], y[:, some]
        miss = abs(solve_ivp(field, t[[0, -1]], y[:, 0], "DOP853", t, rtol=1e-12, atol=1e-13).y - y).max()
    else:
        miss = abs(function(y[:, :-1], theta, 0) - y[:, 1:]).max()
    require(miss < 1e-7, f"it misses being an orbit by {miss:.1e}")


def judged(seed):
    """One of "right", "false", "undetermined" or "unsolved", and a description. A traceback or a warning is false."""
    random, words, is_solved = np.random.default_rng(seed), [], False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", category=RuntimeWarning, module="newtori")
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="__main__|sweeps|.*manifolds$")
            for said in (connections if seed % 4 == 3 else series_and_growth)(random, seed):
                is_solved |= said is None
                words += [said] if said else []
    except (newtori.NoTorus, newtori.InputError) as failure:
        return "undetermined" if is_solved else "unsolved", f"{'; '.join(words)}: {failure}"
    except (Untrue, ArithmeticError, ValueError, RuntimeWarning) as failure:
        return "false", f"{'; '.join(words)}: {failure!r}"
    return "right", "; ".join(words)


if __name__ == "__main__":
    logging.disable()
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        started = time.perf_counter()
        verdict, words = judged(seed)
        counts[verdict] += 1
        if verdict != "right" or time.perf_counter() > started + 10 or "-v" in sys.argv:
            print(f"{seed} ({time.perf_counter() - started:.1f} s): {verdict}: {words}", flush=True)
    print(dict(counts))
