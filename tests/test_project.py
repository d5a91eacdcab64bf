"""The package's layering, its recipes, and the code in its docs."""

import ast
import doctest
import importlib
import inspect
import re
import runpy
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from rigs import ROOT, python

import minimax_torch
from minimax_torch._app import config
from minimax_torch._app.schema import Config

LAYERS = [
    {"_app"},
    {"_evaluation", "formulations", "huggingface", "lightning"},
    {"_optimizer"},
    {"_training", "_solving"},
    {"_game"},
    {"_adversary"},
    {"prox", "_muon", "_tensors", "_checks", "__version__"},
]
SOURCES = [
    path for path in (ROOT / "minimax_torch").rglob("*.py") if not path.name.startswith("__")
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = minimax_torch, minimax_torch.prox, minimax_torch.formulations


def test_imports_run_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in SOURCES:
        parts = path.relative_to(ROOT / "minimax_torch").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                assert all(depth[target] >= depth[parts[0]] for target in targets), path
                assert not {"_training", "_solving"} <= {parts[0], *targets}, path


def test_import_loads_nothing_heavier_than_torch():
    code = "import sys, torch; a = {*sys.modules}; import minimax_torch; print(*{*sys.modules} - a)"
    loaded = {name.split(".")[0] for name in python("-W", "ignore", "-c", code).split()}
    assert loaded - set(sys.stdlib_module_names) <= {"minimax_torch", "torch"}


def test_a_wheel_holds_every_module_and_config():
    shutil.copytree(
        ROOT,
        "source",
        ignore=shutil.ignore_patterns(
            ".*", "benchmarks", "runs", "site", "data?*", "build", "*.egg-info"
        ),
    )
    python("-c", "import os, setuptools.build_meta as b; os.chdir('source'); b.build_wheel('..')")
    names = set(zipfile.ZipFile(next(Path().glob("*.whl"))).namelist())
    assert {path.relative_to(ROOT).as_posix() for path in SOURCES} <= names
    assert {f"minimax_torch/_configs/{name}.yaml" for name in config.shipped()} <= names


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text()], ids=lambda path: path.stem
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    result = doctest.testmod(importlib.import_module(name))
    assert not result.failed


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_documents_its_arguments_and_has_an_example(module):
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member) and member is not minimax_torch.Status:
            assert ">>>" in member.__doc__, name
            arguments = inspect.signature(member).parameters
            assert [key for key in arguments if f"{key}:" not in member.__doc__] == [], name


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_code_in_the_docs_runs(page):
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
        exec(compile(block, page, "exec"), namespace)
    if page.parent.name == "tutorials":
        assert Path(f"{page.stem}.png").stat().st_size


def test_docs_cover_every_public_name_and_config_key():
    api, keys = ((ROOT / "docs" / page).read_text() for page in ("api.md", "configs.md"))
    for module in PUBLIC:
        assert [name for name in module.__all__ if name not in api] == []
    assert [key for key in config.flat(Config()) if f"`{key}`" not in keys] == []


RECIPES = {
    "robust_classification": lambda v: (
        v["result"].clean_accuracy >= 0.96 and v["result"].robust_accuracy >= 0.78
    ),
    "trades": lambda v: v["result"].clean_accuracy >= 0.95 and v["result"].robust_accuracy >= 0.78,
    "mart": lambda v: v["result"].clean_accuracy >= 0.95 and v["result"].robust_accuracy >= 0.78,
    "accuracy_floor": lambda v: abs(v["error"] - v["BOUND"]) < 0.01,
    "no_class_left_behind": lambda v: (
        v["optimizer"].metrics["violation/class_loss"] < 0.1 * v["BOUND"]
    ),
    "fair_and_robust": lambda v: (
        v["gaps"][False] > 0.12
        and v["gaps"][True] < v["GAP"] + 0.02
        and v["result"].robust_accuracy > 0.65
    ),
    "domain_rules": lambda v: v["obeyed"] >= 0.99 and v["scores"][True] > v["scores"][False] + 0.03,
    "with_huggingface": lambda v: (
        v["scores"][v["EPS"]] > v["scores"][0.0] + 0.05 and v["metrics"]["eval_loss"] < 0.4
    ),
    "wasserstein": lambda v: abs(v["spent"] / v["BUDGET"] - 1) < 0.05,
    "perceptual": lambda v: v["within"] >= 0.95,
    "class_weights": lambda v: (
        v["result"].converged and torch.isclose(v["weights"].sum(), torch.tensor(1.0).double())
    ),
    "resource_allocation": lambda v: (
        v["result"].converged and v["result"].multipliers["capacity"].any()
    ),
    "with_lightning": lambda v: (
        v["trainer"].current_epoch == 20 and v["result"].robust_accuracy > 0.7
    ),
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "recipes").glob("*.py")), ids=lambda path: path.stem
)
def test_recipe_keeps_its_promise(path):
    assert "minimax_torch._" not in path.read_text()
    assert RECIPES[path.stem](runpy.run_path(str(path), run_name="__main__"))
