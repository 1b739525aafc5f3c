"""A lightly damped chain of masses with hardening springs, shaken at one end by two frequencies."""

import sys

import numpy as np

import newtori


def chain(t, x, theta, damping=0.02, hardening=0.5, force=0.05):
    q, v = np.split(x, 2)
    stretch = np.diff(q, axis=0, prepend=0, append=0)
    pull = np.diff(stretch + hardening * stretch**3, axis=0) - damping * v
    pull[0] += force * (np.cos(theta[0]) + np.cos(theta[1]))
    return np.vstack([v, pull])


def solved(masses, **parameters):
    system = newtori.systems.ForcedFlow(chain, 2 * masses, frequencies=[1, 0.5**0.5], parameters=parameters)
    return newtori.solve(system, whole=True, mean=np.zeros(2 * masses))


if __name__ == "__main__":
    torus = solved(int(sys.argv[1]) if sys.argv[1:] else 100)
    print(torus, f"{torus.seconds:.1f} s")
    print("leading exponents", torus.stability(2).exponents)
