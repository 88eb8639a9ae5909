"""Imports point back along the flow of the data."""

import ast
from pathlib import Path

import censspatial
import truncell

LAYERS = [
    *("_version", "_messages", "_parallel", "_files", "_samples", "_covariance", "_model"),
    *("_fitting", "_results", "_prediction", "_checking", "_api", "datasets", "plots", "_report"),
    *("_cli", "__main__", "__init__"),
]


def imports(package):
    root = Path(package.__file__).parent
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                layer = path.relative_to(root).parts[0].removesuffix(".py")
                yield from ((layer, (prefix + name.name).split(".")) for name in node.names)


def test_only_plot_trace_reaches_forward():
    pairs = {(layer, name[1]) for layer, name in imports(censspatial) if name[0] == "censspatial"}
    assert {pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])} == {
        ("_api", "plots")
    }


def test_truncell_stands_alone():
    assert not {name[0] for _, name in imports(truncell)} & {"censspatial", "pandas", "statsmodels"}
