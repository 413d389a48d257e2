"""CasADi expressions as the callbacks of a problem."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, compressed, lazy, with_entries
from rsqp._base.errors import EvaluationError, import_extra

casadi = import_extra("casadi", "casadi")

DENSE_HESSIAN = 4_000_000  # entries: CasADi takes minutes to build more, if they fill a block


def callbacks(x: Any, f: Any, g: Any, start: Array) -> dict[str, Any]:
    """The functions of a `Problem`, as its fields. Each is built on first use."""
    fields: dict[str, Any] = {
        "objective": _Compiled([x], lambda: f),
        "gradient": _Compiled([x], lambda: casadi.gradient(f, x)),
    }
    if g.numel():
        fields["constraints"] = _Compiled([x], lambda: g)
        fields["jacobian"] = _Compiled([x], lambda: casadi.jacobian(g, x), is_matrix=True)
    hessian = _Hessian(x, f, g, start, dict(fields))
    return fields | {"hessian": hessian, "hessian_sparsity": lambda: hessian.pattern}


class _Hessian:
    """A sparse matrix, or an operator if that would be large and dense."""

    def __init__(self, x: Any, f: Any, g: Any, start: Array, first: dict[str, Any]) -> None:
        self._x, self._start, self._first, self._count = x, start, first, g.numel()
        weights, vector = type(x).sym("weights", g.numel()), type(x).sym("vector", x.numel())
        self._lagrangian: Callable[[], Any] = lambda: f + casadi.dot(weights, g) if g.numel() else f
        self._matrix = _Compiled(
            [x, weights], lambda: casadi.hessian(self._lagrangian(), x)[0], is_matrix=True
        )
        self._product = _Compiled(
            [x, weights, vector], lambda: casadi.jtimes(self._slope(), x, vector)
        )

    def __call__(self, x: Array, weights: Array) -> Any:
        if not self._is_dense:
            return self._matrix(x, weights)
        return LinearOperator((x.size, x.size), lambda v: self._product(x, weights, v), dtype=float)

    @lazy
    def pattern(self) -> Matrix:
        return None if self._is_dense else _layout(casadi.jacobian_sparsity(self._slope(), self._x))

    def _slope(self) -> Any:
        return casadi.gradient(self._lagrangian(), self._x)

    @lazy
    def _is_dense(self) -> bool:
        """Judged by how many entries of ∇L change with a typical variable."""
        start, random = self._start, np.random.default_rng(0)
        if start.size**2 <= DENSE_HESSIAN:
            return False
        weights = random.uniform(1, 2, self._count)

        def slope(x: Array) -> Any:
            return self._first["gradient"](x) + (
                weights @ self._first["jacobian"](x) if self._count else 0
            )

        try:
            centre, columns = slope(start), random.choice(start.size, 5)
            probes = (
                start + 1e-6 * (1 + abs(start)) * (np.arange(start.size) == j) for j in columns
            )
            changed = [np.count_nonzero(abs(slope(probe) - centre) > 0) for probe in probes]
        except EvaluationError:
            return False
        return bool(np.median(changed) * start.size > DENSE_HESSIAN)


def _layout(pattern: Any) -> Matrix:
    """Ones in the transpose of a pattern: its columns are our rows."""
    return compressed(np.array(pattern.colind()), np.array(pattern.row()), pattern.size1())


class _Compiled:
    """An expression as a callback that writes straight into NumPy."""

    def __init__(
        self, inputs: list[Any], expression: Callable[[], Any], is_matrix: bool = False
    ) -> None:
        self._inputs, self._expression, self._is_matrix = inputs, expression, is_matrix
        self._lock = threading.Lock()  # the buffer serves one call at a time

    @lazy
    def _parts(self) -> tuple[Any, Any, Any, int, Matrix]:
        output = self._expression()
        output = output.T if self._is_matrix else casadi.densify(output)
        function = casadi.Function("callback", self._inputs, [output])
        layout = _layout(output.sparsity()) if self._is_matrix else None
        buffer, evaluate = function.buffer()
        return function, buffer, evaluate, output.nnz(), layout

    def __call__(self, *arguments: Array) -> Matrix:
        with self._lock:
            _, buffer, evaluate, size, layout = self._parts
            given = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
            entries = np.empty(size)
            for i, argument in enumerate(given):
                buffer.set_arg(i, argument.data)
            buffer.set_res(0, entries.data)
            try:
                evaluate()
            except RuntimeError as error:  # an integrator that fails, say
                raise EvaluationError(str(error).strip().splitlines()[-1]) from error
            if buffer.ret():
                raise EvaluationError("CasADi could not evaluate the model")
        return with_entries(layout, entries) if self._is_matrix else entries
