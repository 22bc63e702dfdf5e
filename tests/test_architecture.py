"""The rules of docs/architecture.md, read off the source's imports."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = "errors notices prefixes files jaxpr measures model engines circuit montecarlo train paradigms runs report cli"
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in (ROOT / "shem").rglob("*.py")
}


def imported(tree):
    """Every module that a file imports, also within functions and for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in TREES else node.module for name in names)


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items() if module != "shem"}


def test_packages_import_only_from_those_below():
    rank = {f"shem.{name}": number for number, name in enumerate(LAYERS.split())}

    def layer(module):
        return rank[".".join(module.split(".")[:2])]

    own = [(module, name) for module, names in IMPORTS.items() for name in names if name.startswith("shem.")]
    assert [(module, name) for module, name in own if layer(name) > layer(module)] == []


def test_there_is_no_circle_of_imports():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= IMPORTS.keys()


def test_only_the_commands_know_hydra():
    users = {module for module, names in IMPORTS.items() if any(re.match("hydra|omegaconf", name) for name in names)}
    assert {module.split(".")[1] for module in users} == {"cli"}


def test_only_one_folder_uses_jaxs_internals():
    internal = re.compile(r"jax\.(extend|core|interpreters|_src)\b|equinox\.internal")
    users = {
        module
        for module, names in IMPORTS.items()
        for name in [*names, *(ast.unparse(node) for node in ast.walk(TREES[module]) if type(node) is ast.Attribute)]
        if internal.match(name)
    }
    assert {module.split(".")[1] for module in users} == {"jaxpr"}


def test_the_declared_dependencies_are_those_that_are_imported():
    def normal(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = set(map(normal, project["dependencies"]))
    tops = {name.partition(".")[0] for names in IMPORTS.values() for name in names} - {"shem", *sys.stdlib_module_names}
    of_extras = {"joblib", "optuna", "submitit"}  # imported only under the launcher or sweeper that brings them
    distributions = packages_distributions()
    used = {normal(distributions[top][0]) for top in tops - of_extras}
    assert used == declared - {"jaxlib"}  # which is bounded with JAX
