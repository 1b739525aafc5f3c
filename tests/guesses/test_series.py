"""Tori from the user's own time series."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, RANKS, ROOT, solved

import newtori
from newtori.systems import Flow, ForcedFlow

MODELS = ROOT / "tests" / "data" / "codes.py"
shaken = runpy.run_path(str(MODELS))["shaken"]
SYSTEM = Flow(shaken, 3, period=np.pi, parameters={"mu": 0.55})


@pytest.fixture(scope="module")
def run():
    """It starts at an odd phase of the forcing, and far from the torus."""
    return solve_ivp(shaken, (7.3, 200), [3, -2, 1], args=(0.55,), rtol=1e-6, atol=1e-8)


def assert_is_right(torus):
    x = torus.points[..., 0] if torus.whole else torus.points
    assert abs(np.hypot(x[0] - 1, x[1]) - 0.5).max() < 1e-9
    assert min(abs(torus.frequencies[0] - each) for each in (1.7**0.5, 2 - 1.7**0.5)) < 1e-9


def test_the_example_agrees_with_an_integration():
    example = runpy.run_path(str(EXAMPLES / "time_series.py"))
    given, saved = example["from_series"]()
    assert abs(given.frequencies - saved.frequencies).max() < 1e-9 and example["miss"](saved, 10.0) < 1e-7


@pytest.mark.parametrize("whole", [True, None, False])
def test_a_forced_series_gives_the_whole_torus_or_that_of_the_map(run, whole):
    assert_is_right(newtori.solve(SYSTEM, series=(run.t, run.y), whole=whole))


@pytest.mark.parametrize("form", ["result", "rows", "coarse", "gap", "joined"])
def test_an_array_may_come_in_other_forms(run, form):
    rows = np.vstack([run.t, run.y]).T
    forms = {"result": run, "rows": rows, "coarse": rows[::5], "gap": np.delete(rows, np.s_[-300:-270], 0)}
    series = np.insert(rows, 500, rows[500], 0) if form == "joined" else forms[form]
    assert_is_right(newtori.solve(SYSTEM, series=series, whole=True))


@pytest.mark.parametrize(
    ("header", "separator", "point", "encoding"),
    [("", " ", ".", "ascii"), ("Run 7\n\nTime;X;Y;Z\n", ";", ",", "utf-16"), ("x,y,z,t\n", ",", ".", "utf-8-sig")],
)
def test_a_table_is_read_as_people_save_it(run, header, separator, point, encoding, tmp_path):
    rows = np.roll(np.vstack([run.t, run.y]).T, -header.startswith("x"), axis=1)
    lines = (separator.join(f"{value:.6g}".replace(".", point) for value in row) for row in rows)
    (tmp_path / "run.csv").write_text(header + "\r\n".join(lines), encoding)
    assert_is_right(newtori.solve(SYSTEM, series=tmp_path / "run.csv", whole=True))


@pytest.mark.parametrize("ranks", RANKS)
def test_a_case_file_names_its_series(run, ranks, tmp_path):
    np.savetxt(tmp_path / "run.csv", np.vstack([run.t, run.y]).T, "%.6g", ",")
    system = f"[system]\nfile = '{MODELS}'\nfield = 'shaken'\ndimension = 3\nperiod = 'pi'\n[parameters]\nmu = 0.55\n"
    (tmp_path / "case.toml").write_text(system + "[torus]\nwhole = true\n[guess]\nseries = 'run.csv'")
    assert abs(solved(tmp_path / "case.toml", tmp_path / "torus.h5", ranks=ranks)["frequencies"][0] - 1.7**0.5) < 1e-9


def test_two_forced_frequencies_keep_their_phases():
    def field(t, x, theta):
        return np.cos(theta).sum(axis=0) - x

    t = 40 + np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, 1500))
    x = sum((np.cos(w * t) + w * np.sin(w * t)) / (1 + w * w) for w in (1, 2**0.5))
    torus = newtori.solve(ForcedFlow(field, 1, frequencies=[1, 2**0.5]), whole=True, series=(t, x))
    assert torus.history[0].residual < 1e-4 and abs(torus([0, 0])[0] - 1 / 2 - 1 / 3) < 1e-10


def test_a_bad_series_is_refused_with_its_cause(run):
    backward, broken = run.t.copy(), run.y.copy()
    backward[[50, 51]], broken[1, 70] = backward[[51, 50]], np.nan
    for series, words in [((backward, run.y), "in order"), ((run.t, broken), "not finite"), (run.y.T, "first column")]:
        with pytest.raises(newtori.InputError, match=words):
            newtori.solve(SYSTEM, series=series)
    with pytest.raises(newtori.NoTorus, match="too-short"):
        newtori.solve(SYSTEM, series=(run.t[:20], run.y[:, :20]))
