"""Kuramoto–Sivashinsky on the whole ring of length 22: an orbit that drifts, as a torus with one angle and one drift.

u(x + ℓ, T) = u(x, 0), with T = 16.3148056 and ℓ = 2.8633767. Its exponents are 0.327912, −0.132143 and −0.285970 twice
in the data set of dingxiong/research, which has 15 modes.

In L its family goes round a fold, and shrinks onto a travelling wave. That wave is followed to its Hopf point, and the
branch that is born there is the same family again.
"""

import numpy as np
from kuramoto_ring import START

import newtori


def orbit(modes=24):
    system = newtori.systems.KuramotoSivashinsky(22, modes, ring=True)
    start = -(START[0] + 1j * START[1]) / 2  # that example has −u u_x, and the built-in (u²)_x
    return newtori.solve(system, dimension=1, periodic=start, period=16.3)


def family(first):
    """Its events, and its last torus."""
    events = []
    try:
        for torus in newtori.continuation(first, "L", to=21, max_step=0.3, stability=True):
            events += torus.events
    except newtori.NoTorus as ending:
        print(ending.detail)
    return events, torus


def hopf_point(last):
    """Of the travelling wave on which the family ends."""
    system = last.system.with_parameters({"L": 24.1})
    wave = newtori.solve(system, dimension=0, periodic=last.points.mean(axis=1))
    waves = newtori.continuation(wave, "L", to=23.9, stability=True)
    return next(event for wave in waves for event in wave.events)


def describe(torus):
    period = 2 * np.pi / torus.frequencies[0]
    return f"L = {torus.parameters['L']:.6g}: T = {period:.7f}, ℓ = {torus.drifts[0] * period:.7f}"


if __name__ == "__main__":
    first = orbit()
    print(describe(first), f"in {first.seconds:.1f} s; exponents", first.stability(4).exponents)
    events, last = family(first)
    hopf = hopf_point(last)
    for event in (*events, hopf):
        print(f"{event.kind} at L = {event.value:.8f}")
    *_, torus = newtori.branch(hopf, to=23.9939, stability=False)
    print("on the branch,", describe(torus))
