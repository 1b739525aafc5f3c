"""Multiple shooting: a long bordered recurrence, condensed to a short chain.

The rows are ξ_{j+1} − Φ_j ξ_j + B_j μ = g_j for j < n, with the border Σ_j C_j ξ_j. The steps of a segment are
multiplied together, which takes a tenth of the work and memory of orthogonal reduction. Segments end before any
direction has grown much, so that little accuracy is lost. See Ascher, Mattheij and Russell, "Numerical solution of
boundary value problems for ordinary differential equations" (1995), section 4.3.
"""

import numpy as np

from newtori.arrays import each_times

MOST_GROWTH = 100.0  # of an entry of the product along a segment
_LONGEST = 64  # steps in a segment
_LEAST_WORK = 2**13  # entries in one step of all segments together, below which Python's overhead would dominate


class Shooting:
    """For `transitions` Φ (n, d, d), `columns` B (n, d, b) and `rows` C (n, b, d), in the precision of Φ. Local.

    The steps that do not fill a last segment are segments of their own.
    """

    def __init__(self, transitions: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> None:
        self._transitions = transitions
        self._columns, self._rows = (each.astype(transitions.dtype, copy=False) for each in (columns, rows))
        self.length = int(np.clip(min(transitions.size // _LEAST_WORK, len(transitions)), 1, _LONGEST))
        while (safe := self._multiply()) < self.length:
            self.length = safe
        self.segments = len(transitions) // self.length + len(transitions) % self.length

    def condensed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks and rows of the segments, as `Chain` takes them, and the change in the corner. Only once."""
        (_, d, b), whole = self._columns.shape, len(self._products)
        blocks, rows = np.empty((self.segments, d, 2 * d + b)), np.zeros((self.segments + 1, b, d))
        blocks[:whole, :, :d], blocks[whole:, :, :d] = -self._products[..., :d], -self._rest(self._transitions)
        blocks[:, :, d : 2 * d] = np.eye(d)
        blocks[:whole, :, 2 * d :], blocks[whole:, :, 2 * d :] = -self._products[..., d:], self._rest(self._columns)
        rows[:whole], rows[whole:-1] = self._sums[..., :d], self._rest(self._rows)
        corner = self._sums[..., d:].sum(axis=0, dtype=float)
        del self._products, self._sums
        return blocks, rows, corner

    def reduce(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From g (n, d): the right-hand side of each segment, and the change in that of the border."""
        if self.length == 1:
            return right, np.zeros(self._rows.shape[1])
        steps = self._steps(right)
        states = self._swept(np.zeros(steps[0].shape), steps)
        change = -np.einsum("lsij,lsj->i", self._steps(self._rows), states[:-1]).astype(float)
        return np.concatenate([states[-1], self._rest(right)]), change

    def expand(self, starts: np.ndarray, extras: np.ndarray, right: np.ndarray) -> np.ndarray:
        """All ξ (n, d), from those at which the segments start, μ and g."""
        if self.length == 1:
            return starts
        steps = self._steps(right - self._columns @ extras.astype(self._columns.dtype))
        whole = steps.shape[1]
        states = self._swept(starts[:whole], steps[:-1])
        return np.concatenate([states.swapaxes(0, 1).reshape(-1, starts.shape[1]), starts[whole:]])

    def _multiply(self) -> int:
        """Takes the map from (ξ, μ) at the start of each whole segment to its end. Returns how many steps were safe."""
        transitions, columns, rows = map(self._steps, (self._transitions, self._columns, self._rows))
        d = transitions.shape[-1]
        products = np.concatenate([transitions[0], -columns[0]], axis=-1)
        sums = np.pad(rows[0], ((0, 0), (0, 0), (0, columns.shape[-1])))
        for step in range(1, self.length):
            sums += rows[step] @ products
            products = transitions[step] @ products
            products[..., d:] -= columns[step]
            if not max(products[..., :d].max(), -products[..., :d].min()) <= MOST_GROWTH:
                return step
        self._products, self._sums = products, sums
        return self.length

    def _swept(self, starts: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The states (steps + 1, segments, d) of ξ' = Φξ + g, for g (steps, segments, d)."""
        states = np.empty((len(right) + 1, *starts.shape), self._transitions.dtype)
        states[0] = starts
        for step, (transition, term) in enumerate(zip(self._steps(self._transitions), right, strict=False)):
            np.add(each_times(transition, states[step]), term, out=states[step + 1], casting="same_kind")
        return states

    def _steps(self, array: np.ndarray) -> np.ndarray:
        """A view (length, whole segments, ...) of an array (n, ...)."""
        whole = len(array) // self.length
        return array[: whole * self.length].reshape(whole, self.length, *array.shape[1:]).swapaxes(0, 1)

    def _rest(self, array: np.ndarray) -> np.ndarray:
        return array[len(array) // self.length * self.length :]
