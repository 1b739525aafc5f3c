"""A model of one GMRES iteration on many ranks. Nothing that it gives is a measurement.

    t(P) = t0 + c N log2(N) / busy(P) + bytes(P) / bandwidth + latency · (messages(P) + reductions · log2 P)

t0 and c are fitted to the measured iterations, less their transposes. Each all-to-all sends P − 1 messages a
rank, and the share (P − 1)/P² of the array. Their number and size are counted in the measured run. Beyond the ranks
that slabs suit, each becomes the several exchanges of `grid.pencils`, whose messages are counted on its own plan.
"""

import math
from collections.abc import Sequence

import numpy as np

from newtori.bench.meter import Row
from newtori.grid import pencils
from newtori.grid.layout import has_slabs

LATENCY = 2e-6  # seconds for each message; assumed, for a cluster's network
BANDWIDTH = 1e9  # bytes a second for each rank; assumed
RANKS = [2**i for i in range(11)]


def network_seconds(ranks: int, sent: float, messages: float, reductions: float) -> float:
    """The time for a rank to send so many bytes in so many messages, and to take part in these reductions."""
    return sent / BANDWIDTH + LATENCY * (messages + reductions * math.log2(ranks))


def predict(measured: Sequence[Row]) -> list[Row]:
    """Rows for 1 to 1024 ranks on each grid of a growth study that ran on two or more ranks."""
    ranks = measured[0]["ranks"]
    work = np.array([row["points"] * math.log2(row["points"]) / ranks for row in measured])
    computing = np.array([row["iteration_seconds"] - row["iteration_transpose"] for row in measured])
    terms = np.column_stack([np.ones(len(work)), work])
    overhead, rate = np.linalg.lstsq(terms / computing[:, None], np.ones(len(work)), rcond=None)[0]
    if len(measured) < 2 or overhead < 0 or rate <= 0:
        overhead, rate = 0.0, float(np.mean(computing / work))
    rows = []
    for row, share in zip(measured, work, strict=True):
        volume = row["iteration_bytes"] * ranks**2 / (ranks - 1)
        shape, alone = [int(n) for n in row["grid"].split("x")], overhead + rate * share * ranks
        for count in RANKS:
            each, busy = [count - 1], min(count, shape[0])
            if not has_slabs(shape, count):
                each = pencils.messages(shape, row["dimension"], count)
                busy = min(count, max(row["dimension"], row["points"] // max(shape)), row["points"] // 2)
            messages, sent = row["iteration_exchanges"] * sum(each), len(each) * volume * (count - 1) / count**2
            waiting = network_seconds(count, sent, messages, row["iteration_reductions"])
            seconds = overhead + rate * share * ranks / busy + waiting
            counts = {"iteration_seconds": seconds, "iteration_messages": messages, "iteration_bytes": sent}
            rows.append(
                {"ranks": count, "grid": row["grid"], "points": row["points"], **counts, "speedup": alone / seconds}
            )
    return rows
