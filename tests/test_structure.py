"""Imports run one way, and the public surface is the one that the manual lists."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

from tools import api_reference

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_legacy",
    "_errors",
    "methods",
    "_flags",
    "_progress",
    "_threads",
    "_parallel",
    "linalg",
    "_ids",
    "io",
    "presentation",
    "estimators",
    "weights",
    "design",
]
LAYERS += ["results", "models", "studies", "simulate", "replication", "cli", "__main__"]


def name_of(path):
    return ".".join(path.relative_to(ROOT / "spdyn").with_suffix("").parts).removesuffix("__init__").strip(".")


def imports_of(path):
    tree, parts = ast.parse(path.read_text(encoding="utf-8")), path.relative_to(ROOT / "spdyn").parts
    for_types = [each for each in tree.body if isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING"]
    tree.body = [each for each in tree.body if each not in for_types]
    nodes = (each for each in ast.walk(tree) if isinstance(each, ast.ImportFrom) and each.level)
    names = (".".join([*parts[: -node.level], node.module or each.name]) for node in nodes for each in node.names)
    return set(names) - {"__version__"}


IMPORTS = {name_of(path): imports_of(path) for path in (ROOT / "spdyn").rglob("*.py") if name_of(path)}


def test_no_module_imports_from_a_layer_above_or_in_a_circle():
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    assert [(module, each) for module, used in IMPORTS.items() for each in used if layer(each) > layer(module)] == []
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["replicate", "--help"]])
def test_help_waits_for_no_heavy_library(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "spdyn", *arguments], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert ("Usage: spdyn" in run.stdout, loaded & {"numpy", "pandas", "scipy", "joblib"}) == (True, set())


def test_the_api_reference_is_current():
    assert api_reference.page() == api_reference.PAGE.read_text(encoding="utf-8"), "run python -m tools.api_reference"
