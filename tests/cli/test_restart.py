"""Families on disk, signals, kills and --resume."""

import contextlib
import csv
import json
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import kills
import numpy as np
import psutil
import pytest
from support import EXAMPLES, ROOT, newtori, start

from newtori import interruption, load
from newtori.cli import family as command
from newtori.families import breakup
from newtori.files import result

CURVE, FAMILY = EXAMPLES / "golden_curve.toml", EXAMPLES / "golden_family.toml"


def table(folder):
    with open(Path(folder, "family.csv")) as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("torus-*.h5")}


def whole_family(folder, end):
    """The tori, after checking that they run to `end` and agree with the table and the ending."""
    tori = [load(path) for path in sorted(Path(folder).glob("torus-*.h5"))]
    values = [torus.parameters["K"] for torus in tori]
    assert [(int(row["index"]), float(row["K"])) for row in table(folder)] == list(enumerate(values))
    assert values[-1] == end and (np.diff(values) > 0).all()
    assert all(torus.status == "converged" and torus.error <= 1e-10 for torus in tori)
    ending = json.loads(Path(folder, "family.json").read_text())
    assert ending == {"status": "reached", "parameter": "K", "last": end, "tori": len(tori), "events": []}
    assert not list(Path(folder).glob(".*"))
    return tori


def test_a_family_stops_at_its_budget_and_goes_on_with_a_larger_one(cli):
    words = ("continue", FAMILY, "-o", "a/b", "--json", "--set", "continuation.to=0.5")
    done = cli(*words, "continuation.max_tori=2")
    assert (done.status, done.facts["status"], len(table("a/b"))) == (1, "budget", 3)
    assert json.loads(Path("a/b/family.json").read_text()) == done.facts
    before = contents("a/b")
    assert cli(*words, "--resume").status == 0
    assert abs(whole_family("a/b", 0.5)[-1].coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)
    assert before.items() < (after := contents("a/b")).items()
    assert cli(*words, "--resume").status == 0 and contents("a/b") == after


def test_resuming_reads_only_the_tori_that_it_goes_on_from(cli, monkeypatch):
    monkeypatch.setattr(breakup, "MEMORY", 3)
    words = ("continue", FAMILY, "-o", "a", "--set", "continuation.to=0.5", "continuation.max_step=0.04")
    assert cli(*words).status == 0
    rows, read, opened = table("a"), result.read, []
    assert len(rows) > breakup.MEMORY + 4 and cli("stability", "a/torus-00002.h5").status == 0
    Path("a/family.csv").unlink()
    monkeypatch.setattr(result, "read", lambda path, team: opened.append(int(path.stem[6:])) or read(path, team))
    assert cli(*words, "--resume").status == 0
    assert opened == [0, 2, *range(len(rows) - breakup.MEMORY, len(rows))]
    again = [{name: row[name] for name in rows[0]} for row in table("a")]
    assert float(again.pop(2)["amplitude"]) == pytest.approx(float(rows[2]["amplitude"]))
    assert again == rows[:2] + rows[3:]
    assert [row["stability"] != "" for row in table("a")] == [index == 2 for index in range(len(rows))]


def test_a_family_is_never_overwritten_or_mixed_with_another(cli, refused, faulty):
    words = ("continue", faulty, "-o", "out", "--set", "continuation.to=0.55")
    cli(*words)
    before = contents("out")
    assert "--resume" in refused(*words)
    assert "different case (torus.rotation)" in refused(*words, "torus.rotation=sqrt(2)-1", "--resume")
    assert "runs away from continuation.to" in refused(*words, "continuation.to=0.1", "--resume")
    Path("out/torus-00001.h5").rename("aside")
    assert "torus-00001.h5 is missing" in refused(*words, "--resume")
    Path("aside").rename("out/torus-00001.h5")
    faulty.with_suffix(".py").write_text(faulty.with_suffix(".py").read_text() + "K = 1\n")
    assert "model file" in refused(*words, "--resume")
    assert contents("out") == before


