"""The Python in the documentation runs, and its links lead somewhere."""

import inspect
import re
import shlex
import shutil
import tomllib

import pytest
from support import EXAMPLES, ROOT, newtori, python

import newtori as package

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def script(page):
    """The page's Python blocks, each on the lines that it has in the page."""
    text, code = page.read_text(), ""
    for block in FENCE.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path):
    # A page may name an example from inside its folder, or from the top of the repository.
    for place in (tmp_path, tmp_path / "examples"):
        shutil.copytree(EXAMPLES, place, dirs_exist_ok=True)
    (tmp_path / "page.py").write_text(script(page))
    done = python("page.py", cwd=tmp_path, env={"MPLBACKEND": "Agg"})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_tutorials_commands_run_on_its_case(tmp_path):
    blocks = FENCE.findall((ROOT / "docs" / "tutorial.md").read_text())
    model, case, commands = (next(code for kind, code in blocks if kind == name) for name in ("python", "toml", "sh"))
    (tmp_path / "beam.py").write_text(model)
    (tmp_path / "beam.toml").write_text(case)
    for line in commands.splitlines():
        done = newtori(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert package.load(tmp_path / "shaken.h5").manifolds()["stable"].rate < 0 and (tmp_path / "shaken.png").exists()


def test_the_reference_has_every_public_name():
    torus = package.load(ROOT / "tests" / "data" / "standard_map.h5")
    names = {*package.__all__, *package.systems.__all__, *(name for name in dir(torus) if name[0] != "_")}
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in names if not re.search(rf"[`.# ]{name}\b", page)] == []
    page += (ROOT / "docs" / "case-file.md").read_text()
    for function in (package.solve, package.continuation, package.branch, package.connections, package.load):
        assert [name for name in inspect.signature(function).parameters if not re.search(rf"\b{name}\b", page)] == []


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == package.__version__
    assert f"\nversion: {package.__version__}\n" in (ROOT / "CITATION.cff").read_text()
