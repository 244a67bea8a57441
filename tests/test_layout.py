import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import noma_opt

PACKAGE = Path(noma_opt.__file__).parent
MAY_IMPORT = {
    "model": set(),
    "radio": set(),
    "io": set(),
    "solvers": {"model"},
    "system": {"solvers", "model", "radio"},
    "plots": {"system", "model", "radio"},
    "studies": {"system", "solvers", "model", "radio", "io", "plots"},
}
METHODS = {"optimum", "sca", "block"}
SOLVER_FOLDERS = [path.parent for path in PACKAGE.glob("solvers/*/__init__.py")]
# The baselines stand above `solve`: they state a problem, and call it.
BELOW_SOLVE = [folder for folder in SOLVER_FOLDERS if folder.name != "baselines"]


def imported_by(folder):
    """The package's modules that the files under `folder` import, each as the parts of its name."""
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in folder.rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
    return [name.split(".")[1:] for name in names if name.startswith("noma_opt.")]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    imported = {parts[0] for parts in imported_by(PACKAGE / layer)}
    assert imported & {*MAY_IMPORT, "cli"} <= MAY_IMPORT[layer] | {layer}


@pytest.mark.parametrize("folder", BELOW_SOLVE, ids=lambda path: path.name)
def test_no_folder_of_the_solvers_imports_a_method_or_what_chooses_one(folder):
    imported = {parts[1] for parts in imported_by(folder) if parts[0] == "solvers"}
    assert imported & {*METHODS, "methods", "dispatch", "baselines"} <= {folder.name}


def test_no_module_imports_a_private_name_of_another():
    private = [
        parts for parts in imported_by(PACKAGE) if parts[-1].startswith("_") and parts[-1] != "__version__"
    ]
    assert not private


def circle_in(sources):
    """Modules that import each other in a circle, or None. Imports in functions and for types count too."""
    imports = {}
    for name, source in sources.items():
        nodes = list(ast.walk(ast.parse(source)))
        named = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        imports[name] = named & sources.keys()
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    assert circle_in({name: path.read_text(encoding="utf-8") for name, path in paths.items()}) is None
    assert circle_in({"p.a": "def f():\n    from p.b import g", "p.b": "from p import a"})


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
