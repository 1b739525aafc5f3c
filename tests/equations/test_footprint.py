"""What the operator and the frame allocate, hold and send."""

import tracemalloc

import numpy as np
import pytest
from batches import batched
from problems import coupled, linearised, wavy
from support import RANKS

from newtori import profiling
from newtori.equations.closure import Closure
from newtori.grid.team import Team
from newtori.linear.preconditioners.frame import Frame

LARGE = (640, 640)  # far more than a block of points, even on three ranks
# 101 rows and 53 columns of modes are prime, so only a whole array has a multiple of their product as its size.
PRIME = (101, 105)


def arrays_in(thing, seen):
    if id(thing) in seen:
        return
    seen[id(thing)] = thing
    if isinstance(thing, np.ndarray):
        yield thing
    elif isinstance(thing, dict | list | tuple):
        for part in thing.values() if isinstance(thing, dict) else thing:
            yield from arrays_in(part, seen)
    elif type(thing).__module__.startswith("newtori"):
        yield from arrays_in(getattr(thing, "__dict__", {}), seen)


def peak_of(team, work):
    usual = np.setbufsize(256)  # NumPy's own buffers have one size on any grid
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.setbufsize(usual)
    return float(team.max(peak))


def measure():
    team = Team.of()
    large, prime = (wavy(team, coupled(2), shape)[0] for shape in (LARGE, PRIME))
    operator, right = linearised(large, Closure((), True))
    image = np.empty_like(right)
    operator.apply(right, image)  # plans the FFTs
    profiling.reset()
    facts = {"application": peak_of(team, lambda: operator.apply(right, image))}
    facts |= {name: float(team.sum(profiling.traffic[name])) for name in ("bytes", "messages")}

    def step(state):
        (operator, right), frame = linearised(state, Closure((), True)), Frame()
        frame.factor(operator)
        frame.apply(*operator.split(right), state.layout.zeros(4))
        return operator, frame

    sizes = [array.size for array in arrays_in(step(prime), {}) if array.size]
    facts["whole"] = float(team.sum(sum(size % (101 * 105) == 0 or size % (101 * 53) == 0 for size in sizes)))
    return facts | {"step": peak_of(team, lambda: step(large))}


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_an_application_on_a_large_grid_allocates_nothing_of_its_size(ranks):
    one_component = 8 * np.prod(LARGE) / ranks
    assert measured(ranks)["application"] < one_component / 4


def test_an_application_on_a_large_circle_allocates_nothing_of_its_size():
    team, points = Team(None), 2**17
    operator, right = linearised(wavy(team, coupled(1), (points,))[0], Closure((), True))
    image = np.empty_like(right)
    operator.apply(right, image)
    assert peak_of(team, lambda: operator.apply(right, image)) < 8 * points / 4


@pytest.mark.parametrize("ranks", RANKS)
def test_only_a_lone_rank_holds_whole_grid_arrays(ranks):
    assert (measured(ranks)["whole"] > 0) == (ranks == 1)


@pytest.mark.parametrize("ranks", RANKS[1:])
def test_the_peak_memory_of_a_step_is_shared_among_the_ranks(ranks):
    assert measured(ranks)["step"] < 1.2 * measured(1)["step"] / ranks


@pytest.mark.parametrize("ranks", RANKS)
def test_an_application_transposes_each_component_there_and_back(ranks):
    spectrum = 16 * 4 * LARGE[0] * (LARGE[1] // 2 + 1)
    assert measured(ranks)["bytes"] == pytest.approx(2 * spectrum * (ranks - 1) / ranks, rel=1e-3)
    assert measured(ranks)["messages"] == 2 * ranks * (ranks - 1)
