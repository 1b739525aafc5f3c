"""A model of a whole solve on many ranks. Nothing that it gives is a measurement.

    t(P) = Σ over the stages of (serial + parallel / P) + bytes(P) / bandwidth + latency · messages(P)

Each stage is fitted to its critical paths in the strong-scaling study, so whatever is repeated on every rank, left to
one, or shared unevenly counts as serial. The traffic is counted in the run on most ranks. Each all-to-all is taken to
send P − 1 messages a rank and the share (P − 1)/P² of its array, and each reduction log2 P messages.
"""

from collections.abc import Sequence

import numpy as np

from newtori.bench.meter import Row
from newtori.bench.model import RANKS, network_seconds
from newtori.profiling import STAGES


def serial_shares(first: Row, row: Row) -> Row:
    """Of the whole solve and of each stage: the share of its time on one rank that no more ranks would lower.

    That is Amdahl's law through these two runs, as in Karp and Flatt, Commun. ACM 33 (1990).
    """
    if row["ranks"] <= first["ranks"]:
        return {}
    names = {"serial_share": "critical_seconds"} | {f"{stage}_serial_share": f"{stage}_slowest" for stage in STAGES}
    fits = {name: _fitted([first, row], column) for name, column in names.items()}
    return {name: serial / (serial + parallel) for name, (serial, parallel) in fits.items() if serial + parallel}


def predict(measured: Sequence[Row]) -> list[Row]:
    """Rows for 1 to 1024 ranks, from a strong-scaling study of two runs or more, the fewest ranks first.

    With three or more, the row of the last run has a check: its critical path, and that which the others predict.
    """
    last, counts = measured[-1], sorted({*RANKS, measured[-1]["ranks"]})
    volume = last["bytes"] * last["ranks"] ** 2 / (last["ranks"] - 1)
    rows = []
    for count in counts:
        sent, messages = volume * (count - 1) / count**2, last["exchanges"] * (count - 1)
        network = network_seconds(count, sent, messages, last["reductions"])
        stages = _stages(measured, count)
        seconds = sum(stages.values()) + network
        row = {"ranks": count, "grid": last["grid"], "points": last["points"], "modelled_seconds": seconds}
        row |= stages | {"network_seconds": network, "speedup": sum(_stages(measured, 1).values()) / seconds}
        if count == last["ranks"] and len(measured) > 2:
            row["critical_seconds"] = last["critical_seconds"]
            row["predicted_critical_seconds"] = sum(_stages(measured[:-1], count).values())
        rows.append(row)
    return rows


def _stages(measured: Sequence[Row], ranks: int) -> Row:
    fits = {column: _fitted(measured, column) for column in (f"{stage}_slowest" for stage in STAGES)}
    return {column: serial + parallel / ranks for column, (serial, parallel) in fits.items()}


def _fitted(measured: Sequence[Row], column: str) -> tuple[float, float]:
    """The serial and the parallel seconds, neither negative, with the least relative errors."""
    from scipy.optimize import nnls

    times, ranks = (np.array([row[name] for row in measured], float) for name in (column, "ranks"))
    if not times.all():
        return float(times.mean()), 0.0
    serial, parallel = nnls(np.column_stack([1 / times, 1 / (ranks * times)]), np.ones(len(times)))[0]
    return float(serial), float(parallel)
