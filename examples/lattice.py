"""A 2-torus of a ring of coupled dissipative maps, with two coordinates at each site.

Each site is a delayed logistic map past its Neimark–Sacker point. The growth rate varies round the ring, neighbours are
coupled diffusively, and a weak forcing adds a second angle.

    ./run -n 2 python examples/lattice.py 10000
"""

import sys

import numpy as np

import newtori


def ring(x, theta, coupling=0.2, forcing=0.002):
    before, now = np.split(x, 2)
    rate = 1.85 + 0.21 * np.exp(-(((np.arange(len(now)) - len(now) / 2) / 6) ** 2))[:, None]
    both = np.stack([now, rate * now * (1 - before) + forcing * np.cos(theta[0])])
    return (both + coupling * (np.roll(both, 1, 1) + np.roll(both, -1, 1) - 2 * both)).reshape(x.shape)


def solved(sites):
    system = newtori.systems.ForcedMap(ring, 2 * sites, frequencies=2 * np.pi * newtori.GOLDEN)
    return newtori.solve(system, start=np.full(2 * sites, 0.45))


if __name__ == "__main__":
    torus = solved(int(sys.argv[1]) if sys.argv[1:] else 200)
    print(torus, f"{torus.seconds:.1f} s")
