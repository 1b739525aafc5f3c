"""Joins the ranks' stretches of a cyclic recurrence in pairs, in logarithmic depth. Everything here is collective."""

from typing import NamedTuple

import numpy as np

from newtori.grid import Team
from newtori.linear.preconditioners.chain import Chain


class _Joint(NamedTuple):
    rank: int  # whose stretch follows this rank's
    chain: Chain  # of the two


class Tree:
    """For each rank's stretch as `Chain` leaves it: `blocks` (1, d, 2d + b), or none if the rank has no stretch, `rows`
    (2, b, d), and its share (b, b) of the `corner`. The leader has the first. Raises LinAlgError on all ranks.
    """

    def __init__(self, team: Team, blocks: np.ndarray, rows: np.ndarray, corner: np.ndarray) -> None:
        self._team, self._joints = team, list[_Joint]()
        d = blocks.shape[1]
        followers, self._parent = _neighbours(np.flatnonzero(team.allgather(len(blocks))).tolist(), team.rank)
        is_singular = False
        for rank in followers:
            more_blocks, more_rows, more_corner = team.receive(rank, blocks.shape, rows.shape, corner.shape)
            both = np.array([rows[0], rows[1] + more_rows[0], more_rows[1]])
            try:
                chain = Chain(np.concatenate([blocks, more_blocks]), both)
            except np.linalg.LinAlgError:  # the others are still waiting for this rank's message
                is_singular = True
                continue
            blocks, rows, corner = chain.blocks, chain.rows, corner + more_corner + chain.corner
            self._joints.append(_Joint(rank, chain))
        if self._parent is not None:
            team.send(self._parent, blocks, rows, corner)
        with team.agreement():
            if is_singular:
                raise np.linalg.LinAlgError("singular matrix")
            if team.leads:  # the cycle closes, so its last node is its first
                first, last, columns = np.split(blocks[0], [d, 2 * d], axis=1)
                self._closing = np.linalg.inv(np.block([[first + last, columns], [rows.sum(axis=0), corner]]))

    def solve(self, right: np.ndarray, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (2, d) at the ends of this rank's stretch, and the extra unknowns.

        `right` (1, d) is the stretch's right-hand side, and `conditions` (b,) this rank's share of the border's.
        """
        team, d, partials = self._team, right.shape[1], []
        for rank, chain in self._joints:
            more_right, more_conditions = team.receive(rank, right.shape, conditions.shape)
            right, change, partial = chain.reduce(np.concatenate([right, more_right]))
            conditions = conditions + more_conditions + change
            partials.append(partial)
        if self._parent is not None:
            team.send(self._parent, right, conditions)
        closed = self._closing @ np.concatenate([right[0], conditions]) if team.leads else np.zeros(d + len(conditions))
        ends, extras = np.array([closed[:d]] * 2), team.sum(closed[d:])
        if self._parent is not None:
            (ends,) = team.receive(self._parent, ends.shape)
        for (rank, chain), partial in zip(self._joints[::-1], partials[::-1], strict=True):
            nodes = chain.expand(ends, extras, partial)
            team.send(rank, nodes[1:])
            ends = nodes[:2]
        return ends, extras


def _neighbours(ranks: list[int], rank: int) -> tuple[list[int], int | None]:
    """In the binomial tree of these ranks: those whose stretches this one takes in, in turn, and the one that takes in
    its own."""
    if rank not in ranks:
        return [], None
    place, distance, followers = ranks.index(rank), 1, []
    while not place & distance and distance < len(ranks):
        followers += ranks[place + distance :][:1]
        distance *= 2
    return followers, ranks[place - distance] if place else None
