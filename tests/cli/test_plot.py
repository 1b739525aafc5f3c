from pathlib import Path

import pytest
from in_process import run
from support import EXAMPLES, newtori


@pytest.fixture(autouse=True)
def curve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("solve", EXAMPLES / "golden_curve.toml", "--set", "parameters.K=0.3", "-o", "curve.h5") == 0
    capsys.readouterr()


@pytest.mark.parametrize(
    ("words", "name", "magic"),
    [
        ([], "curve.png", b"\x89PNG"),
        (["-k", "spectrum", "--format", "pdf"], "curve-spectrum.pdf", b"%PDF"),
        (["-c", "s", "q,p", "-o", "A.SVG", "--title", r"$\bad{$"], "A.SVG", b"<?xml"),
    ],
)
def test_the_name_and_the_format_follow_each_other(capsys, words, name, magic):
    assert run("plot", "curve.h5", "--dpi", 40, *words) == 0
    assert capsys.readouterr().out == f"{name}\n" and Path(name).read_bytes().startswith(magic)


def test_a_family_is_drawn_whatever_its_directory_is_called():
    sets = ("continuation.to=0.12", "continuation.max_step=0.01")
    assert run("continue", EXAMPLES / "golden_family.toml", "--set", *sets, "-o", r"$\bad{$.1") == 0
    assert run("plot", r"$\bad{$.1", "--dpi", 40) == 0
    assert Path(r"$\bad{$.1.png").exists()


def test_a_model_file_runs_only_when_asked(capsys):
    assert run("new", "map") == run("solve", "my_map.toml") == 0
    Path("my_map.py").write_text(Path("my_map.py").read_text() + "\nopen('ran', 'w').close()\n")
    assert run("plot", "my_map.h5", "--dpi", 40) == run("export", "my_map.h5") == 0
    assert "--run-model" in capsys.readouterr().err
    assert run("plot", "my_map.h5", "-k", "portrait") == run("plot", "my_map.h5", "-k", "multipliers") == 2
    assert "--run-model" in capsys.readouterr().err and not Path("ran").exists()
    assert run("plot", "my_map.h5", "-k", "portrait", "--run-model", "--dpi", 40) == 0
    assert Path("ran").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["none.h5"], "does not exist"),
        (["."], "family.csv"),
        (["curve.h5", "-o", "a.gif"], ".png, .pdf, .svg"),
        (["curve.h5", "-o", "none/a.png"], "directory does not exist"),
        (["curve.h5", "-o", "curve.h5", "--format", "png"], "the result itself"),
        (["curve.h5", "-k", "portrat"], "did you mean 'portrait'"),
        (["curve.h5", "--dpi", 0], "--dpi"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(capsys, words, message):
    assert run("plot", *words, "-q") == 2  # or a slow start would add a line of progress
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and [path.name for path in Path().iterdir()] == ["curve.h5"]


def test_one_rank_writes_and_no_screen_is_sought():
    done = newtori("plot", "curve.h5", "--dpi", 40, ranks=2, env={"MPLBACKEND": "TkAgg", "DISPLAY": ""})
    assert (done.returncode, done.stdout) == (0, "curve.png\n"), done.stderr
