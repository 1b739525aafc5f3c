"""Orthogonal cyclic reduction of a bordered block-bidiagonal system.

The rows are A_j ξ_j + D_j ξ_{j+1} + B_j μ = r_j for j < n, and the border is Σ_j C_j ξ_j + E μ = g for j ≤ n.
Each level removes every other interior ξ by a QR factorization, all of them at once. Nothing is ever
multiplied along the chain, so any mix of growing and decaying directions is safe. See Wright, "Stable
parallel algorithms for two-point boundary value problems", SIAM J. Sci. Stat. Comput. 13 (1992).
"""

import numpy as np

from newtori.arrays import each_times

_BATCH = 2**19  # numbers in the matrices that are factored together


def _survivors(nodes: np.ndarray) -> np.ndarray:
    """The even nodes, and the last."""
    return nodes[::2] if len(nodes) % 2 else np.concatenate([nodes[::2], nodes[-1:]])


class Chain:
    """Reduces `blocks` [A, D, B] (n, d, 2d + b) and `rows` C (n + 1, b, d), which it overwrites, to n = 1.

    The reduced system is left in `blocks`, `rows` and `corner`, the change in E.
    """

    def __init__(self, blocks: np.ndarray, rows: np.ndarray) -> None:
        d = blocks.shape[1]
        self.corner = np.zeros((rows.shape[1],) * 2)
        self._levels = []
        while len(blocks) > 1:
            pairs = len(blocks) // 2
            rotations, back = np.empty((pairs, 2 * d, 2 * d)), np.empty((pairs, *blocks.shape[1:]))
            reduced = blocks[::2].copy()
            batch = _BATCH // (4 * d * d) + 1
            for start in range(0, pairs, batch):
                at = slice(start, min(start + batch, pairs))
                rotations[at], back[at], reduced[at] = _eliminate(blocks[::2][at], blocks[1::2][at])
            removed = rows[1 : 2 * pairs : 2].copy()
            change = removed @ back
            rows = _survivors(rows)
            rows[:pairs] -= change[..., :d]
            rows[1 : pairs + 1] -= change[..., d : 2 * d]
            self.corner -= change[..., 2 * d :].sum(axis=0)
            self._levels.append((rotations, back, removed))
            blocks = reduced
        self.blocks, self.rows = blocks, rows.copy()

    def reduce(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """From r (n, d): the reduced r, the change in g, and what `expand` needs."""
        d, change, partial = right.shape[1], np.zeros(len(self.corner)), []
        for rotations, _, removed in self._levels:
            pairs = len(rotations)
            rotated = each_times(rotations, right[: 2 * pairs].reshape(pairs, 2 * d))
            partial.append(rotated[:, :d])
            change -= np.einsum("nij,nj->i", removed, partial[-1])
            right = np.concatenate([rotated[:, d:], right[2 * pairs :]])
        return right, change, partial

    def expand(self, nodes: np.ndarray, extras: np.ndarray, partial: list[np.ndarray]) -> np.ndarray:
        """All ξ (n + 1, d), from the two at the ends and μ."""
        for (_, back, _), known in zip(self._levels[::-1], partial[::-1], strict=True):
            pairs = len(back)
            around = np.hstack([nodes[:pairs], nodes[1 : pairs + 1], np.broadcast_to(extras, (pairs, len(extras)))])
            finer = np.empty((len(nodes) + pairs, nodes.shape[1]))
            finer[: 2 * pairs : 2], finer[2 * pairs :] = nodes[:pairs], nodes[pairs:]
            finer[1 : 2 * pairs : 2] = known - each_times(back, around)
            nodes = finer
        return nodes


def _eliminate(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For pairs of rows: the map of their right-hand sides, the row that gives their shared ξ, the new row."""
    d = first.shape[1]
    q, r = np.linalg.qr(np.concatenate([first[..., d : 2 * d], second[..., :d]], axis=1), "complete")
    rotation = np.ascontiguousarray(q.swapaxes(1, 2))
    rotation[:, :d] = np.linalg.solve(r[:, :d], rotation[:, :d])
    others = np.concatenate([first, second], axis=1)
    others[:, :d, d : 2 * d] = others[:, d:, :d] = 0
    others = rotation @ others
    return rotation, others[:, :d], others[:, d:]
