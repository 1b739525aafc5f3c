"""The two things that are measured: a whole solve, and the parts of a Newton step on a given grid. Collective."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from newtori import profiling
from newtori.bench import meter
from newtori.bench.meter import Row
from newtori.descent import Grids, Run
from newtori.descent.run import quiet_threads
from newtori.equations import Operator, Residual, State
from newtori.equations.footprint import bytes_needed
from newtori.files import result
from newtori.grid import Team, critical_path, share_out
from newtori.torus import Torus
from newtori.verdict import accuracy

ITERATIONS = 10  # of GMRES in a measured step


def whole_solve(team: Team, solve: Callable[[Team], Torus], scratch: Path, repeat: int) -> Row:
    """From the guess to the result file."""
    found: list[Torus] = []

    def work(team: Team = team) -> None:
        found.clear()
        found.append(solve(team))
        found[0].save(scratch)

    peaks = meter.peaks(team, work)
    timing = meter.fastest(team, work, repeat)
    torus = found[0]
    counts = {name: getattr(torus, name) for name in ("newton_steps", "gmres_iterations", "factorizations", "error")}
    counts["most_iterations"] = max((row.iterations for row in torus.history), default=0)
    state = torus._solved._state
    counts["evaluations"] = torus.seconds / evaluation_seconds(state, repeat)
    counts["estimated_mb"] = bytes_needed(state.equation, state.layout.size, state.layout.axes, team.size) / 1e6
    head = _head(state.layout.shape, torus.system.model.dimension, peaks)
    del torus, state
    return head | timing | counts | _stages(team, work, repeat)


def _stages(team: Team, work: Callable[[Team], None], repeat: int) -> Row:
    """The shortest critical path, by stages. `shares_cores` says that `seconds` is no guide to a larger machine."""
    shares_cores = team.any(team.neighbours > (os.cpu_count() or 1))
    runs = (critical_path.measured(team, work, shares_cores) for _ in range(repeat))
    stages = min(runs, key=lambda run: sum(stage.slowest for stage in run.values()))
    row = {f"{name}_{part}": value for name, stage in stages.items() for part, value in stage._asdict().items()}
    slowest, waiting = np.sum(list(stages.values()), axis=0).tolist()
    return {"shares_cores": int(shares_cores), "critical_seconds": slowest, "waiting_seconds": waiting} | row


def evaluation_seconds(state: State, repeat: int) -> float:
    """The time of one call of the user's function on the whole grid, as the ranks share it; or of f, if that is a
    flow's map or a stepper. It is the unit in which a solve's cost is counted."""
    equation, x, theta = state.equation, state.points(state.transform()), state.forced_angles()

    def called(x: np.ndarray, theta: np.ndarray) -> tuple:
        if equation.is_expensive:
            return equation.image(x, theta)
        arguments = equation.arguments(x, equation.covering.angles(theta))
        return (equation.function.function(arguments, state.model.keywords),)

    with quiet_threads(team := state.layout.team):
        return float(meter.fastest(team, lambda: share_out(state.layout, called, x, theta), repeat + 2)["seconds"])


def one_step(torus: Torus, shape: Sequence[int], scratch: Path, repeat: int) -> Row:
    """A residual, a factorization, ITERATIONS iterations, the check off the grid and a file, on this grid."""
    torus = torus._solved
    record, team = torus._record, torus._state.layout.team
    settings = replace(record.settings, grid=tuple(shape), modes=None)
    grids = Grids(team, torus._state.equation, len(shape), settings)
    state = torus._state.on(grids.layout(shape))
    with closing(Run(team, settings)) as run, run.working():

        def linearize() -> tuple[Operator, np.ndarray]:
            return record.solution.closure.linearize(Residual(state, run.transform(state)), run.transform(state))

        def step() -> None:
            run.linear.close()
            run.linear.rehearse(*linearize(), ITERATIONS)
            accuracy.measure(state, run.transform(state), np.full(1, np.inf))
            run.linear.close()
            result.write(
                scratch, replace(record, solution=replace(record.solution, state=state, times=None), spectrum=None)
            )

        row = _head(shape, torus.system.model.dimension, meter.peaks(team, step)) | meter.fastest(team, step, repeat)
        return row | _parts(run, *linearize(), repeat)


def _parts(run: Run, operator: Operator, right: np.ndarray, repeat: int) -> Row:
    """One iteration, one application of the operator, and the bare FFTW transforms in that."""
    team, counts = run.team, [run.linear.rehearse(operator, right, ITERATIONS)]
    solve = meter.fastest(team, lambda: counts.append(run.linear.rehearse(operator, right, ITERATIONS)), repeat)
    image, transform, rank = np.empty_like(right), operator.transform, operator.dimension
    applied = meter.fastest(team, lambda: operator.apply(right, image), 3 * repeat)
    transform.spectrum[...] = 0  # which stays finite, however often it is transformed
    bare = meter.fastest(team, lambda: (transform.inverse(rank), transform.forward(rank)), 3 * repeat)
    row = {
        f"iteration_{name}": solve[name] / max(counts[-1], 1) for name in ("seconds", "transpose", *profiling.TRAFFIC)
    }
    return row | {"operator_seconds": applied["seconds"], "bare_fft_seconds": bare["fft"], "kind": run.linear.kind}


def _head(shape: Sequence[int], dimension: int, peaks: list[int]) -> Row:
    points = math.prod(shape)
    return {
        "ranks": len(peaks),
        "grid": "x".join(map(str, shape)),
        "points": points,
        "dimension": dimension,
        "unknowns": dimension * points,
        "bytes_per_unknown": sum(peaks) / (dimension * points),
        "peak_mb_by_rank": " ".join(f"{peak / 1e6:.0f}" for peak in peaks),
    }
