"""The Kuramoto–Sivashinsky equation in its sine modes: a_k' = (κ² − κ⁴) a_k − κ Σ_j a_j a_{k−j}.

Here κ = k·q with q = 2π/L, and a_{−j} = −a_j.
"""

from functools import cache
from typing import Any

import numpy as np

from newtori.native import LANES, Intrinsic, Kernel

_DENSE_UP_TO = 128  # modes, for which a matrix product is faster than a fast transform


class Terms:
    """The linear rates and the quadratic term N of the first `modes` modes, for a domain of length L."""

    def __init__(self, L: float, modes: int) -> None:
        self._kappa = 2 * np.pi / L * np.arange(1, modes + 1)
        self.rates = self._kappa**2 - self._kappa**4
        self.kernels = _nonlinear, _variational, self._kappa

    def nonlinear(self, x: np.ndarray) -> np.ndarray:
        """N at the points x (modes, n)."""
        return self._derivative(self._values(x) ** 2)

    def tangent(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """N'(x) v, for vectors v (..., modes, n) at the points x (modes, n)."""
        return self._derivative(2 * self._values(x) * self._values(v))

    def _values(self, a: np.ndarray) -> np.ndarray:
        return _matrices(len(self.rates))[0] @ a if len(self.rates) <= _DENSE_UP_TO else _from_sines(a)

    def _derivative(self, u: np.ndarray) -> np.ndarray:
        modes = len(self.rates)
        return self._kappa[:, None] * (_matrices(modes)[1] @ u if modes <= _DENSE_UP_TO else _to_cosines(u, modes))


def _from_sines(a: np.ndarray) -> np.ndarray:
    """2 Σ a_k sin kx, along the last axis but one, on enough points of (0, π) that a product has no aliases."""
    from scipy import fft

    return fft.dst(a, 3, fft.next_fast_len(3 * a.shape[-2] // 2 + 1, real=True), axis=-2)


def _to_cosines(u: np.ndarray, modes: int) -> np.ndarray:
    """The means of u cos kx over those points, for k = 1 … modes."""
    from scipy import fft

    return fft.dct(u, 2, axis=-2, norm="forward")[..., 1 : modes + 1, :]


@cache
def _matrices(modes: int) -> tuple[np.ndarray, np.ndarray]:
    sines = _from_sines(np.eye(modes))
    return sines, _to_cosines(np.eye(len(sines)), modes)


@Kernel
def _nonlinear(a: np.ndarray, kappa: np.ndarray, out: np.ndarray) -> None:
    """N of a flattened (modes, LANES)."""
    modes = len(kappa)
    for k in range(1, modes + 1):
        _sum_products(out, k - 1, a, k, modes - k, (k - 1) // 2)
    for k in range(1, modes + 1):
        at, middle, factor = np.uint64((k - 1) * LANES), np.uint64(max(k // 2 - 1, 0) * LANES), kappa[k - 1]
        for lane in range(np.uint64(LANES)):
            out[at + lane] = factor * (2 * out[at + lane] - (1 - k % 2) * a[middle + lane] ** 2)


@Kernel
def _variational(block: np.ndarray, kappa: np.ndarray, out: np.ndarray) -> None:
    """N(x) and each N'(x) v, of a flattened (1 + modes, modes) whose rows are x and the vectors v."""
    modes = len(kappa)
    odd = np.zeros(3 * modes + 1)  # a_j at index modes + j
    for j in range(modes):
        odd[modes + j + 1], odd[modes - j - 1] = block[j], -block[j]
    transposed = np.empty((modes, modes))
    for j in range(modes):
        row, ahead, behind = transposed[j], odd[modes + j + 2 :], odd[modes - j :]
        for k in range(modes):
            row[k] = 2 * kappa[k] * (ahead[k] - behind[k])
    np.dot(block.reshape(modes + 1, modes), transposed, out.reshape(modes + 1, modes))
    for k in range(modes):
        out[k] /= 2  # N is quadratic, so N'(x) x = 2 N(x)


@Intrinsic
def _sum_products(typing: Any, out: Any, k: Any, a: Any, lag: Any, ahead: Any, behind: Any) -> tuple:
    """out[k] = Σ_{j < ahead} a[j] a[j + lag] − Σ_{j < behind} a[j] a[lag − 2 − j], where each entry has LANES numbers.

    numba would vectorise this along the sum, which is too short to pay.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pack = ir.VectorType(ir.DoubleType(), LANES)
        target, source = (
            builder.bitcast(context.make_array(signature.args[i])(context, builder, values[i]).data, pack.as_pointer())
            for i in (0, 2)
        )
        lag, flags = values[3], ("contract",)
        mirror = builder.sub(lag, lag.type(2))
        sums = []
        for count, origin, move in ((values[4], lag, builder.add), (values[5], mirror, builder.sub)):
            total = cgutils.alloca_once_value(builder, ir.Constant(pack, [0.0] * LANES))
            with cgutils.for_range(builder, count) as loop:
                u, v = (builder.load(builder.gep(source, [j]), align=8) for j in (loop.index, move(origin, loop.index)))
                builder.store(builder.fadd(builder.load(total), builder.fmul(u, v, flags=flags), flags=flags), total)
            sums.append(builder.load(total))
        builder.store(builder.fsub(*sums), builder.gep(target, [values[1]]), align=8)

    return types.void(out, types.intp, a, types.intp, types.intp, types.intp), emit
