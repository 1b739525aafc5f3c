"""A ring of saturating cells, driven by two trains of sharp pulses. Its 2-torus needs about 224² points.

./run -n 2 python examples/driven_ring.py 2000    # 10⁸ unknowns
"""

import sys

import numpy as np

import newtori


def pulses(angle, sharpness):
    return (1 - sharpness) ** 2 / (1 - 2 * sharpness * np.cos(angle) + sharpness**2)


def ring(x, theta, sharpness):
    around = 2 * np.pi * np.arange(len(x))[:, None] / len(x)
    drive = np.cos(around) * pulses(theta[0], sharpness) + np.sin(around) * pulses(theta[1], sharpness)
    neighbours = np.roll(x, 1, axis=0) + np.roll(x, -1, axis=0)
    return 0.2 * x + 0.1 * neighbours / (1 + 0.01 * neighbours * neighbours) + drive / 2


def solved(cells, sharpness=0.8, grid=224):
    frequencies = 2 * np.pi * np.array([newtori.GOLDEN, 2**0.5 - 1])
    system = newtori.systems.ForcedMap(ring, cells, frequencies=frequencies, parameters={"sharpness": sharpness})
    return newtori.solve(system, mean=np.zeros(cells), grid=grid)


if __name__ == "__main__":
    torus = solved(int(sys.argv[1]) if sys.argv[1:] else 20)
    print(torus, f"{torus.seconds:.1f} s, with steps on", [row.points for row in torus.history if row.step])