def test_a_second_run_in_the_same_directory_is_noticed(refused, monkeypatch):
    monkeypatch.setattr(command.Progress, "__call__", lambda *_: Path("out/torus-00001.h5").write_text("theirs"))
    assert "another run" in refused("continue", FAMILY, "-o", "out")
    assert Path("out/torus-00001.h5").read_text() == "theirs"


def test_a_family_records_multipliers_and_makes_up_for_missing_ones(cli, monkeypatch):
    keys = ("parameter=K", "to=0.62", "max_step=0.02", "step=0.02", "stability=true")
    words = ("continue", EXAMPLES / "free_parameter.toml", "-o", "out", "--set", *(f"continuation.{k}" for k in keys))
    with monkeypatch.context() as patch:
        patch.setattr(command.Torus, "stability", lambda *_: signal.default_int_handler(signal.SIGINT, None))
        assert cli(*words).status == 1
    assert cli(*words, "--resume").status == 0
    rows = table("out")
    assert [float(row["modulus[0]"]) for row in rows] == pytest.approx([0.8, 0.8], abs=1e-8)
    assert rows[0]["stability"] == "attracting"
    assert float(rows[1]["drift"]) == load("out/torus-00001.h5").parameters["drift"]


def test_solve_keeps_an_earlier_result_unless_forced(cli, tmp_path):
    Path("a.h5").touch()  # as mktemp leaves it
    for K, flag in ((0.1, "--resume"), (0.2, "-q"), (0.3, "-q"), (0.4, "--force")):
        done = cli("solve", CURVE, "-o", "a.h5", flag, "--set", f"parameters.K={K}")
        assert ("is kept as" in done.err) == (flag == "-q")
    found = {path.name: load(path).parameters["K"] for path in tmp_path.iterdir()}
    assert found == {"a.1.h5": 0.1, "a.2.h5": 0.2, "a.h5": 0.4}


def test_solve_resumes_with_a_larger_budget_but_not_with_another_case(cli, refused):
    words = ("solve", CURVE, "-o", "a.h5", "--resume", "--json")
    assert cli(*words, "--set", "solver.max_points=128").facts["status"] == "under-resolved"
    assert "different case (parameters.K)" in refused(*words, "--set", "parameters.K=0.8")
    assert cli(*words).facts["status"] == "converged" and load("a.h5").history[0].residual < 1e-3
    before = Path("a.h5").read_bytes()
    assert cli(*words).status == 0 and Path("a.h5").read_bytes() == before


@pytest.mark.parametrize(("name", "iterate"), [("solve", "out"), ("continue", "out/iterate.h5")])
def test_a_case_that_runs_out_of_time_saves_the_iterate_to_resume_from(cli, faulty, slow_steps, name, iterate):
    words, case = (name, faulty, "-o", "out", "--json", "-q", "--set", "continuation.to=0.51"), faulty.read_text()
    faulty.write_text(f"{case}[solver]\nmax_seconds = 250\n")
    done = cli(*words)
    assert (done.status, done.facts["status"], done.facts["detail"]) == (1, "budget", "solver.max_seconds have passed")
    stopped = load(iterate)
    faulty.write_text(f"{case}[solver]\nmax_seconds = 1e6\n")
    assert cli(*words, "--resume").status == 0
    resumed = load("out" if name == "solve" else "out/torus-00000.h5")
    assert (stopped.status, resumed.status) == ("budget", "converged")
    assert resumed.history[0].residual < stopped.history[0].residual / 10
    assert not Path("out/iterate.h5").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
