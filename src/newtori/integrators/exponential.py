"""The weights of exponential time differencing, for a diagonal linear part: four stages, or many steps.

Cox and Matthews, "Exponential time differencing for stiff systems", J. Comput. Phys. 176 (2002).
"""

import math
from functools import cache

import numpy as np

from newtori.integrators.caching import kernel


@kernel
def weights(rates: np.ndarray, h: float) -> np.ndarray:
    """With z = h · rate: exp(z) − 1, exp(z/2), the weight of a half step, and the three of a whole one."""
    result = np.empty((6, len(rates)))
    for k in range(len(rates)):
        z = h * rates[k]
        if abs(z) < 1:  # the closed forms cancel here
            third = 1.0
            for n in range(22, 3, -1):
                third = 1 + third * z / n
            third /= 6
            second = 0.5 + z * third
            first = 1 + z * second
        else:
            first = math.expm1(z) / z
            second = (first - 1) / z
            third = (second - 0.5) / z
        half = math.exp(z / 2)
        result[0, k], result[1, k], result[2, k] = math.expm1(z), half, h * first / (1 + half)
        result[3, k] = h * (first - 3 * second + 4 * third)
        result[4, k] = 2 * h * (second - 2 * third)
        result[5, k] = h * (4 * third - second)
    return result


@cache
def adams(order: int) -> np.ndarray:
    """For `adams_weights`: m! times the coefficient of τ^m in each polynomial that the steps integrate.

    Row j is Lagrange's for the value j steps ago. The last row is that of the corrector's one more, at τ = 1.
    """
    nodes, result = -np.arange(order), np.zeros((order + 1, order + 1))
    for j, (own, others) in enumerate([*((node, nodes[nodes != node]) for node in nodes), (1, nodes)]):
        result[j, : len(others) + 1] = np.polynomial.polynomial.polyfromroots(others) / np.prod(own - others)
    return result * [math.factorial(m) for m in range(order + 1)]


@kernel
def adams_weights(rates: np.ndarray, h: float, table: np.ndarray) -> np.ndarray:
    """The weight of each row of the table, and then exp(h · rate) − 1."""
    count = len(table)
    result, phi, reciprocals = np.zeros((count + 1, len(rates))), np.empty(count), np.ones(count + 1)
    for m in range(1, count + 1):
        reciprocals[m] = reciprocals[m - 1] / m
    for k in range(len(rates)):
        z = h * rates[k]
        if abs(z) < 5:  # each recurrence is stable on its own side
            last = 1.0
            for n in range(count + 36, count, -1):
                last = 1 + last * z / n
            phi[-1] = last * reciprocals[count]
            for m in range(count - 2, -1, -1):
                phi[m] = z * phi[m + 1] + reciprocals[m + 1]
        else:
            phi[0] = math.expm1(z) / z
            for m in range(1, count):
                phi[m] = (phi[m - 1] - reciprocals[m]) / z
        for j in range(count):
            for m in range(count):
                result[j, k] += h * table[j, m] * phi[m]
        result[count, k] = math.expm1(z)
    return result
