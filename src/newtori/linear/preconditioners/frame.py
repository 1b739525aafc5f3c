"""The frame LU, for Lagrangian tori of symplectic maps.

In the frame P = [v, w (wᵀw)⁻¹], with v = ∂x/∂s and w = Ωv, the Jacobian is nearly [[I, T], [0, I]]. The operator
is then block triangular, and each diagonal block is a division by exp(ik·ω) − 1. See Haro, Canadell, Figueras, Luque
and Mondelo, "The parameterization method for invariant manifolds" (2016), chapter 4.

The two divisions magnify whatever is wrong with the frame by the square of a small divisor. Two things are: it
is off by ∂F/∂s, and near the cut a mode times P spills over it. So a mode is damped once its squared divisor is
smaller than these errors. GMRES makes up for the damping where the residual calls for it.
"""

import numpy as np

from newtori.arrays import inverses
from newtori.equations import Linearization, Operator, State
from newtori.equations.footprint import LARGE
from newtori.grid import Transform, series
from newtori.linear.preconditioners.base import Eliminating, Unsuitable

_BLOCK = 2**12
_MOST_DAMPING = 1e-3


def applies(operator: Operator) -> bool:
    torus = operator.state
    return torus is not None and operator.roughness is not None and torus.equation.has_frame(torus.internal_angles)


