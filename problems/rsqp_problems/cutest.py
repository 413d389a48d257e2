"""CUTEst, through the S2MPJ translation that the package optiprofiler ships (extra `cutest`)."""

import builtins
import csv
import difflib
import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rsqp import EvaluationError, InputError, Problem
from rsqp.strategy import Array, Matrix
from rsqp_problems._s2mpj import quicken

MAX_SIZE = 100_000  # S2MPJ builds a problem in Python loops, and would take hours over more


def _folder() -> Path:
    # The files are read in place: importing optiprofiler would load pandas and matplotlib.
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        raise InputError(
            """CUTEst needs the extra 'cutest'. Run: pip install "optiprofiler>=2.0,<3" """
            "(or, in a clone of rsqp, pip install '.[cutest]')"
        )
    return Path(package.origin).parent / "problem_libs" / "s2mpj"


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


@functools.cache
def _best_values() -> dict[str, float | None]:
    rows = _rows(Path(__file__).with_name("cutest_reference.csv"))
    return {row["name"]: float(row["best_f"]) if row["best_f"] else None for row in rows}


@functools.cache
def _catalogue() -> dict[str, dict[str, float]]:
    """Each problem's sizes, for a study's filters."""
    columns = {"n": "dim", "m": "mcon", "equalities": "m_eq", "bounds": "mb"}
    return {
        row["problem_name"]: {
            **{key: int(row[column]) for key, column in columns.items()},
            "inequalities": int(row["m_ub"]),
            "reference": row["problem_name"] in _best_values(),
        }
        for row in _rows(_folder() / "probinfo_python.csv")
        if row["dim"].isdigit()
    }


def _run(path: Path, names: dict[str, Any]) -> dict[str, Any]:
    exec(compile(path.read_bytes(), path, "exec"), names)
    return names


@functools.cache
def _library() -> Any:
    module = type(builtins)("s2mpjlib")
    _run(_folder() / "src" / "s2mpjlib.py", vars(module))
    return module


@functools.cache
def _native_class(name: str) -> Any:
    files = {
        path.stem.lower(): path for path in (_folder() / "src" / "python_problems").glob("*.py")
    }
    if name.lower() not in files:
        nearest = difflib.get_close_matches(name.lower(), files, n=1)
        advice = f" Did you mean '{files[nearest[0]].stem}'?" if nearest else ""
        raise InputError(f"unknown CUTEst problem '{name}'.{advice}")

    def importer(module: str, *rest: Any) -> Any:
        """Serves the files' `from s2mpjlib import *` without a change to sys.path."""
        return _library() if module == "s2mpjlib" else builtins.__import__(module, *rest)

    path = files[name.lower()]
    return _run(
        path, {"__name__": path.stem, "__builtins__": vars(builtins) | {"__import__": importer}}
    )[path.stem]


def cutest(name: str, *sizes: float) -> Problem:
    """A CUTEst problem, as in cutest:HS71, or with its size parameters, as in cutest:DTOC3,500."""
    owner = _native_class(str(name))
    if any(isinstance(size, int | float) and size > MAX_SIZE for size in sizes):
        raise InputError(f"{owner.__name__}: the limit on a size is {MAX_SIZE:,}, found {sizes}")
    try:
        native = owner(*sizes)
    except (ValueError, LookupError, ArithmeticError) as error:
        raise InputError(
            f"{owner.__name__} cannot be built with the sizes {sizes}: {error}"
        ) from None
    quicken(native)
    has_objective = len(getattr(native, "objgrps", ())) > 0 or hasattr(native, "H")
    n, m = int(native.n), int(getattr(native, "m", 0))

    def call(method: str, x: Array) -> Any:
        try:
            with np.errstate(all="ignore"):
                return getattr(native, method)(x)
        except ArithmeticError as error:
            raise EvaluationError(str(error)) from error

    def hessian(x: Array, weights: Array) -> Matrix:
        total = call("fgHx", x)[2] if has_objective else sparse.csr_array((n, n))
        for weight, term in zip(weights, call("cJHx", x)[2] if m else (), strict=True):
            total = total + weight * term
        return sparse.csr_array(total)

    constraints: dict[str, Any] = {}
    if m:
        constraints = {
            "constraints": lambda x: call("cx", x),
            "jacobian": lambda x: sparse.csr_array(call("cJx", x)[1]),
            "constraint_lower": np.ravel(native.clower),
            "constraint_upper": np.ravel(native.cupper),
        }
    return Problem(
        lambda x: call("fx", x) if has_objective else 0.0,
        np.ravel(native.x0),
        gradient=lambda x: call("fgx", x)[1] if has_objective else np.zeros(n),
        hessian=hessian,
        lower=np.ravel(native.xlower),
        upper=np.ravel(native.xupper),
        name=",".join([f"cutest:{owner.__name__}", *map(str, sizes)]),
        best_objective=None if sizes else _best_values().get(owner.__name__),
        **constraints,
    )


cutest.catalogue = _catalogue  # type: ignore[attr-defined]