@pytest.mark.parametrize(("name", "iterate"), [("solve", "out"), ("continue", "out/iterate.h5")])
def test_a_signal_saves_the_iterate_to_resume_from(cli, faulty, monkeypatch, number, name, iterate):
    words = (name, faulty, "-o", "out", "--json", "--set", "continuation.to=0.51")
    handler = signal.getsignal(number)
    monkeypatch.setenv("FAULT", f"signal 0 {int(number)}")
    done = cli(*words)
    assert (done.status, done.facts["status"], signal.getsignal(number)) == (1, "interrupted", handler)
    stopped = load(iterate)
    monkeypatch.delenv("FAULT")
    assert cli(*words, "--resume").status == 0
    resumed = load("out" if name == "solve" else "out/torus-00000.h5")
    assert stopped.status == "interrupted" and resumed.history[0].residual < stopped.history[0].residual / 10
    assert not Path("out/iterate.h5").exists()


def test_ctrl_c_stops_at_once_only_when_it_is_pressed_again_later(monkeypatch):
    with interruption.watch():
        monkeypatch.setattr(time, "monotonic", lambda: 0.0)
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(interruption.Interrupted):
            interruption.check()
        monkeypatch.setattr(time, "monotonic", lambda: 2.0)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    interruption.check()  # the request has ended with its block


def test_a_signal_ends_a_family_after_its_last_whole_torus(cli, faulty, monkeypatch):
    monkeypatch.setenv("FAULT", f"signal 0.56 {int(signal.SIGTERM)}")
    done = cli("continue", faulty, "-o", "out", "--json")
    assert (done.status, done.facts["status"]) == (1, "interrupted")
    assert done.facts["tori"] == len(table("out")) == len(contents("out")) > 1


def test_sigterm_to_mpiexec_saves_the_iterate(faulty, wait_for):
    environment = {"FAULT": "wait", "OMPI_MCA_odls_base_sigkill_timeout": "3"}
    job = start(["-m", "newtori", "solve", faulty, "-o", "a.h5"], 2, env=environment)
    wait_for("waiting", job)
    job.terminate()
    wait_for("signals", job)
    job.send_signal(signal.SIGSTOP)  # or the ranks would have to save before the launcher loses patience
    Path("proceed").touch()
    wait_for("a.h5", job)
    job.send_signal(signal.SIGCONT)
    job.communicate(timeout=300)
    assert load("a.h5").status == "interrupted"


@pytest.mark.skipif(not shutil.which("setpriv"), reason="./run needs util-linux to shield the launcher")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_run_script_waits_for_a_slow_step_after_a_signal(faulty, wait_for, number):
    words = [ROOT / "run", "-n", "2", "solve", faulty, "-o", "a.h5"]
    environment = {**os.environ, "FAULT": "wait", "OMPI_MCA_mpi_yield_when_idle": "1"}
    environment["OMPI_MCA_odls_base_sigkill_timeout"] = "0"  # if the signal reaches the launcher, any step is too slow
    pipes = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # A suite that runs in the background ignores SIGINT. The script would inherit that, and could not trap it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        job = subprocess.Popen(words, env=environment, text=True, start_new_session=True, **pipes)
    finally:
        signal.signal(signal.SIGINT, before)
    wait_for("waiting", job)
    os.killpg(job.pid, number)  # as a terminal does
    wait_for("signals", job)
    assert job.poll() is None and not Path("a.h5").exists()
    Path("proceed").touch()
    err = job.communicate(timeout=300)[1]
    assert Path("signals").read_text().split() == ["SIGUSR1"]
    assert (job.returncode, err.count("newtori: interrupted"), load("a.h5").status) == (1, 1, "interrupted")


def test_every_file_opens_after_kills_at_random_moments(cli, faulty, wait_for):
    chance = random.Random(1)
    words = ["continue", faulty, "-o", "out", "--resume", "--set", "continuation.max_step=0.0005"]
    for _ in range(4):
        job = start(["-m", "newtori", *words])
        wait_for(f"out/torus-{len(contents('out')):05d}.h5", job)
        time.sleep(chance.uniform(0, 0.03))
        job.kill()
        job.communicate()
        assert all(load(path).status == "converged" for path in Path("out").glob("*.h5"))
        assert not Path("out/family.csv").exists() or all(row["grid"] for row in table("out"))
    before = contents("out")
    died = newtori(*words, env={"FAULT": f"die 0 {chance.randrange(1000, 8000)}"})  # in the middle of a file
    assert died.returncode == -signal.SIGXFSZ and list(Path("out").glob(".*.part")) and contents("out") == before
    assert cli(*words[:-1], "continuation.max_step=0.05").status == 0
    whole_family("out", 0.8)


