"""The shape of the framework: who may import whom, and who may read what."""

import ast
import graphlib

import pytest

from support import ROOT

PACKAGE = ROOT / "framework" / "rsqp"
LAYERS = ["_base", "_model", "_numerics", "_strategy", "_config", "_engine", "_run"]
WAYS_IN = ["frontends", "compare", "cli"]
# Pyomo asks the first of its solvers, and has no public way to the fields of an ExternalFunction.
OF_PYOMO = {"results._smap"}
OF_PYOMO |= {f"function._{name}" for name in ("library", "function", "fcn", "grad", "hess", "fgh")}
OF_PYOMO |= {"factory._cls", "factory._doc", "call._fcn", "_units._PyomoUnit"}
OF_PYOMO |= {"block._decl_order", "condition._args", "condition._canonical_expression"}
OF_OPENMDAO = {
    "self.supports._read_only",
    "self._problem().model._relevance",
}  # as its own drivers do
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Every module that it imports, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


IMPORTS = {name: set(imported(tree)) for name, tree in MODULES.items()}


def level(module):
    """The public modules stand beside the front ends."""
    part = [*module.split("."), ""][1]
    return (LAYERS + WAYS_IN).index(part if part in LAYERS + WAYS_IN else "frontends")


def test_the_top_level_holds_only_public_modules_and_the_layers():
    private = {path.stem for path in PACKAGE.glob("_[a-z]*")}
    assert private == set(LAYERS)


def test_imports_run_one_way():
    upwards = [
        (name, target)
        for name, targets in IMPORTS.items()
        for target in targets & MODULES.keys()
        if level(target) > level(name) and name != "rsqp.__main__"
    ]
    assert upwards == []


def test_no_import_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= MODULES.keys()


def test_the_engine_imports_no_qp_or_lu_library():
    engine = set().union(*(found for name, found in IMPORTS.items() if "._engine" in name))
    assert not [name for name in engine if name.startswith(("daqp", "scipy", "nbklu", "qdldl"))]


@pytest.mark.parametrize("name", MODULES)
def test_underscore_members_stay_in_their_file(name):
    nodes = list(ast.walk(MODULES[name]))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    foreign = [n for n in attributes if n.attr[0] == "_" != n.attr[-1] and n.attr not in own]
    assert set(map(ast.unparse, foreign)) <= OF_PYOMO | OF_OPENMDAO
