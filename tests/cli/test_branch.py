"""Events in a family's directory, `branch`, and the diagram."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from in_process import run
from matplotlib.figure import Figure
from support import EXAMPLES, ROOT, newtori

from newtori import load, plot

CASE = f"""
[system]
file = "{ROOT / "tests/data/everyday.py"}"
map = "%s"
dimension = 1
frequencies = "2*pi*golden"
[parameters]
a = %s
[guess]
start = [0.5]
[continuation]
parameter = "a"
to = %s
stability = true
"""


@pytest.fixture(scope="module")
def doubling(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubling")
    (folder / "case.toml").write_text(CASE % ("logistic", 2.9, 3.1))
    assert run("continue", folder / "case.toml", "-o", folder / "old", "-q") == 0
    assert (
        run("branch", folder / "old", "--event", 0, "-o", folder / "new", "-q", "--set", "continuation.max_step=0.05")
        == 0
    )
    return folder


def ending(folder):
    return json.loads((Path(folder) / "family.json").read_text())


def values(folder):
    with open(Path(folder) / "family.csv") as file:
        return [float(row["a"]) for row in csv.DictReader(file)]


def test_an_event_names_the_torus_before_it(doubling):
    (event,), seen = ending(doubling / "old")["events"], values(doubling / "old")
    assert (event["kind"], event["blurred"]) == ("doubling", False)
    assert (
        seen[event["index"]] < event["interval"][0] <= event["value"] <= event["interval"][1] < seen[event["index"] + 1]
    )


def test_a_branch_goes_to_the_same_end_and_says_where_it_was_born(doubling, cli):
    facts = ending(doubling / "new")
    assert (facts["status"], facts["last"], facts["events"]) == ("reached", 3.1, [])
    assert facts["born_at"]["value"] == ending(doubling / "old")["events"][0]["value"]
    assert cli("verify", doubling / "new" / "torus-00003.h5").status == 0
    assert cli("info", doubling / "new" / "torus-00003.h5", "--json").facts["power"] == 2


def test_the_budget_of_a_solve_limits_the_start_of_a_branch(doubling, cli, slow_steps):
    words = ("branch", doubling / "old", "--event", 0, "-o", "new", "--json", "-q", "--resume", "--set")
    words += ("continuation.max_seconds=1e6", "continuation.max_step=0.05")
    done = cli(*words, "solver.max_seconds=50")
    assert (done.status, done.facts["status"], done.facts["detail"]) == (1, "budget", "solver.max_seconds have passed")
    assert cli(*words, "solver.max_seconds=1e5").facts["status"] == "reached"


@pytest.mark.parametrize("stability", ["true", "false"])
def test_no_event_is_lost_or_repeated_wherever_a_family_is_resumed(cli, stability):
    Path("case.toml").write_text(CASE % ("saddle_node", 0.04, -0.1))
    words = "continue", "case.toml", "-o", "out", "--resume", "--set", f"continuation.stability={stability}"
    for _ in range(12):
        cli(*words, "continuation.max_tori=1")
    (event,), seen = ending("out")["events"], values("out")
    assert (event["kind"], event["value"]) == ("fold", pytest.approx(0.001438932923, abs=1e-9))
    assert seen.index(min(seen)) - event["index"] in (0, 1) and seen[-1] > seen[-2]


def test_a_branch_is_resumed_on_other_ranks(doubling, cli):
    shutil.copytree(doubling / "new", "more")
    done = newtori(
        "branch", doubling / "old", "--event", 0, "-o", "more", "--resume", "--set", "continuation.to=3.12", ranks=2
    )
    assert done.returncode == 0, done.stderr
    assert values("more")[: len(before := values(doubling / "new"))] == before and values("more")[-1] == 3.12


def test_the_other_side_is_the_other_curve_of_the_chain(doubling, cli):
    assert (
        cli(
            "branch",
            doubling / "old",
            "--event",
            0,
            "-o",
            "other",
            "--other-side",
            "--set",
            "continuation.stability=false",
        ).status
        == 0
    )
    one, other = (load(max(Path(each).glob("torus*"))).coefficient(0)[0] for each in ("other", doubling / "new"))
    assert abs(one - other) > 0.1


def test_a_branch_that_cannot_be_had_is_refused(doubling, refused):
    words = "branch", doubling / "old", "-o", "out", "--event"
    assert "0 (doubling)" in refused(*words, 1)
    assert "belongs to the old family" in refused(*words, 0, "--set", "parameters.a=3")
    assert "no events" in refused("branch", doubling / "new", "-o", "out", "--event", 0)
    assert "holds no family" in refused("branch", doubling, "-o", "out", "--event", 0)
    assert "of its own" in refused("branch", doubling / "old", "-o", doubling / "old", "--event", 0)
    assert not Path("out").exists()


def test_the_diagram_is_solid_up_to_the_event_and_dashed_beyond(doubling, cli):
    ax = plot([doubling / "old", doubling / "new"], ax=Figure().subplots())
    value = ending(doubling / "old")["events"][0]["value"]
    spans = [(line.get_linestyle(), min(line.get_xdata()), max(line.get_xdata())) for line in ax.lines]
    at = pytest.approx(value, abs=1e-8)
    assert sorted(spans) == [("-", 2.9, at), ("-", at, 3.1), ("--", at, 3.1), ("None", at, at)]
    assert cli("plot", doubling / "old", doubling / "new", "-o", "both.png", "--dpi", 40).status == 0


def test_the_example_goes_from_a_periodic_orbit_to_a_diagram(cli):
    sets = "--set", "continuation.to=0.6", "continuation.max_step=0.03"
    assert cli("continue", EXAMPLES / "langford.toml", "-o", "orbits", *sets).status == 0
    assert cli("branch", "orbits", "--event", 0, "-o", "tori").status == 0
    assert cli("plot", "orbits", "tori", "--dpi", 40).status == 0
    assert ending("tori")["born_at"]["value"] == pytest.approx(0.615446, abs=1e-6)
