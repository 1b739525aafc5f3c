"""Who may import whom, read from the source, imports inside functions included."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "src" / "newtori"
# Each may import only those before it.
SHARED = [
    "errors",
    "log",
    "profiling",
    "threads",
    "interruption",
    "checks",
    "arrays",
    "digits",
    "expression",
    "locks",
    "native",
]
LAYERS = [*SHARED, "grid", "models", "integrators", "compiler", "equations", "linear", "verdict", "descent", "guesses"]
LAYERS += ["spectrum", "families", "manifolds", "solving", "files", "systems", "manifold", "views", "torus", "api"]
LAYERS += ["bench", "plots", "cli"]


def imports(path):
    """Dotted names, down to the thing imported."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ([*base, *module, alias.name] for alias in node.names)


MODULES = {path.relative_to(PACKAGE): list(imports(path)) for path in PACKAGE.rglob("*.py")}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def importers(library):
    return {path for path, names in MODULES.items() if any(name[0] == library for name in names)}


def test_every_module_belongs_to_a_layer():
    assert set(map(layer_of, MODULES)) == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    ours = [(path, name) for path, names in MODULES.items() for name in names if name[0] == "newtori"]
    assert not [(path, name) for path, name in ours if layer_of(path) == layer and allowed.isdisjoint(name[1:2])]


def test_one_module_imports_petsc():
    assert {path.as_posix() for path in importers("petsc4py")} == {"linear/petsc.py"}


def test_only_the_grid_and_the_report_of_versions_import_mpi():
    assert {path.as_posix() for path in importers("mpi4py") if layer_of(path) != "grid"} <= {"cli/versions.py"}


def test_models_and_integrators_know_nothing_of_the_grid():
    names = [name for path, names in MODULES.items() if layer_of(path) in ("models", "integrators") for name in names]
    assert "grid" not in {name[1] for name in names if name[0] == "newtori"}


def questions_of_kind(source):
    """The lines that ask whether something is of a map or of a flow: by a flag, or by the class of an equation."""
    flags = {"is_whole", "is_field", "is_flow", "is_point", "is_integrated"}
    kinds = {"MapEquation", "FlowEquation", "IntegratedMap", "FlowMap", "SemilinearMap", "Translation", "Derivative"}
    for node in ast.walk(ast.parse(source)):
        is_test = isinstance(node, ast.Compare) or (
            isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass", "getattr")
        )
        names = {getattr(each, key, None) for each in ast.walk(node) for key in ("id", "attr")} if is_test else set()
        if (
            getattr(node, "attr", None) in flags
            or names & kinds
            or (isinstance(node, ast.Constant) and node.value in flags)
        ):
            yield node.lineno


@pytest.mark.parametrize(
    "question",
    ["state.equation.is_whole", "isinstance(a, FlowEquation)", "type(a) is maps.MapEquation", "getattr(a, 'is_field')"],
)
def test_a_question_of_kind_is_recognised(question):
    assert list(questions_of_kind(question))


def test_only_equations_and_files_ask_a_map_from_a_flow():
    """A model says which it is, and so may read that of itself."""
    others = [path for path in MODULES if layer_of(path) not in ("models", "equations", "files")]
    assert not [(path, line) for path in others for line in questions_of_kind((PACKAGE / path).read_text())]
