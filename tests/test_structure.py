"""Imports run one way."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["_legacy", "_messages", "_errors", "methods", "_progress", "_threads", "_parallel", "linalg", "_ids", "io"]
# Drawing on shapes needs nothing of a model, so that weights can plot themselves.
LAYERS += ["presentation.maps", "estimators", "weights", "design", "presentation", "results", "models", "storage"]
LAYERS += ["studies", "simulate", "replication", "datasets", "cli", "__main__"]
# What has no public equivalent, by the package that uses it.
PRIVATE_ELSEWHERE = {
    ("_errors", "_filters_mutated"),  # warnings
    ("_threads", "_real_set_num_threads"),  # threadpoolctl
    ("design", "_self_levels"),  # How wrapt keeps an attribute on formulaic's proxy of a factor.
    *(("io", name) for name in ("_lbllist", "_nobs", "_nvar")),  # pandas' reader of Stata files
    *(("presentation", name) for name in ("_tc", "_tr")),  # python-docx
    ("storage", "_filename"),  # dateutil
    ("storage", "_unpickle"),  # The one name of ours that a pickle holds.
}
PATHS = sorted((ROOT / "spdyn").rglob("*.py"))
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PATHS}


def name_of(path):
    return ".".join(path.relative_to(ROOT / "spdyn").with_suffix("").parts).removesuffix("__init__").strip(".")


MODULES = {name_of(path): path for path in PATHS if name_of(path)}


def package_of(module):
    return module.partition(".")[0]


def imports_of(module):
    """Those inside functions and those for types alone count too."""
    path = MODULES[module]
    parts, body = path.relative_to(ROOT / "spdyn").parts, TREES[path].body
    found = set()
    for node in (each for statement in body for each in ast.walk(statement)):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = [*parts[: -node.level], *([node.module] if node.module else [])]
            names = (".".join([*source, each.name]) for each in node.names)
            found |= {name if name in MODULES else ".".join(source) for name in names}
    return found - {""}


def test_no_module_imports_from_a_layer_above_even_for_types():
    def layer(module):
        return LAYERS.index("presentation.maps" if module.startswith("presentation.maps") else package_of(module))

    # Old pickles name classes of every layer.
    modules = [each for each in MODULES if package_of(each) != "_legacy"]
    pairs = [(module, each) for module in modules for each in imports_of(module)]
    assert [(module, each) for module, each in pairs if layer(each) > layer(module)] == []


def test_no_package_imports_in_a_circle_even_for_types():
    graph = {
        module: {each for each in imports_of(module) if package_of(each) == package_of(module)} for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_threshold_is_defined_twice():
    for path, tree in TREES.items():
        assigned = [node for node in tree.body if isinstance(node, ast.Assign)]
        targets = [name for node in assigned for target in node.targets for name in ast.walk(target)]
        names = [name.id for name in targets if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store)]
        assert len(names) == len(set(names)), path


def test_no_two_classes_share_a_name():
    names = Counter(each.name for tree in TREES.values() for each in tree.body if isinstance(each, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def members(tree):
    """Each class of a module, with each name that it defines."""
    for definition in ast.walk(tree):
        if not isinstance(definition, ast.ClassDef):
            continue
        for statement in definition.body:
            if isinstance(statement, ast.FunctionDef):
                yield definition, statement.name
            elif isinstance(statement, ast.AnnAssign):
                yield definition, statement.target.id
            elif isinstance(statement, ast.Assign):
                yield from ((definition, ast.unparse(target)) for target in statement.targets)
        for node in ast.walk(definition):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                yield definition, node.attr


def private_reads(tree):
    """The private attributes that a module names on anything but the object of a method."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            owner, name = node.value, node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            owner, name = node.args[0], getattr(node.args[1], "value", "")
        else:
            continue
        if isinstance(name, str) and is_private(name) and ast.unparse(owner) not in ("self", "cls", "super()"):
            yield name


def test_no_module_uses_a_private_attribute_of_another_package():
    """Attributes are told apart by name: one that is used must belong to a class of the same package."""
    classes = {
        node.name: package_of(module)
        for module, path in MODULES.items()
        for node in TREES[path].body
        if isinstance(node, ast.ClassDef)
    }
    owned = set()
    for module, path in MODULES.items():
        package = package_of(module)
        for definition, name in members(TREES[path]):
            bases = [ast.unparse(base).partition("[")[0] for base in definition.bases]
            # A subclass of another package's class does not own what it inherits.
            if all(classes.get(base, package) == package for base in bases):
                owned.add((package, name))
    foreign = {
        (package_of(module), name)
        for module, path in MODULES.items()
        if package_of(module) != "_legacy"
        for name in private_reads(TREES[path])
        if (package_of(module), name) not in owned
    }
    assert foreign - PRIVATE_ELSEWHERE == set()


def test_other_packages_import_only_the_interface_of_weights():
    def may_import(module, target):
        if target == "weights.parts":
            return package_of(module) == "storage"
        return package_of(target) != "weights" or target in ("weights", "weights.interface")

    outside = [module for module in MODULES if package_of(module) not in ("weights", "_legacy")]
    pairs = [(module, target) for module in outside for target in imports_of(module)]
    assert [pair for pair in pairs if not may_import(*pair)] == []


def test_the_interface_of_weights_lists_just_what_other_packages_use():
    from spdyn.weights import interface

    nodes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    used = {alias.name for node in nodes if node.module == "weights.interface" for alias in node.names}
    assert used == set(interface.__all__)


def test_estimators_do_not_know_where_the_linear_algebra_stops_being_exact():
    texts = {each: path.read_text(encoding="utf-8") for each, path in MODULES.items() if each.startswith("estimators")}
    assert [each for each, text in texts.items() if "EXACT_LIMIT" in text] == []


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["replicate", "--help"]])
def test_help_waits_for_no_heavy_library(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "spdyn", *arguments], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert ("Usage: spdyn" in run.stdout, loaded & {"numpy", "pandas", "scipy", "joblib"}) == (True, set())


def test_a_plain_fit_waits_for_no_slow_part_of_scipy():
    program = (
        "import sys, spdyn; w = spdyn.simulate.lattice(9, 9); "
        "spdyn.SAR('y ~ x1', spdyn.simulate.cross_section(w), w).fit(checks=False).summary(); "
        "print(sorted({'scipy.signal', 'scipy.integrate'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"
