import json
from pathlib import Path

import pytest
from in_process import run

from newtori.models.catalogue import BUILT_IN


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_list_has_every_built_in_with_its_parameters(capsys):
    assert run("new") == 0
    listing = capsys.readouterr().out
    assert all(name in listing for name in BUILT_IN) and "kuramoto_sivashinsky (L, modes, ring)" in listing
    assert not list(Path().iterdir())


@pytest.mark.parametrize("kind", [*BUILT_IN, "map", "flow"])
def test_every_starter_solves_as_it_stands(capsys, kind):
    assert run("new", kind) == 0
    assert run("solve", capsys.readouterr().out.split()[-1], "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["status"] == "converged" and facts["error"] <= 1e-10


def test_the_model_is_named_after_the_case_and_lies_beside_it():
    Path("sub").mkdir()
    assert run("new", "Map", "-o", 'sub/Hénon "1"') == run("solve", 'sub/Hénon "1".toml') == 0
    assert Path('sub/Hénon "1".py').exists()


@pytest.mark.parametrize("name", ["my_map.toml", "my_map.py"])
def test_nothing_is_written_if_either_file_exists(capsys, name):
    Path(name).write_text("mine")
    assert run("new", "map") == 2
    assert f"{name} exists" in capsys.readouterr().err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_a_misspelt_system_suggests_the_nearest(capsys):
    assert run("new", "standart_map") == 2
    assert "did you mean 'standard_map'" in capsys.readouterr().err