def test_a_family_killed_on_two_ranks_resumes_on_three(cli, faulty, wait_for):
    words = ["continue", faulty, "-o", "out", "--set", "continuation.to=0.62"]
    job = start(["-m", "newtori", *words], 2, env={"FAULT": "wait 0.53"})
    wait_for("waiting", job)
    for process in [*psutil.Process(job.pid).children(recursive=True), job]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    job.communicate(timeout=300)
    before = contents("out")
    assert newtori(*words, "--resume", ranks=3).returncode == 0
    paths = sorted(Path("out").glob("*.h5"))
    ranks = [cli("info", path, "--json").facts["ranks"] for path in paths]
    assert ranks == [2] * len(before) + [3] * (len(whole_family("out", 0.62)) - len(before)) and {*ranks} == {2, 3}
    assert before.items() < contents("out").items() and cli("verify", paths[-1]).status == 0


def test_a_family_with_an_event_is_the_same_after_a_kill_and_other_ranks():
    assert [is_same for *_, is_same in kills.trials(1, 0, ["events"])] == [True]


def test_a_slow_guess_shows_progress_and_ends_at_a_signal(tmp_path):
    (tmp_path / "m.py").write_text(
        "import time\ndef f(x):\n    time.sleep(0.01 * (x.shape[1] == 1))\n    return x / 2\n"
    )
    (tmp_path / "c.toml").write_text('[system]\nfile="m.py"\nmap="f"\ndimension=1\n[guess]\nstart=1\ntransient=1000000')
    job = start(["-m", "newtori", "solve", "c.toml"], cwd=tmp_path)
    try:
        assert any(line.startswith("making a first guess: ") for line in job.stderr)
    finally:
        job.terminate()
    assert "interrupted" in job.communicate(timeout=300)[1]


def case_with_data(parameter):
    """x' = x/2 + (offset + parameter) + cos θ, whose mean is twice that sum. The offset comes from a file."""
    Path("offset.txt").write_text("1")
    Path("model.py").write_text(
        "import numpy as np\nOFFSET = float(np.loadtxt('offset.txt'))\n"
        f"def step(x, theta, {parameter}):\n    return x / 2 + OFFSET + {parameter} + np.cos(theta[0])\n"
    )
    Path("case.toml").write_text(
        '[system]\nfile = "model.py"\nmap = "step"\ndimension = 1\nfrequencies = [1.0]\n'
        f"[parameters]\n{parameter} = 0.0\n[guess]\nmean = [0.0]\n"
        f'[continuation]\nparameter = "{parameter}"\nto = 0.5\n'
    )


def test_resuming_does_not_trust_a_torus_after_the_models_data_have_changed(cli, refused):
    case_with_data("a")
    assert cli("solve", "case.toml").status == cli("continue", "case.toml", "-o", "family").status == 0
    Path("offset.txt").write_text("2")
    assert cli("solve", "case.toml", "--resume").status == 0
    assert load("case.h5").coefficient(0)[0] == pytest.approx(4)
    assert "no longer solve" in refused("continue", "case.toml", "-o", "family", "--resume")


@pytest.mark.parametrize("name", ["status", "index", "amplitude", "error", "grid"])
def test_a_parameter_may_have_the_name_of_a_column(cli, name):
    case_with_data(name)
    assert cli("continue", "case.toml", "-o", "family").status == 0
    last = table("family")[-1]
    assert (
        float(last[name]) == 0.5
        and last[f"{name}_"]
        and last["status_" if name == "status" else "status"] == "converged"
    )
