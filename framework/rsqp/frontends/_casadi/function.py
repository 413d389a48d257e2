"""A solver as a `casadi.Function`, which can be part of an expression."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rsqp._base.arrays import lazy
from rsqp._base.errors import InputError
from rsqp._run.result import Result
from rsqp.frontends._casadi.nlp import INPUTS
from rsqp.frontends._casadi.options import OF_DERIVATIVES
from rsqp.frontends._casadi.outputs import OUTPUTS
from rsqp.frontends._casadi.solver import NlpSolver, nlp_of_solver, stats_from_start
from rsqp.frontends._casadi.values import casadi, compiled, plain

# The methods that return a Function which calls this one.
_EMBEDDING = (
    *("map", "mapaccum", "mapsum", "fold", "wrap"),
    *("factory", "jacobian", "forward", "reverse"),
)
# CasADi does not keep a Callback alive for the expressions that call it.
_embedded: dict[int, "NlpFunction"] = {}
_casadis_nlpsol = compiled.nlpsol  # from before any replacement


class Refusal(InputError, RuntimeError):
    """Programs that were written for CasADi catch only the second."""


@contextlib.contextmanager
def refusing_as_casadi() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Refusal(str(error)) from error


class NlpFunction(casadi.Callback):  # type: ignore[misc]
    """`result` is rsqp's last result."""

    def __init__(
        self,
        name: str,
        plugin: str,
        nlp: Any,
        options: Mapping[str, Any],
        scales: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self._options = dict(options)
        with refusing_as_casadi():
            self._solver = NlpSolver(name, plugin, nlp, options, scales)
        self._lock = threading.RLock()
        self._shapes = nlp_of_solver(self._solver).shapes | {"f": (1, 1)}
        differentiable = {
            key: options[key] for key in ("is_diff_in", "is_diff_out") & options.keys()
        }
        self.construct(name, differentiable)

    def __reduce__(self) -> tuple[Any, ...]:
        _, arguments = self._solver.__reduce__()
        return NlpFunction, arguments

    def __copy__(self) -> "NlpFunction":
        return NlpFunction(*self.__reduce__()[1])

    def __deepcopy__(self, memo: Any = None) -> "NlpFunction":
        return self.__copy__()

    @property
    def result(self) -> Result | None:
        return self._solver.result

    def stats(self, *_: int) -> dict[str, Any]:
        return stats_from_start(self._solver)

    def serialize(self, *_: Any) -> str:
        raise Refusal("CasADi cannot serialize rsqp, which is Python. Use pickle.")

    save = serialize

    def oracle(self) -> Any:
        return nlp_of_solver(self._solver).function

    def get_function(self, *name: str) -> Any:
        """Such as 'nlp_jac_g'."""
        return self._stand_in.get_function(*name)

    def call(self, given: Any, *inlining: bool) -> Any:
        named = given if isinstance(given, Mapping) else dict(zip(INPUTS, given, strict=False))
        if not any(isinstance(plain(own), casadi.MX | casadi.SX) for own in named.values()):
            with refusing_as_casadi():
                return self._solver.call(given)
        return self.embedded.call(given, *inlining)

    @lazy
    def embedded(self) -> Any:
        """For use in expressions. A Callback's own defaults are zero, and would fix x there."""
        _embedded[id(self)] = self
        inputs = self.mx_in()
        options = {"default_in": [usual for _, usual in INPUTS.values()]}
        outputs = super().call(inputs)
        return casadi.Function(self.name(), inputs, outputs, [*INPUTS], [*OUTPUTS], options)

    def default_in(self, index: int) -> float:
        return INPUTS[self.get_name_in(index)][1]

    # The rest is what CasADi asks of a Callback.

    def eval(self, arguments: list[Any]) -> list[Any]:
        with self._lock:  # a map may call it from several threads
            outputs = self._solver.call(arguments)
        return [casadi.reshape(own, self.size_out(i)) for i, own in enumerate(outputs)]

    def get_n_in(self) -> int:
        return len(INPUTS)

    def get_n_out(self) -> int:
        return len(OUTPUTS)

    def get_name_in(self, index: int) -> str:
        return list(INPUTS)[index]

    def get_name_out(self, index: int) -> str:
        return list(OUTPUTS)[index]

    def get_sparsity_in(self, index: int) -> Any:
        symbol, _ = INPUTS[self.get_name_in(index)]
        return self._sparsity(symbol)

    def get_sparsity_out(self, index: int) -> Any:
        return self._sparsity(OUTPUTS[self.get_name_out(index)])

    def _sparsity(self, symbol: str) -> Any:
        rows, columns = self._shapes[symbol]
        if symbol == "p" and rows * columns:  # only that may be a matrix
            return casadi.Sparsity.dense(rows, columns)
        return casadi.Sparsity.dense(rows * columns, 1)

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        return _renamed(self._stand_in.forward(count), name, inputs, outputs, options)

    def get_reverse(self, count: int, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        return _renamed(self._stand_in.reverse(count), name, inputs, outputs, options)

    @lazy
    def _stand_in(self) -> Any:
        """It never solves: its derivatives need only the KKT conditions at our outputs."""
        keys = *OF_DERIVATIVES, "grad_f", "jac_g", "hess_lag"
        options = {key: self._options[key] for key in keys if key in self._options}
        return _casadis_nlpsol("kkt", "ipopt", self.oracle(), options)


def _renamed(function: Any, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
    symbols = function.mx_in()
    return casadi.Function(name, symbols, function.call(symbols), inputs, outputs, options)


def _embedding(name: str) -> Callable[..., Any]:
    def method(self: NlpFunction, *arguments: Any) -> Any:
        return getattr(self.embedded, name)(*arguments)

    return method


for _name in _EMBEDDING:
    setattr(NlpFunction, _name, _embedding(_name))
