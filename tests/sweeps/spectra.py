"""Tori whose exponents are known by construction: `python tests/sweeps/spectra.py FIRST LAST` judges those seeds.

The plain system is block triangular about y = 0, so its exponents are the means of its diagonal rates.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from sweeps.disguise import Disguise
from tally import tally

import newtori

LARGE = 64  # states, beyond which four digits are promised, and not six


class Plain:
    """Rates a + b cos(k·θ + φ). Some neighbours make pairs that turn, and some feed the state before them."""

    def __init__(self, random, d, angles, is_flow, is_stiff, varies):
        self.is_flow, few = is_flow, min(d, random.integers(2, 7))
        leading = random.uniform(-1.5, random.choice([-0.02, 0.8]), few)
        leading += 0.03 * np.sign(leading)
        top = 10 ** random.uniform(2, 5) if is_stiff else random.uniform(1, 3)
        bulk = np.sort(random.uniform(0, 1, d - few)) ** (2 if is_stiff else 1)
        self.rates = np.append(leading, min(leading.min(), 0) - random.uniform(0.05, 1) - top * bulk)
        if is_stiff and d == few:
            self.rates[-1] = -top
        self.pairs = 2 * np.flatnonzero(random.random(d // 2) < 0.3 * (self.rates[1 : 2 * (d // 2) : 2] > -9))
        self.rates[self.pairs + 1] = self.rates[self.pairs]
        self.turning = 10 ** random.uniform(-0.5, 1.5 if is_flow else 0.4, (len(self.pairs), 1))
        if d > few + 2 and is_flow and random.random() < 0.25:  # a fast mode, which an implicit step would damp
            self.pairs, self.turning = self.pairs[self.pairs != 2], self.turning[self.pairs != 2]
            self.rates[2] = 10 ** random.uniform(1, 2)
        if d < LARGE and len(self.pairs) and random.random() < 0.25:
            self.rates[self.pairs[0] + np.arange(2)] = 0
        self.swing, self.phase = varies * random.uniform(0, 1, (d, 1)), random.uniform(0, 7, (d, 1))
        self.k = np.eye(angles + 1)[random.integers(max(angles, 1), size=d), :angles]
        self.k *= random.choice([1, 1, 1, 2, 7 if angles == 1 else 2])
        for part in (self.swing, self.phase, self.k):
            part[self.pairs + 1] = part[self.pairs]
        self.swing *= angles > 0
        self.feed = random.uniform(-0.3, 0.3, (d - 1, 1)) * (random.random(d - 1) < 0.3)[:, None]
        self.feed[self.pairs] = 0

    def __call__(self, y, theta, mu):
        rates, i, j = self.rates[:, None] + self.swing * np.cos(self.k @ theta + self.phase), self.pairs, self.pairs + 1
        if self.is_flow:
            result = rates * y
            result[i], result[j] = result[i] - self.turning * y[j], result[j] + self.turning * y[i]
        else:
            result, c, s = np.exp(rates) * y, np.cos(self.turning), np.sin(self.turning)
            result[i], result[j] = c * result[i] - s * result[j], s * result[i] + c * result[j]
        result[:-1] += self.feed * y[1:]
        return result + 0.1 * y * y


def drawn(seed):
    """A system, the arguments that solve it, its exponents in its own units, and a description."""
    random = np.random.default_rng(seed)
    size = random.choice(3, p=[0.8, 0.15, 0.05])
    d = round(np.exp(random.uniform(*np.log([(2, 10), (10, 200), (200, 2000)][size]))))
    is_flow, angles = (
        random.random() < 0.65,
        int(random.choice(3, p=[0.15, 0.5, 0.35] if d < 40 else [0.3, 0.65, 0.05])),
    )
    is_stiff, frequencies = is_flow and random.random() < 0.4, random.uniform(0.7, 1.3) * np.array([1, 2**0.5])[:angles]
    slowness = random.choice(["", "slow forcing", "a slow angle"], p=[0.7, 0.15, 0.15]) if angles else ""
    frequencies[: angles if slowness == "slow forcing" else 1] *= 10 ** random.uniform(-5, -1) if slowness else 1
    plain = Plain(random, d, angles, is_flow, is_stiff, 0.0)
    # Along a slow angle, rates that cross have no exponents that rounding would leave alone.
    gap = np.diff(np.unique(plain.rates)).min(initial=1)
    varies = min(0.4 * gap, 0.6) if slowness else random.choice([0.0, 0.2, 0.6])
    plain.swing += varies * (angles > 0) * np.cos(plain.phase * 5) ** 2 * (plain.rates != 0)[:, None]
    swing = 0.4 if d <= 16 else 0.1 if not is_stiff else 0.003
    disguise = Disguise(random, d, frequencies, is_flow, swing, bend=0.2 * (d <= 16 or not is_stiff))
    keys, truth = disguise.guess(), np.sort(plain.rates)[::-1] / disguise.time
    form = "map" if not is_flow else "flow"
    if is_flow and angles and d <= 6 and not (is_stiff or slowness) and plain.rates.max() < 1 and random.random() < 0.3:
        points = keys["points"][:, 0]
        keys, form = ({"points": points} if angles > 1 else {"dimension": 0, "periodic": points}), "flow's map"
        truth = truth * 2 * np.pi * disguise.time / frequencies[0]
    words = [form, f"{d} states", f"{angles} angles", "stiff" * is_stiff, slowness]
    return disguise.system(plain), keys, truth, ", ".join(filter(None, words))


def type_of(exponents):
    signs = set(np.sign(exponents))
    if 0 in signs:
        return "elliptic" if len(signs) == 1 else "partially hyperbolic"
    return "hyperbolic" if len(signs) == 2 else "repelling" if 1 in signs else "attracting"


def judged(seed):
    """ "right", "imprecise", "undetermined", "false" or "unsolved", and what was seen."""
    system, keys, truth, description = drawn(seed)
    try:
        torus = newtori.solve(system, **keys, max_seconds=20)
    except newtori.NoTorus as failure:
        return "unsolved", f"{description}: {failure}"
    found = torus.stability(3)
    count = len(found.exponents)
    misses, errors = abs(found.exponents - truth[:count]), found.exponent_errors
    scale = np.maximum(
        abs(truth[:count]), abs(truth[truth != 0][:1]).max(initial=0) or torus.frequencies.max(initial=1)
    )
    description += f": {found.type}, misses {misses / scale}, errors {errors / scale}. {found.advice}"
    is_open = found.type == "undetermined" or (found.type == "unstable" and truth[0] > 0)
    if not (misses <= errors + 1e-15 * scale).all() or not (is_open or found.type == type_of(truth)):
        return "false", f"{description} The truth is {type_of(truth)}"
    if is_open:
        return "undetermined", description
    is_precise = count == min(3, len(truth)) and (errors <= scale * (1e-6 if len(truth) <= LARGE else 1e-4)).all()
    return "right" if is_precise else "imprecise", description


if __name__ == "__main__":
    np.set_printoptions(precision=1, linewidth=200)
    tally(judged, slow=3)
