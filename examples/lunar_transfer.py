"""A heteroclinic connection between Earth–Moon tori round L1 and L2, at one Jacobi constant.

Each torus is a quasi-halo, grown out of a halo orbit. Their manifolds are compared where they pass the Moon, and the
orbits on which they meet are polished. The quickest is drawn.

    ./run python examples/lunar_transfer.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt

import newtori

MU, JACOBI = 0.012154535289174722, 3.13
SYSTEM = newtori.systems.RestrictedThreeBody(MU)
MOON = {"coordinate": 0, "value": 1 - MU, "direction": "up"}
HALOS = {"L1": [0.825406, 0, 0.076266, 0, 0.189479, 0], "L2": [1.101805, 0, 0.048287, 0, 0.22868, 0]}


def quasi_halo(point, amplitude):
    return newtori.solve(SYSTEM, periodic=point, energy=JACOBI, amplitude=amplitude)


def transfers():
    tori = quasi_halo(HALOS["L1"], 0.06), quasi_halo(HALOS["L2"], 0.06)
    leaving, arriving = tori[0].manifolds()["unstable"], tori[1].manifolds()["stable"]
    return tori, newtori.connections(leaving, arriving, time=7, section=MOON)


def drawn(tori, orbit):
    _, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    for torus, name in zip(tori, ("unstable", "stable"), strict=True):
        newtori.plot(torus, ax=ax, coordinates=("x", "y"), manifold=name, time=3.2, section=MOON)
    ax.plot(*orbit.points[:2], color="#e08a00", linewidth=2, label="connection")
    ax.plot(1 - MU, 0, "o", color="0.3")
    ax.set(xlim=(0.78, 1.22), ylim=(-0.15, 0.15), aspect=1, title=f"From L1 to L2 at the Jacobi constant {JACOBI}")
    for line in ax.legend(frameon=False, loc="upper center", ncols=3).get_lines():
        line.set(linewidth=2, alpha=1)
    return ax


if __name__ == "__main__":
    tori, orbits = transfers()
    for orbit in orbits:
        print(f"time {orbit.times[-1] - orbit.times[0]:.6f}, error {orbit.error:.1e}")
    drawn(tori, orbits[0]).figure.savefig((*sys.argv[1:], "lunar_transfer.png")[0], dpi=150)
