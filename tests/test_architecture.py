"""Imports point back along the flow of the data, and each part keeps to its job."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import censspatial
import truncell

LAYERS = [
    *("_version", "_messages", "_machine", "_seeds", "_parallel", "_drawing", "_files", "_samples"),
    *("_inputs", "_parameters", "_transforms", "_covariance", "_solvers", "_model"),
    *("_likelihood", "_observation", "_fitting", "_inference", "_storage"),
    *("_geography", "_prediction", "_checking", "_decisions", "_api", "datasets"),
    *("plots", "_report", "_requests", "_cli", "__main__", "__init__"),
]
EDGE = ("plots", "_report", "_requests", "_cli")


def modules(package):
    """Each module's name, without the package's, and its source."""
    root = Path(package.__file__).parent
    for path in root.rglob("*.py"):
        yield ".".join(path.relative_to(root).with_suffix("").parts), path.read_text("utf-8")


def imported(node):
    """What a module imports, late imports and those for annotations included."""
    for each in ast.walk(node):
        if isinstance(each, ast.Import | ast.ImportFrom):
            prefix = f"{each.module}." if isinstance(each, ast.ImportFrom) else ""
            yield from (prefix + name.name for name in each.names)


def imports(package):
    return [
        (module, name.split("."))
        for module, source in modules(package)
        for name in imported(ast.parse(source))
    ]


def test_no_import_reaches_forward():
    pairs = {
        (module.split(".")[0], name[1])
        for module, name in imports(censspatial)
        if name[0] == "censspatial"
    }
    assert {pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])} == set()


@pytest.mark.parametrize("package", [censspatial, truncell])
def test_no_imports_run_in_a_circle(package):
    graph = {module: set() for module, _ in modules(package)}
    for module, name in imports(package):
        if name[0] == package.__name__:
            graph[module] |= {".".join(name[1:]), ".".join(name[1:-1])} & set(graph)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 40


def test_no_class_name_is_used_twice():
    names = Counter(
        node.name.lstrip("_")
        for package in (censspatial, truncell)
        for _, source in modules(package)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_prediction_and_decisions_do_not_know_how_rows_are_observed():
    """Their code, that is. A note to the user, or a public docstring, may name t noise."""
    knowing = {
        module
        for module, source in modules(censspatial)
        if module.split(".")[0] in ("_prediction", "_checking", "_decisions")
        if re.search(r"StudentT|student_t|\bdf_|\bDF\b|noise\.df\b", source)
    }
    assert knowing == set()


def test_every_file_that_the_manual_points_to_exists():
    root = Path(__file__).parents[1]
    pages = "".join(page.read_text("utf-8") for page in (root / "docs").glob("*.md"))
    paths = set(re.findall(r"`((?:censspatial|truncell)/[\w/.]+)`", pages))
    assert len(paths) > 15
    assert [path for path in paths if not (root / path).exists()] == []


def test_truncell_stands_alone():
    assert not {name[0] for _, name in imports(truncell)} & {"censspatial", "pandas", "statsmodels"}


def test_truncells_internals_come_through_one_module():
    inner = {name[1] for _, name in imports(censspatial) if name[0] == "truncell" and name[1:]}
    assert inner == {"_support"}


def test_the_edge_uses_the_public_interface():
    root = Path(censspatial.__file__).parent
    files = [
        path for folder in EDGE for path in (root / folder).rglob("*.*") if path.suffix != ".pyc"
    ]
    reaching = [
        path.name for path in files if re.search(r"\._(spec|fit)\b", path.read_text("utf-8"))
    ]
    assert len(files) > len(EDGE)
    assert reaching == []


def test_a_parameter_is_spelled_only_in_its_part():
    spelling = {
        module
        for module, source in modules(censspatial)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and node.value in ("sigma2", "phi", "tau2", "angle")
    }
    # The paper's table has columns of those names.
    assert {module.split(".")[0] for module in spelling} == {"_covariance", "datasets"}


def test_every_public_method_has_a_docstring():
    classes = [
        member
        for package in (censspatial, truncell)
        for name in package.__all__
        if inspect.isclass(member := getattr(package, name))
    ]
    bare = [
        f"{owner.__name__}.{name}"
        for owner in classes
        for name, member in vars(owner).items()
        if not name.startswith("_") and hasattr(member, "__get__")
        if not inspect.getdoc(getattr(owner, name))
    ]
    assert bare == []
