"""More ranks than slabs can use: the same answers from flat lists of points and modes, on 4 and 6 ranks."""

import os
import runpy
import tempfile

import numpy as np
import pytest
from batches import batched
from support import EXAMPLES, GOLDEN_SHIFT, PAPER_ROTATION, everyday

import newtori
from newtori import profiling
from newtori.grid import pencils, series
from newtori.grid.layout import Layout, has_slabs
from newtori.grid.routing import gather, resample
from newtori.grid.team import Team
from newtori.grid.transform import Transform
from newtori.systems import CoupledStandardMaps, ForcedMap

pytestmark = pytest.mark.parametrize("ranks", [4, 6])


def transforms(team):
    errors, counts = [], []
    for shape, count in [((12, 10), 2), ((9, 7), 11), ((3, 3), 1), ((8, 6, 5), 3), ((6, 4, 4, 5), 1), ((4, 4, 4), 20)]:
        layout, values = Layout(team, shape), np.random.default_rng(0).standard_normal((count, *shape))
        transform, axes = Transform(layout, count), tuple(range(1, len(shape) + 1))
        modes = transform.to_modes(layout.mine(values))
        kept = gather(team, layout.kept).reshape(layout.column_shape)
        exact = np.fft.rfftn(values, axes=axes, norm="forward") * kept
        smooth = np.fft.irfftn(exact, shape, axes, "forward")
        profiling.reset()
        errors.append(abs(transform.to_points(modes) - layout.mine(smooth)).max(initial=0))
        counts.append([team.max(profiling.traffic["messages"]), sum(pencils.messages(shape, count, team.size))])
        errors.append(abs(gather(team, modes).reshape(exact.shape) - exact).max())
        finer = Layout(team, [n + 3 for n in shape])
        s = gather(team, layout.angles())
        errors.append(abs(series.evaluate(finer, resample(modes, layout, finer), s) - smooth.reshape(count, -1)).max())
    return team.max(max(errors)), counts


def everything():
    os.environ["NEWTORI_SPLIT"] = "pencils"
    team = Team.of()
    paper = newtori.solve(CoupledStandardMaps([0.07, 0.1], 0.004), rotation=PAPER_ROTATION)
    path = team.lead(lambda: tempfile.mkdtemp()) + "/torus.h5"
    paper.save(path)
    again = newtori.load(path)
    rotation = [*PAPER_ROTATION, 2**0.5 - 1]
    three = newtori.solve(CoupledStandardMaps([0.02, 0.02, 0.02], 1e-4), rotation=rotation, tolerance=1e-8)
    line = runpy.run_path(str(EXAMPLES / "brusselator.py"))["solved"](16, 1)
    born = newtori.solve(
        ForcedMap(everyday().delayed, 2, frequencies=GOLDEN_SHIFT, parameters={"a": 2.02}), start=[0.5, 0.5]
    )
    s = np.array([0.3, 1.0, 2.0])
    q, p = np.split(three(s), 2)
    p = p + 0.02 * np.sin(q) + 1e-4 * np.sin(q.sum())
    return {
        "split": [torus._state.layout.has_rows for torus in (paper, three, line, born)],
        "transforms": transforms(team),
        "paper": abs(again.coefficient([1, 1])[0]),
        "saved": abs(again.points - paper.points).max(),
        "three": abs(np.append(q + p, p) - three(s + three.shift)).max(),
        "line": [line.frequencies[0], max(row.iterations for row in line.history)],
        "type": born.stability(1).type,
    }


found = batched(everything)


def test_the_transforms_are_numpys(ranks):
    assert found(ranks)["transforms"][0] < 1e-13


def test_the_model_counts_no_fewer_messages_than_are_sent(ranks):
    assert all(sent <= modelled <= 2 * sent + 4 for sent, modelled in found(ranks)["transforms"][1])


def test_tori_of_two_and_three_angles_are_solved_saved_and_loaded(ranks):
    facts = found(ranks)
    assert not any(facts["split"])
    assert facts["paper"] == pytest.approx(0.1711641101480, abs=1e-10)
    assert facts["saved"] < 1e-13 and facts["three"] < 1e-8 and facts["type"] == "attracting"


def test_a_whole_torus_is_split_by_its_components(ranks):
    frequency, iterations = found(ranks)["line"]
    assert frequency == pytest.approx(2.043596908125, abs=1e-10) and iterations <= 15


def test_slabs_give_way_only_to_many_ranks(ranks):
    assert has_slabs((48, 48), ranks) and has_slabs((1024, 1024), 64 * ranks)
    assert not has_slabs((48, 48), 25 * ranks) and not has_slabs((128, 128, 128), 25 * ranks)