class Frame(Eliminating):
    cost = 2.0
    reach = 3e-2

    def factor(self, operator: Operator) -> None:
        torus = operator.state
        if torus is None or not applies(operator):
            raise Unsuitable("it needs a symplectic map with d = 2m")
        self._transform = transform = operator.transform
        layout, n = operator.layout, torus.internal_angles
        # On a large grid they are stored in single precision, and damped for that error too.
        kind = np.float32 if 2 * n * layout.size >= LARGE else np.float64
        self._frame, self._inverse = np.empty((2, 2 * n, 2 * n, layout.points), kind)
        metric, self._torsion = np.empty((n, n, layout.points)), np.empty((n, n, layout.points))
        self._fill_tangents(torus, transform, operator.symbol)
        form = torus.equation.scaled_form[0]
        gram = np.zeros((n, n))
        with np.errstate(all="ignore"):
            for start in range(0, layout.points, _BLOCK):
                gram += self._complete(slice(start, start + _BLOCK), form, operator.jacobian, metric)
        twist = layout.average(self._torsion)
        if not np.isfinite(twist).all() or np.linalg.svd(twist, compute_uv=False)[-1] < 1e-12:
            raise Unsuitable("the twist vanishes")
        # A forward transform leaves its result times the number of points, and so do these.
        self._per_metric, self._per_twist = (np.linalg.inv(x * layout.size) for x in (layout.average(metric), twist))
        self._per_gram = np.linalg.inv(layout.team.sum(gram) / layout.size)
        self._metric_modes = _columns(transform, metric)
        del metric
        self._torsion_modes = _columns(transform, self._torsion)
        divisors = operator.symbol - 1
        divisors[abs(divisors) < 1e-13] = np.inf
        self._quotients = transform.scale / divisors
        damping = min(0.3 * (operator.roughness or 0), _MOST_DAMPING) + _spill(torus) ** 0.75 + np.finfo(kind).eps / 100
        self._damped = self._quotients / (1 + damping / (divisors.real**2 + divisors.imag**2))
        self._halves = np.empty((2 * n, layout.points))
        self._tangent, self._normal = self._halves[:n], self._halves[n:]
        self._eliminate(operator, n)

    def _fill_tangents(self, torus: State, transform: Transform, phases: np.ndarray) -> None:
        """v into the left half of the frame, and v(s + ω)ᵀ into the lower half of its inverse."""
        n = torus.internal_angles
        for axis in range(n):
            tangent = torus.tangent(axis)
            transform.spectrum[: 2 * n] = tangent
            self._frame[:, axis] = transform.inverse(2 * n)
            np.multiply(tangent, phases, out=transform.spectrum[: 2 * n])
            self._inverse[n + axis] = transform.inverse(2 * n)

    def _complete(self, at: slice, form: np.ndarray, jacobian: Linearization, metric_ahead: np.ndarray) -> np.ndarray:
        """On a Lagrangian torus v ⊥ w, so P⁻¹ has the rows wᵀ, normal, and (vᵀv)⁻¹vᵀ, tangent. Returns Σ vᵀv."""
        n = len(self._torsion)
        frame, inverse = (np.array(each[..., at], float) for each in (self._frame, self._inverse))
        w, ahead = np.tensordot(form, frame[:, :n], 1), inverse[n:]
        frame[:, n:] = _times(w, inverses(np.einsum("ian,ibn->abn", w, w)))
        inverse[:n] = form @ ahead
        metric_ahead[..., at] = np.einsum("ain,bin->abn", inverse[:n], inverse[:n])
        is_orthogonal = np.array_equal(form.T @ form, np.eye(2 * n))
        gram = metric_ahead[..., at] if is_orthogonal else np.einsum("ain,bin->abn", ahead, ahead)
        inverse[n:] = _times(inverses(gram), ahead)
        for axis in range(n):
            jacobian.apply(frame[:, n + axis], image := np.empty(w[:, 0].shape), at)
            self._torsion[:, axis, at] = np.einsum("ain,in->an", inverse[n:], image)
        self._frame[..., at], self._inverse[..., at] = frame, inverse
        return gram.sum(axis=-1)

    def _solve(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        transform, layout, n = self._transform, self._transform.layout, len(self._normal)
        transform.spectrum[: 2 * n] = series

        # The normal half. The unfolding terms absorb its mean.
        normal = transform.through_points(2 * n, n, self._split)
        unfolding = self._per_metric @ layout.mean(normal)
        normal -= _combine(unfolding, self._metric_modes, result[:n])
        normal *= self._damped

        # The tangent half. The mean of the normal half makes its right-hand side average zero.
        tangent = transform.through_points(n, n, self._shear)
        self._mean = -self._per_twist @ layout.mean(tangent)
        tangent += _combine(self._mean, self._torsion_modes, result[:n])
        tangent *= self._quotients

        # The phase conditions fix the mean of the tangent half.
        np.multiply(transform.through_points(n, 2 * n, self._join), transform.scale, out=result)
        self._border.meet_rows(result, conditions, self._per_gram)
        return unfolding

    def _split(self, values: np.ndarray, results: np.ndarray, at: slice) -> None:
        n = len(results)
        inverse = self._inverse[..., at].astype(float, copy=False)
        np.einsum("ijn,jn->in", inverse[:n], values, out=results)
        np.einsum("ijn,jn->in", inverse[n:], values, out=self._tangent[:, at])

    def _shear(self, values: np.ndarray, results: np.ndarray, at: slice) -> None:
        self._normal[:, at] = values
        np.einsum("ijn,jn->in", self._torsion[..., at], values, out=results)
        results += self._tangent[:, at]

    def _join(self, values: np.ndarray, results: np.ndarray, at: slice) -> None:
        self._tangent[:, at] = values
        self._normal[:, at] += self._mean[:, None]
        np.einsum("ijn,jn->in", self._frame[..., at].astype(float, copy=False), self._halves[:, at], out=results)


def _columns(transform: Transform, matrices: np.ndarray) -> np.ndarray:
    """The forward transform of each column of a matrix function, column first."""
    result = transform.layout.zeros(*matrices.shape[:2])
    for index, column in enumerate(result):
        transform.values[: len(column)] = matrices[:, index]
        column[...] = transform.forward(len(column))
    return result


def _combine(amounts: np.ndarray, modes: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Σ_b amounts[b] · modes[b], in one pass."""
    np.matmul(amounts, modes.view(float).reshape(len(amounts), -1), out=out.view(float).reshape(-1))
    return out


def _spill(torus: State) -> np.ndarray:
    """For each mode k, the share of the mean square of v that exp(ik·s) v carries beyond the cut."""
    layout, result = torus.layout, np.zeros(torus.layout.spectral_shape)
    squares = sum(k**2 for k in layout.wavenumbers[: torus.internal_angles])
    profiles = series.profiles(layout, series.power(torus.scaled(torus.coefficients)) * squares)
    for k, profile in zip(layout.wavenumbers, profiles, strict=True):
        beyond = np.cumsum(profile[::-1])
        result += beyond[np.clip(abs(k) - 1, 0, len(beyond) - 2)] / (beyond[-1] + (torus.winding**2).sum())
    return result


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ijn,jkn->ikn", a, b)
