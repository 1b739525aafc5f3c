"""The weights of fourth-order exponential time differencing, for a diagonal linear part. Compiled.

Cox and Matthews, "Exponential time differencing for stiff systems", J. Comput. Phys. 176 (2002).
"""

import math

import numba
import numpy as np

kernel = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")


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
