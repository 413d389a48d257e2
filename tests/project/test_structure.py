"""The layout that outside programs rely on."""

import ast
import zipfile

import pytest

import rsqp
import rsqp.compare
import rsqp.peer
import rsqp.strategy
from support import ROOT, run_python

PUBLIC = {module.__name__: module.__all__ for module in (rsqp, rsqp.strategy, rsqp.peer)}


def nodes(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield path, node


def imports(folder):
    for path, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((path, node.module, alias.name) for alias in node.names)


def test_the_framework_imports_no_plugin():
    assert [path for path, module, _ in imports("framework") if module.startswith("rsqp_")] == []


@pytest.mark.parametrize("folder", ["strategies", "problems", "examples/rsqp-filter/src"])
def test_plugins_use_only_what_a_stranger_may(folder):
    for path, module, name in imports(folder):
        package = module.partition(".")[0]
        if package == "rsqp":
            assert module in PUBLIC, path
            assert name is None or name in PUBLIC[module], path
        elif package.startswith("rsqp_"):
            assert package in path.parts, path
    for path, node in nodes(folder):
        if (
            isinstance(node, ast.Attribute)
            and node.attr.startswith("_")
            and not node.attr.endswith("__")
        ):
            assert ast.unparse(node.value) == "self", f"{path}: {ast.unparse(node)}"


def test_a_solve_loads_no_extra():
    script = "import sys, rsqp; rsqp.solve(rsqp.load_problem('hs71')); print(*sys.modules)"
    loaded = {
        name.partition(".")[0] for name in run_python("-c", script, check=True).stdout.split()
    }
    extras = {"asdex", "casadi", "cyipopt", "distributed", "jax", "matplotlib", "nbklu"}
    assert not loaded & {*extras, "optiprofiler", "pandas", "pyomo", "unopy"}


@pytest.mark.parametrize(
    ("hidden", "code", "extra"),
    [
        ("casadi", "import rsqp.frontends.casadi", "casadi"),
        ("pyomo", "import rsqp.frontends.pyomo", "pyomo"),
        ("jax", "import rsqp.frontends.jax", "jax"),
        ("optiprofiler", "rsqp.load_problem('cutest:HS7')", "cutest"),
        (
            "nbklu",
            "p = rsqp.load_problem('vdp'); rsqp.solve(p); rsqp.solve(p, {'linear_solver': 'klu'})",
            "klu",
        ),
        (
            "cyipopt",
            "import rsqp.compare as c; c.Study({'problems': ['hs7'], 'peers': ['ipopt']})",
            "ipopt",
        ),
    ],
)
def test_a_missing_extra_is_named(hidden, code, extra):
    last = run_python(
        "-c", f"import sys, rsqp; sys.modules['{hidden}'] = None; {code}"
    ).stderr.splitlines()[-1]
    assert "InputError" in last
    assert f".[{extra}]" in last
    assert f' "{hidden}' in last  # for an install with no folder


def test_the_wheel_holds_three_packages_and_their_data(tmp_path):
    run_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        files = set(wheel.namelist())
    tops = {name.partition("/")[0] for name in files}
    assert tops == {
        "rsqp",
        "rsqp_strategies",
        "rsqp_problems",
        f"rsqp-{rsqp.__version__}.dist-info",
    }
    data = {
        "rsqp/compare/page/report.js",
        "rsqp/frontends/_ipopt/options.txt",
        "rsqp_strategies/presets/default.toml",
        "rsqp_problems/cutest_reference.csv",
    }
    assert data <= files
