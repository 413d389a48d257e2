"""The reference of `rsqp.strategy`, from its docstrings and the comments on its fields."""

import ast
import importlib
import inspect
import re
from collections.abc import Iterator
from types import ModuleType

from rsqp import strategy


def strategy_reference() -> str:
    lines = ["# Strategy reference", ""]
    lines += ["Everything in `rsqp.strategy`. This page is the output of `rsqp list reference`."]
    for name in sorted(strategy.__all__, key=lambda name: (name.islower(), name.lower())):
        node, source = _definition(strategy, name)
        lines += ["", f"## {name}", "", *_described(node, source)]
    return "\n".join(lines) + "\n"


def _definition(module: ModuleType, name: str) -> tuple[ast.stmt, list[str]]:
    """The statement that defines a name, and the lines of its file."""
    text = inspect.getsource(module)
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            return _definition(importlib.import_module(node.module or ""), name)
        if _name(node) == name:
            return node, text.splitlines()
    raise LookupError(name)


def _name(node: ast.stmt) -> str:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        return ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
    return getattr(node, "name", "_")


def _described(node: ast.stmt, source: list[str]) -> Iterator[str]:
    if not isinstance(node, ast.ClassDef):
        yield from (f"`{_form(node)}`", "", _words(node, source))
        return
    yield ast.get_docstring(node) or ""
    if "Strategy" in map(ast.unparse, node.bases):
        yield from ("", "It is a [Strategy](#strategy).")
    for method in node.body:
        if isinstance(method, ast.FunctionDef) and method.name == "__init__" and node.bases:
            yield from ("", f"`{node.name}{_form(method)[8:].removesuffix(' -> None')}`")
    members = [m for m in node.body if not _name(m).startswith("_")]
    if members:
        yield from ("", "| Member | Meaning |", "|---|---|")
    for member in members:
        cells = f"`{_form(member)}`", " ".join(_words(member, source).split())
        yield "| {} | {} |".format(*(cell.replace("|", "\\|") for cell in cells))


def _form(node: ast.stmt) -> str:
    if isinstance(node, ast.FunctionDef):
        marks, returned = set(map(ast.unparse, node.decorator_list)), node.returns
        kind = ast.unparse(returned).replace("'", "") if returned else ""
        if marks & {"lazy", "property"}:
            return f"{node.name}: {kind}"
        arguments = re.sub(r"^(self|cls)(, )?", "", ast.unparse(node.args)).replace("'", "")
        return f"{'classmethod ' * ('classmethod' in marks)}{node.name}({arguments}) -> {kind}"
    return re.sub(r"attrs\.field\(.*", "empty", ast.unparse(node))


def _words(node: ast.stmt, source: list[str]) -> str:
    if isinstance(node, ast.FunctionDef):
        is_abstract = "abstractmethod" in map(ast.unparse, node.decorator_list)
        return "**Required.** " * is_abstract + (ast.get_docstring(node) or "")
    comment = source[(node.end_lineno or 0) - 1].partition("  # ")[2]
    return comment or ("Its key in a config." if _name(node) == "kind" else "")
