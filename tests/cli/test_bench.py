"""Every study on tiny sizes. Nothing here asserts how long anything takes."""

import csv
import json
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from support import EXAMPLES, RANKS, ROOT, newtori, on_ranks

from newtori import load, profiling
from newtori.bench import model, scaling
from newtori.bench.baselines import by_solve_ivp
from newtori.bench.studies import ITERATIONS
from newtori.equations.forms import map_equation
from newtori.grid import Team, critical_path
from newtori.systems import KuramotoSivashinsky

SIZES = (16, 24)


@pytest.fixture(scope="module")
def benches(tmp_path_factory):
    """For 1 and 2 ranks, the folder and the rows."""
    found = {}
    for ranks in (1, 2):
        folder = tmp_path_factory.mktemp("bench")
        studies = ["--study", "strong", "weak", "growth", "baseline", "--sizes", *SIZES, "--repeat", 1]
        sets = ["--set", "parameters.coupling=1e-4", "solver.tolerance=1e-3", "torus.grid=12"]
        done = newtori("bench", EXAMPLES / "coupled_2torus.toml", "-o", folder, "--json", *studies, *sets, ranks=ranks)
        assert done.returncode == 0, done.stderr
        found[ranks] = folder, json.loads(done.stdout)["rows"]
    return found


def study(benches, ranks, *names):
    rows = [row for row in benches[ranks][1] if row["study"] in names]
    assert rows
    return rows


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_study_runs_on_the_ranks_and_grids_that_it_should(benches, ranks):
    def runs(name):
        return [(row["ranks"], row["grid"]) for row in study(benches, ranks, name)]

    assert runs("strong") == [(1, "12x12"), (2, "12x12")][:ranks]
    assert runs("weak") == [(1, "16x16"), (2, "32x16")][:ranks]
    assert runs("growth") == [(ranks, "16x16"), (ranks, "24x24")]
    assert [row["kind"] for row in study(benches, ranks, "baseline")] == ["auto", "dense"]
    assert all(row["error"] <= 1e-3 for row in study(benches, ranks, "strong", "baseline"))
    assert any(row["study"] == "model" for row in benches[ranks][1]) == (ranks > 1)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_table_of_the_rows_and_a_picture_are_all_that_is_left(benches, ranks):
    folder, rows = benches[ranks]
    assert sorted(path.name for path in folder.iterdir()) == ["bench.csv", "bench.png"]
    for line, row in zip(csv.DictReader((folder / "bench.csv").read_text().splitlines()), rows, strict=True):
        assert {name for name, cell in line.items() if cell} == set(row)
        for name, value in row.items():
            assert line[name] == value if isinstance(value, str) else float(line[name]) == pytest.approx(value, 1e-5)
    with Image.open(folder / "bench.png") as picture:
        assert len(picture.convert("RGB").getcolors(2**24)) > 50


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_phase_and_every_ranks_memory_is_reported(benches, ranks):
    for row in study(benches, ranks, "strong", "weak", "growth"):
        assert all(row[phase] > 0 for phase in profiling.PHASES if phase != "transpose")
        assert row["transpose"] > 0 or row["ranks"] == 1
        assert len(row["peak_mb_by_rank"].split()) == row["ranks"]


