"""CasADi expressions as the callbacks of a problem. Each takes the parameters last."""

import contextlib
import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, compressed, lazy, with_entries
from rsqp._base.errors import EvaluationError
from rsqp.frontends._casadi.expansion import is_scalar_work
from rsqp.frontends._casadi.values import casadi

DENSE_HESSIAN = 4_000_000  # entries: CasADi takes minutes to build more, if they fill a block
Start = tuple[Array, Array, Array, Array]  # x, its bounds, and p


def callbacks(x: Any, p: Any, f: Any, g: Any, start: Start) -> dict[str, Any]:
    """The functions of a `Problem`, as its fields. A derivative that CasADi lacks is left out."""
    fields: dict[str, Any] = {
        "objective": Compiled([x, p], lambda: f),
        "gradient": Compiled([x, p], lambda: casadi.gradient(f, x)),
    }
    if g.numel():
        fields["constraints"] = Compiled([x, p], lambda: g)
        fields["jacobian"] = Compiled([x, p], lambda: casadi.jacobian(g, x), is_matrix=True)
    hessian = _Hessian(x, p, f, g, start, dict(fields))
    if isinstance(x, casadi.MX):
        lacking = [name for name, function in fields.items() if not function.can_be_built()]
        if lacking or not hessian.can_be_built():
            return {name: function for name, function in fields.items() if name not in lacking}
    return fields | {"hessian": hessian, "hessian_sparsity": lambda: hessian.pattern}


class _Hessian:
    """A sparse matrix, or an operator if that would be large and dense."""

    def __init__(self, x: Any, p: Any, f: Any, g: Any, start: Start, first: dict[str, Any]) -> None:
        self._x, self._start, self._first, self._count = x, start, first, g.numel()
        weights, vector = type(x).sym("weights", g.numel()), type(x).sym("vector", x.numel())
        self._lagrangian: Callable[[], Any] = lambda: f + casadi.dot(weights, g) if g.numel() else f
        self._matrix = Compiled(
            [x, weights, p], lambda: casadi.hessian(self._lagrangian(), x)[0], is_matrix=True
        )
        self._product = Compiled(
            [x, weights, vector, p], lambda: casadi.jtimes(self._slope(), x, vector)
        )

    def __call__(self, x: Array, weights: Array, p: Array) -> Any:
        if not self._is_dense:
            return self._matrix(x, weights, p)
        shape = x.size, x.size
        return LinearOperator(shape, lambda v: self._product(x, weights, v, p), dtype=float)

    def can_be_built(self) -> bool:
        return (self._product if self._is_dense else self._matrix).can_be_built()

    @lazy
    def pattern(self) -> Matrix:
        return None if self._is_dense else _layout(casadi.jacobian_sparsity(self._slope(), self._x))

    def _slope(self) -> Any:
        return casadi.gradient(self._lagrangian(), self._x)

    @lazy
    def _is_dense(self) -> bool:
        """Judged by how many entries of ∇L change with a typical variable."""
        (start, lower, upper, p), random = self._start, np.random.default_rng(0)
        if start.size**2 <= DENSE_HESSIAN:
            return False
        weights, steps = random.uniform(1, 2, self._count), 1e-6 * (1 + abs(start))
        moved = np.clip(start + np.where(start + steps > upper, -steps, steps), lower, upper)

        def slope(x: Array) -> Any:
            terms = weights @ self._first["jacobian"](x, p) if self._count else 0
            return self._first["gradient"](x, p) + terms

        try:
            centre, columns = slope(start), random.choice(start.size, 5)
            probes = (np.where(np.arange(start.size) == j, moved, start) for j in columns)
            changed = [np.count_nonzero(abs(slope(probe) - centre) > 0) for probe in probes]
        except EvaluationError:
            return False
        return bool(np.median(changed) * start.size > DENSE_HESSIAN)


def _layout(pattern: Any) -> Matrix:
    """Ones in the transpose of a pattern: its columns are our rows."""
    return compressed(np.array(pattern.colind()), np.array(pattern.row()), pattern.size1())


class Compiled:
    """An expression as a callback that writes straight into NumPy. It is built on first use."""

    def __init__(
        self, inputs: list[Any], expression: Callable[[], Any], is_matrix: bool = False
    ) -> None:
        self._inputs, self._expression, self._is_matrix = inputs, expression, is_matrix
        self._lock = threading.Lock()  # the buffers serve one call at a time

    def can_be_built(self) -> bool:
        with contextlib.suppress(RuntimeError):
            return bool(self._parts)
        return False

    @lazy
    def _parts(self) -> tuple[Any, Any, list[Array], Array, Matrix]:
        output = self._expression()
        output = output.T if self._is_matrix else casadi.densify(output)
        self._function = casadi.Function("callback", self._inputs, [output])
        buffer, evaluate = self._function.buffer()
        given, entries = [np.zeros(own.nnz()) for own in self._inputs], np.zeros(output.nnz())
        for i, argument in enumerate(given):
            buffer.set_arg(i, argument.data)
        buffer.set_res(0, entries.data)
        if isinstance(self._inputs[0], casadi.MX) and not is_scalar_work(self._function):
            evaluate = _interruptible(evaluate)
        return (
            buffer,
            evaluate,
            given,
            entries,
            _layout(output.sparsity()) if self._is_matrix else None,
        )

    def __call__(self, *arguments: Array) -> Matrix:
        with self._lock:
            buffer, evaluate, given, entries, layout = self._parts
            for place, argument in zip(given, arguments, strict=True):
                place[:] = argument.ravel()
            try:
                evaluate()
            except RuntimeError as error:  # an integrator that fails, say
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from None
                raise EvaluationError(str(error).strip().splitlines()[-1]) from error
            if buffer.ret():
                raise EvaluationError("CasADi could not evaluate the model")
            return entries.copy() if layout is None else with_entries(layout, entries.copy())


def _interruptible(evaluate: Callable[[], None]) -> Callable[[], None]:
    """An integrator takes Ctrl-C for a failed step, and a Callback's is printed and dropped."""

    def call() -> None:
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            return evaluate()
        seen = []

        def handler(*_: Any) -> None:
            seen.append(True)
            raise KeyboardInterrupt

        signal.signal(signal.SIGINT, handler)
        try:
            return evaluate()
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if seen:
                raise KeyboardInterrupt from None

    return call
