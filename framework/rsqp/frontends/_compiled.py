"""CasADi expressions as the callbacks of a problem."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, lazy, read_only, with_entries
from rsqp._base.errors import EvaluationError
from rsqp.frontends._separable import casadi, hessian_of_sum, jacobian_by_rows

__all__ = ["callbacks", "casadi"]

Terms = Callable[[Any], Any]  # from the weights of g and f, to the summands of the Lagrangian
DENSE_HESSIAN = 4_000_000  # entries: CasADi takes minutes to build more, if they fill a block
LONG_ROW = 30  # entries: with fewer, a Hessian has few colours


def callbacks(
    x: Any,
    f: Any,
    g: Any,
    start: Array,
    linear: tuple[Any, Any] | None = None,
    terms: Terms | None = None,
) -> dict[str, Any]:
    """The functions of a `Problem`, as its fields. Each is built on first use.

    `linear` holds matrices whose products with x add to f and to g. They are kept from CasADi's
    differentiation, which takes time in proportion to the longest row and the longest column.
    """
    costs, slopes = linear or (casadi.DM(1, x.numel()), casadi.DM(g.numel(), x.numel()))
    fields: dict[str, Any] = {
        "objective": _Compiled([x], lambda: f + casadi.mtimes(costs, x)),
        "gradient": _Compiled([x], lambda: casadi.gradient(f, x) + costs.T),
    }
    if g.numel():
        fields["constraints"] = _Compiled([x], lambda: g + casadi.mtimes(slopes, x))
        fields["jacobian"] = _Compiled(
            [x], lambda: _jacobian(g, x, terms is not None) + slopes, is_matrix=True
        )
    hessian = _Hessian(x, f, g, start, dict(fields), terms)
    return fields | {"hessian": hessian, "hessian_sparsity": lambda: hessian.pattern}


def _jacobian(g: Any, x: Any, is_crowded: bool) -> Any:
    found = jacobian_by_rows(g, x) if is_crowded else None
    return casadi.jacobian(g, x) if found is None else found


class _Hessian:
    """A sparse matrix, or an operator if that would be large and dense."""

    def __init__(
        self, x: Any, f: Any, g: Any, start: Array, first: dict[str, Any], terms: Terms | None
    ) -> None:
        self._x, self._start, self._first, self._count = x, start, first, g.numel()
        weights, vector = type(x).sym("weights", g.numel()), type(x).sym("vector", x.numel())
        self._lagrangian: Callable[[], Any] = lambda: f + casadi.dot(weights, g) if g.numel() else f
        self._matrix = _Compiled([x, weights], lambda: self._built(weights, terms), is_matrix=True)
        self._product = _Compiled(
            [x, weights, vector], lambda: casadi.jtimes(self._slope(), x, vector)
        )

    def __call__(self, x: Array, weights: Array) -> Any:
        if not self._is_dense:
            return self._matrix(x, weights)
        return LinearOperator((x.size, x.size), lambda v: self._product(x, weights, v), dtype=float)

    def _built(self, weights: Any, terms: Terms | None) -> Any:
        if terms and (length := np.median(np.diff(self.pattern.indptr))) > LONG_ROW:
            found = hessian_of_sum(terms(casadi.vertcat(weights, 1)), self._x, float(length))
            if found is not None:
                return found
        return casadi.hessian(self._lagrangian(), self._x)[0]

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
    indices = (np.array(part, dtype=np.int32) for part in (pattern.row(), pattern.colind()))
    layout = sparse.csr_array((np.ones(pattern.nnz()), *indices), shape=pattern.shape[::-1])
    layout.sum_duplicates()  # there are none, and this notes it
    layout.indices, layout.indptr = read_only(layout.indices), read_only(layout.indptr)
    return layout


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
