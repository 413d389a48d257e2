"""What the solve of an `Opti` returns."""

from typing import Any

from rsqp._run.result import Result
from rsqp.frontends._casadi.values import casadi


class OptiSolution(casadi.OptiSol):  # type: ignore[misc]
    """Like CasADi's `OptiSol`. `result` is rsqp's own."""

    def __init__(self, opti: Any, result: Result, stats: dict[str, Any]) -> None:
        self.result, self._stats = result, stats
        self._copy = opti.advanced  # which keeps these values, whatever the Opti is given later
        self._origin = opti

    def _opti(self) -> Any:
        return self._origin

    def value(self, expression: Any, values: Any = ()) -> Any:
        """Of any expression in the variables, the parameters and `opti.dual(...)`."""
        return self._copy.value(expression, list(values))

    def value_variables(self) -> Any:
        return self._copy.value_variables()

    def value_parameters(self) -> Any:
        return self._copy.value_parameters()

    def stats(self) -> dict[str, Any]:
        return self._stats

    def __repr__(self) -> str:
        return repr(self._copy)

    def __str__(self) -> str:
        return str(self._copy)
