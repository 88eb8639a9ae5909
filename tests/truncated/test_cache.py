"""The kernels' disk cache, on a copy of the package with one small kernel added."""

import ast
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import censspatial
import truncell

HELPER = """
from truncell._kernels.lanes import inlined

@inlined
def scaled(x):
    return 2 * x
"""
PROBE = """
from truncell._kernels.helper import scaled
from truncell._kernels.lanes import kernel

OFFSET = 1

@kernel
def probe(x):
    return scaled(x) + OFFSET
"""
REPORT = "print([probe(10), len(probe.stats.cache_hits)])"
COMPILED, LOADED = 0, 1
DECORATORS = {"kernel", "inlined", "njit"}


@pytest.fixture
def tree(tmp_path):
    package = Path(truncell.__file__).parent
    shutil.copytree(package, tmp_path / "truncell", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "truncell/_kernels/helper.py").write_text(HELPER)
    (tmp_path / "probe.py").write_text(PROBE)
    return tmp_path


def run(tree, after_import=""):
    """The kernel's result in a new process, and whether it was COMPILED or LOADED."""
    home = str(tree / "home")
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home}
    environment.pop("NUMBA_CACHE_DIR", None)
    code = f"from probe import probe\n{after_import}\n{REPORT}"
    # -B, because Python's own cache would miss an edit that keeps a file's size and time.
    command = [sys.executable, "-B", "-c", code]
    return json.loads(subprocess.check_output(command, cwd=tree, env=environment))


def edit(path, old, new):
    """Change a file, but not its time."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def cache_files(tree):
    return sorted(tree.rglob("*.nb[ic]"))


def test_the_cache_is_reused_until_a_source_changes_and_does_not_grow(tree):
    assert run(tree) == [21, COMPILED]
    size = len(cache_files(tree))
    (tree / "probe.py").touch()
    assert run(tree) == [21, LOADED]

    edit(tree / "truncell/_kernels/helper.py", "2 * x", "3 * x")
    assert run(tree) == [31, COMPILED]
    assert len(cache_files(tree)) == size

    # numba names its files by line number, and a new line moves the kernel.
    edit(tree / "probe.py", "OFFSET = 1", "\nOFFSET = 2")
    assert run(tree) == [32, COMPILED]
    assert len(cache_files(tree)) == size


def test_files_from_numbas_own_cache_are_removed_but_not_another_modules(tree):
    python = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"
    ours, theirs = (tree / f"__pycache__/{name}.f-3.{python}.nbi" for name in ("probe", "other"))
    ours.parent.mkdir()
    ours.touch()
    theirs.touch()
    assert run(tree) == [21, COMPILED]
    assert not ours.exists()
    assert theirs.exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows does not find the user's cache through HOME")
def test_kernels_run_where_no_cache_can_be_written(tree):
    # Plain files stand in the folders' way, because permissions do not bind root.
    for blocked in ("home", "__pycache__", "truncell/_kernels/__pycache__"):
        (tree / blocked).touch()
    assert run(tree) == [21, COMPILED]
    assert cache_files(tree) == []


def test_kernels_run_when_the_cache_is_lost_after_import(tree):
    block = "import os; os.rmdir('__pycache__'); open('__pycache__', 'w').close()"
    assert run(tree, after_import=block) == [21, COMPILED]


def test_a_damaged_cache_is_replaced(tree):
    run(tree)
    for suffix in (".nbi", ".nbc"):
        (damaged,) = tree.rglob(f"*{suffix}")
        damaged.write_bytes(damaged.read_bytes()[:40])
        assert run(tree) == [21, COMPILED]
    assert run(tree) == [21, LOADED]


def unwatched_names(source):
    """What a module's compiled functions take from project files that the digest leaves out."""
    imported, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.ImportFrom(module, names):
                ours = [name for name in names if is_unwatched(origin(module, name.name))]
                imported |= {name.asname or name.name for name in ours}
            case ast.Import(names):
                ours = [name for name in names if is_unwatched(name.name)]
                imported |= {name.asname or name.name.partition(".")[0] for name in ours}
            case ast.FunctionDef(body=body, decorator_list=decorators):
                kinds = {ast.unparse(each).partition("(")[0] for each in decorators}
                if kinds & DECORATORS:
                    parts = [part for statement in body for part in ast.walk(statement)]
                    used |= {part.id for part in parts if isinstance(part, ast.Name)}
    return imported & used


def origin(module, name):
    """The module that defines ``name``, which ``module`` may only pass on."""
    if is_unwatched(module):
        source = Path(importlib.util.find_spec(module).origin).read_text(encoding="utf-8")
        for node in ast.parse(source).body:
            if isinstance(node, ast.ImportFrom) and name in [each.name for each in node.names]:
                return origin(node.module, name)
    return module


def is_unwatched(module):
    ours = module.startswith(("censspatial", "truncell"))
    return ours and not module.startswith("truncell._kernels")


def test_no_kernel_takes_a_helper_or_constant_from_an_unwatched_file():
    offender = PROBE.replace("truncell._kernels.helper", "truncell._types")
    assert unwatched_names(offender) == {"scaled"}
    for package in (censspatial, truncell):
        for path in Path(package.__file__).parent.rglob("*.py"):
            source = path.read_text(encoding="utf-8")
            if any(f"@{decorator}" in source for decorator in DECORATORS):
                assert unwatched_names(source) == set(), path