def test_phases_sum_to_the_total(cli, monkeypatch):
    """On a clock that ticks at each reading, so that a busy machine cannot matter."""
    ticks = iter(range(10**9))
    monkeypatch.setattr("newtori.profiling.perf_counter", lambda: next(ticks))
    monkeypatch.setattr("newtori.profiling._since", 0)
    monkeypatch.setattr("newtori.bench.meter.time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    rows = cli("bench", EXAMPLES / "golden_curve.toml", "--sizes", 64, "--repeat", 1, "--json").facts["rows"]
    assert [row["study"] for row in rows] == ["strong", "weak", "growth"]
    for row in rows:
        assert row["seconds"] > 100
        assert sum(row[phase] for phase in (*profiling.PHASES, "other")) == pytest.approx(row["seconds"], abs=2)


def test_counted_bytes_are_those_of_the_transposes_in_an_iteration(benches):
    # There and back: 4 components in the operator, and 4, 2 and 2 in the frame.
    # Older PETSc applies the operator once more when it stops at its limit of iterations.
    extra = (study(benches, 2, "growth")[0]["iteration_exchanges"] > 8) / ITERATIONS
    for n, row in zip(SIZES, study(benches, 2, "growth"), strict=True):
        assert row["iteration_bytes"] == pytest.approx(2 * (12 + 4 * extra) * 16 * n * (n // 2 + 1) / 4)
        assert row["iteration_exchanges"] == row["iteration_messages"] == pytest.approx(8 + 2 * extra)
    assert all(row["iteration_bytes"] == 0 for row in study(benches, 1, "growth"))


def test_the_model_scales_the_counted_traffic_to_many_ranks(benches):
    counted = {row["grid"]: row for row in study(benches, 2, "growth")}
    rows = study(benches, 2, "model")
    assert [row["ranks"] for row in rows] == [2**i for i in range(11)] * len(SIZES)
    for row in (row for row in rows if row["ranks"] <= 16):  # which have slabs
        count, measured = row["ranks"], counted[row["grid"]]
        assert row["iteration_bytes"] == pytest.approx(4 * measured["iteration_bytes"] * (count - 1) / count**2)
        assert row["iteration_messages"] == measured["iteration_exchanges"] * (count - 1)


def test_the_model_recovers_a_known_cost_and_counts_fewer_messages_with_pencils():
    def cost(n, ranks):
        return 1e-3 + 1e-8 * n**2 * np.log2(n**2) / ranks

    silent = {f"iteration_{name}": 0 for name in ("transpose", *profiling.TRAFFIC)}
    measured = [
        silent | {"ranks": 2, "grid": f"{n}x{n}", "dimension": 4, "points": n**2, "iteration_seconds": cost(n, 2)}
        for n in (64, 256)
    ]
    expected = [cost(n, ranks) for n in (64, 256) for ranks in model.RANKS]
    assert [row["iteration_seconds"] for row in model.predict(measured)][:7] == pytest.approx(expected[:7])
    cube = measured[0] | {"grid": "128x128x128", "points": 128**3, "dimension": 6, "iteration_exchanges": 1}
    cube["iteration_seconds"] = 1.0
    many = model.predict([cube])[-1]
    assert many["ranks"] == 1024 and many["iteration_messages"] < 1023 / 3 and many["speedup"] > 500


def test_each_stage_has_its_slowest_rank_its_waiting_and_its_serial_share(benches):
    one, two = study(benches, 2, "strong")
    for row in (one, two):
        assert row["critical_seconds"] == pytest.approx(sum(row[f"{stage}_slowest"] for stage in profiling.STAGES))
    for stage in profiling.STAGES:
        assert one[f"{stage}_waiting"] == pytest.approx(0, abs=1e-12) and 0 <= two[f"{stage}_serial_share"] <= 1
        assert 0 < two[f"{stage}_waiting"] < two[f"{stage}_slowest"]


def scripted():
    """The stages of a job on a clock that moves only by the work that the job says it has done."""
    now = [0.0]

    def job(team):
        with profiling.stage("guess"):
            team.lead(lambda: now.append(now[-1] + 6))
        for slow in range(team.size):
            with profiling.stage("gmres"):
                now.append(now[-1] + 1 + (team.rank == slow))
                Team.of(team.comm).sum(1.0)

    with mock.patch("time.perf_counter", lambda: now[-1]):
        return critical_path.measured(Team.of(), job, share_cores=False)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_critical_path_takes_the_slowest_rank_of_every_interval(ranks):
    stages = on_ranks(ranks, scripted)
    assert stages.pop("guess") == [6, pytest.approx(6 - 6 / ranks)]
    assert stages.pop("gmres") == [2 * ranks, pytest.approx(ranks - 1)]
    assert set(map(tuple, stages.values())) == {(0, 0)}


def test_the_model_of_a_solve_keeps_what_is_serial_and_is_checked_on_the_last_run():
    def run(ranks):
        stages = dict.fromkeys(profiling.STAGES, 0.0) | {"guess": 1.0, "gmres": 1 + 18 / ranks}
        row = {f"{stage}_slowest": seconds for stage, seconds in stages.items()} | dict.fromkeys(profiling.TRAFFIC, 0)
        return row | {"ranks": ranks, "grid": "8", "points": 8, "critical_seconds": 2 + 18 / ranks}

    shares = scaling.serial_shares(run(1), run(4))
    assert [shares[f"{name}serial_share"] for name in ("", "guess_", "gmres_")] == pytest.approx([0.1, 1, 1 / 19])
    rows = {row["ranks"]: row for row in scaling.predict([run(1), run(2), run(6)])}
    assert rows[1024]["speedup"] == pytest.approx(20 / (2 + 18 / 1024))
    assert rows[6]["predicted_critical_seconds"] == pytest.approx(rows[6]["critical_seconds"])


def test_more_ranks_than_were_started_are_refused(refused):
    assert "-n 2" in refused("bench", EXAMPLES / "golden_curve.toml", "--ranks", 2)


def test_solve_ivp_gives_our_return_map_and_jacobian():
    saved = load(ROOT / "tests" / "data" / "kuramoto_sivashinsky.h5")
    x, theta = saved(np.array([0.4, 3.0]))[:16], np.empty((0, 2))
    x[0] = 0.06
    system = map_equation(KuramotoSivashinsky(40.95, 16).model).calibrated(x, theta, 1e-10)
    images, jacobians = system.image(x, theta)[0], system.tightened().linearize(x, theta).assembled()
    for j, start in enumerate(x.T):
        image, jacobian = by_solve_ivp(system, start, 1e-12)
        assert abs(image - images[:, j]).max() < 1e-10
        assert abs(jacobian - jacobians[..., j]).max() < 1e-4 * abs(jacobian).max()


def test_the_baseline_of_a_flow_compares_both_integrators_at_the_tolerance(cli):
    sets = "--set", "parameters.modes=16", "solver.tolerance=1e-6"
    case = EXAMPLES / "kuramoto_sivashinsky.toml"
    rows = cli("bench", case, "--study", "baseline", "--repeat", 1, "--json", *sets).facts["rows"]
    assert [row["kind"] for row in rows] == ["newtori", "solve_ivp"]
    assert all(0 < row["error"] < 1e-6 for row in rows), rows
