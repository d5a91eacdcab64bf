"""The package's layering, its recipes, and the code in its docs."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re
import shutil
import sys
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import pytest
from matplotlib.image import imread
from rigs import ROOT, python

import minimax_torch
from minimax_torch._app.config import loading
from minimax_torch._app.config.schema import Config

LAYERS = [
    {"_app.cli"},
    {"_app.commands"},
    {"_app.reports", "_app.exports"},
    {"_app.runs"},
    {"_app.threats"},
    {"_app.models"},
    {"_legacy.readers", "_legacy.tables"},
    {"_app.data"},
    {"_app.data.tables"},
    {"_app.data.raw"},
    {"_app.config"},
    {"_app.files", "_app.text", "_app.user_code"},
    {"_app.errors"},
    {"huggingface", "_huggingface", "lightning"},
    {"_audit"},
    {"formulations"},
    {"_certification"},
    {"_evaluation", "_monitoring"},
    {"_optimizer"},
    {"_training", "_solving"},
    {"_problem"},
    {"_adversary"},
    {"_model", "_legacy"},
    {
        "edits",
        "prox",
        "_muon",
        "_tensors",
        "_checks",
        "_statistics",
        "_torch_internals",
        "__version__",
    },
]
SOURCES = [
    path for path in (ROOT / "minimax_torch").rglob("*.py") if not path.name.startswith("__")
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = minimax_torch, minimax_torch.edits, minimax_torch.prox, minimax_torch.formulations


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])


def imported(path):
    """Yield the dotted name within the package behind each import, relative or absolute."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.partition(".")[2] for name in names if name.startswith("minimax_torch."))


def innermost(name, parts):
    """Return the longest of the parts that is this dotted name or holds it."""
    return max((part for part in parts if f"{name}.".startswith(f"{part}.")), key=len)


def test_imports_run_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in SOURCES:
        own = innermost(module_of(path), depth)
        targets = {innermost(name, depth) for name in imported(path)}
        assert all(depth[target] >= depth[own] for target in targets), path
        assert {"_training": "_solving", "_solving": "_training"}.get(own) not in targets, path


def test_the_command_line_has_no_import_circle():
    paths = (ROOT / "minimax_torch" / "_app").rglob("*.py")
    graph = {module_of(path).removesuffix(".__init__"): path for path in paths}
    for module, path in graph.items():
        graph[module] = {innermost(n, graph) for n in imported(path) if n.startswith("_app.")}
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle


def test_import_loads_nothing_heavier_than_torch():
    code = "import sys, torch; a = {*sys.modules}; import minimax_torch; print(*{*sys.modules} - a)"
    loaded = {name.split(".")[0] for name in python("-W", "ignore", "-c", code).split()}
    assert loaded - set(sys.stdlib_module_names) <= {"minimax_torch", "torch"}


def test_a_wheel_holds_every_module_and_config():
    for folder in ("minimax_torch", "configs"):
        shutil.copytree(ROOT / folder, Path("source", folder))
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    python("-c", "import os, setuptools.build_meta as b; os.chdir('source'); b.build_wheel('..')")
    names = set(zipfile.ZipFile(next(Path().glob("*.whl"))).namelist())
    assert {path.relative_to(ROOT).as_posix() for path in SOURCES} <= names
    assert {f"minimax_torch/_configs/{name}.yaml" for name in loading.shipped()} <= names


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text()], ids=lambda path: path.stem
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted or "+SKIP" in path.read_text()
    assert not result.failed


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_documents_its_arguments_and_has_an_example(module):
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member) and member is not minimax_torch.Status:
            assert ">>>" in member.__doc__, name
            arguments = inspect.signature(member).parameters
            assert [
                key for key in arguments if not re.search(rf"^ +\**{key}:", member.__doc__, re.M)
            ] == [], name


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_code_in_the_docs_runs(page):
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
        exec(compile(block, page, "exec"), namespace)
    if page.parent.name == "tutorials":
        assert imread(f"{page.stem}.png").std() > 0.05  # not blank


def test_docs_cover_every_public_name_and_config_key():
    api, keys = ((ROOT / "docs" / page).read_text() for page in ("api.md", "configs.md"))
    for module in PUBLIC:
        assert [name for name in module.__all__ if f"`{name}`" not in api] == []
    assert [key for key in loading.flat(Config()) if f"`{key}`" not in keys] == []


def test_every_recipe_is_tested_and_uses_the_public_interface():
    tests = "".join(path.read_text() for path in (ROOT / "tests" / "recipes").glob("*.py"))
    for path in (ROOT / "recipes").glob("*.py"):
        assert f'"{path.stem}"' in tests and "minimax_torch._" not in path.read_text(), path
