"""Pyomo's expressions as a graph in which chosen constants stay parameters.

Pyomo's writer folds every mutable `Param` and fixed variable into a number, so its output holds for
one solve only. This notes all that it reads, so that a change can be noticed.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from rsqp._base.errors import import_extra
from rsqp.frontends._expressions.external import Argument, Call, Linker
from rsqp.frontends._expressions.graph import (
    CODES,
    DEFINED,
    FIRST_CALL,
    NEGATIVE,
    NUMBER,
    SUM,
    VARIABLE,
    Graph,
    Terms,
)
from rsqp.frontends._expressions.operators import OPERATORS

_expr = import_extra("pyomo.core.expr", "pyomo")
_AMPLFunction = import_extra("pyomo.core.base.external", "pyomo").AMPLExternalFunction
ParamData = import_extra("pyomo.core.base.param", "pyomo").ParamData
_VarData = import_extra("pyomo.core.base.var", "pyomo").VarData
_NumericConstant = import_extra("pyomo.core.expr.numvalue", "pyomo").NumericConstant
_units = import_extra("pyomo.core.base.units_container", "pyomo")
NATIVE = import_extra("pyomo.common.numeric_types", "pyomo").native_types

# A visit returns the index of a node, or one of these for an expression with no free variable.
CONSTANT, PARAMETER = -1, -2


class Unsupported(Exception):
    """The model has something whose changes could go unnoticed."""


class Walker:
    """`varying` has the ids of the components whose values are to be parameters."""

    def __init__(self, variables: Sequence[Any], varying: Container[int], link: Linker) -> None:
        self.variables = {id(own): (column, own) for column, own in enumerate(variables)}
        self.parameters: dict[int, tuple[int, Any]] = {}  # expressions, each with its index
        self.leaves: dict[int, tuple[int, Any]] = {}  # Params and fixed variables, with their kind
        self.named: dict[int, Any] = {}  # named expressions
        self._varying, self._link = varying, link
        self._roots: dict[int, int] = {}  # of the named expressions
        self._calls: dict[tuple[int, tuple[Argument, ...]], tuple[int, Call]] = {}
        self._visitors: dict[type, Callable[[Any], int]] = {}
        self._codes: list[int] = []
        self._values: list[float] = []
        self._counts: list[int] = []
        self._children: list[int] = []

    def graph(self, rows: Sequence[Any]) -> Graph:
        """Of the bodies of the constraints, and last the objective."""
        roots = [self._add(SUM, [self._node(row, self.visit(row))]) for row in rows]
        none = np.zeros(0, dtype=int)
        return Graph(
            size=len(self.variables),
            codes=np.array(self._codes),
            values=np.array(self._values, dtype=float),
            counts=np.array(self._counts),
            children=np.array(self._children),
            rows=np.array(roots),
            linear=Terms(none, none, np.zeros(0)),
            calls=tuple(call for _, call in self._calls.values()),
        )

    def visit(self, expression: Any) -> int:
        kind = type(expression)
        if kind in NATIVE:
            return CONSTANT
        if kind not in self._visitors:
            self._visitors[kind] = self._visitor_for(expression)
        return self._visitors[kind](expression)

    def _visitor_for(self, expression: Any) -> Callable[[Any], int]:
        if expression.is_named_expression_type():
            return self._named
        visitors: list[tuple[Any, Callable[[Any], int]]] = [
            (_VarData, self._variable),
            (ParamData, self._leaf),
            (_expr.SumExpression, lambda own: self._operation(SUM, own.args)),
            (_expr.NegationExpression, lambda own: self._operation(NEGATIVE, own.args)),
            (_expr.ProductExpression, lambda own: self._product("times", own.args)),
            (_expr.DivisionExpression, lambda own: self._product("divide", own.args)),
            (_expr.PowExpression, self._power),
            (_expr.UnaryFunctionExpression, self._function),
            (_expr.Expr_ifExpression, self._choice),
            (_expr.EqualityExpression, lambda own: self._operation(CODES["=="], own.args)),
            (_expr.InequalityExpression, lambda own: self._less(own.strict, own.args)),
            (_expr.RangedExpression, self._between),
            (_expr.ExternalFunctionExpression, self._external),
        ]
        for kind, visitor in visitors:
            if isinstance(expression, kind):
                return visitor
        if isinstance(expression, _units._PyomoUnit | _NumericConstant):
            return lambda own: CONSTANT
        raise Unsupported(type(expression).__name__)

    def _add(self, code: int, children: Sequence[int] = (), value: float = 0.0) -> int:
        self._codes.append(code)
        self._values.append(value)
        self._counts.append(len(children))
        self._children += children
        return len(self._codes) - 1

    def _node(self, expression: Any, visited: int) -> int:
        if visited == CONSTANT:
            return self._add(NUMBER, value=number(expression))
        if visited == PARAMETER:
            index, _ = self.parameters.setdefault(
                id(expression), (len(self.parameters), expression)
            )
            return self._add(CODES["parameter"], [self._add(NUMBER, value=index)])
        return visited

    def _operation(
        self, code: int, operands: Sequence[Any], visited: list[int] | None = None
    ) -> int:
        if visited is None:
            visited = [self.visit(operand) for operand in operands]
        if max(visited, default=CONSTANT) < 0:
            return min(visited, default=CONSTANT)
        if min(visited) < 0:
            visited = list(map(self._node, operands, visited))
        return self._add(code, visited)

    def _variable(self, variable: Any) -> int:
        if variable.fixed:
            return self._leaf(variable)
        if id(variable) not in self.variables:  # the writer drops one whose factors are all zero
            self.variables[id(variable)] = len(self.variables), variable
        return self._add(VARIABLE, value=self.variables[id(variable)][0])

    def _leaf(self, leaf: Any) -> int:
        if id(leaf) not in self.leaves:
            if type(leaf.value) not in NATIVE:
                raise Unsupported("a Param that holds an expression")
            is_varying = id(leaf.parent_component()) in self._varying
            self.leaves[id(leaf)] = PARAMETER if is_varying else CONSTANT, leaf
        return self.leaves[id(leaf)][0]

    def _named(self, named: Any) -> int:
        if id(named) not in self._roots:
            self.named[id(named)] = named
            visited = self.visit(named.expr)
            self._roots[id(named)] = visited if visited < 0 else self._add(SUM, [visited])
        root = self._roots[id(named)]
        return root if root < 0 else self._add(DEFINED, value=root)

    def _product(self, name: str, operands: Sequence[Any]) -> int:
        """As in the writer, a constant zero removes what it multiplies, which may be undefined."""
        sizes = len(self._codes), len(self._children), len(self._roots), len(self.variables)
        left, right = visited = [self.visit(operands[0]), self.visit(operands[1])]
        is_zero = left == CONSTANT and right >= 0 and not number(operands[0])
        if name == "times" and right == CONSTANT and left >= 0:
            is_zero = not number(operands[1])
        if not is_zero:
            return self._operation(CODES[name], operands, visited)
        self._cut_back(*sizes)
        return self._add(NUMBER)

    def _cut_back(self, nodes: int, children: int, roots: int, variables: int) -> None:
        del self._codes[nodes:], self._values[nodes:], self._counts[nodes:]
        del self._children[children:]
        while len(self._roots) > roots:
            self._roots.popitem()
        while len(self.variables) > variables:
            self.variables.popitem()

    def _power(self, power: Any) -> int:
        visited = [self.visit(operand) for operand in power.args]
        name = "constant_power" if visited[1] == PARAMETER else "power"
        return self._operation(CODES[name], power.args, visited)

    def _function(self, function: Any) -> int:
        if function.getname() not in OPERATORS:
            raise Unsupported(function.getname())
        return self._operation(CODES[function.getname()], function.args)

    def _choice(self, choice: Any) -> int:
        condition, if_true, if_false = choice.args
        visited = self.visit(condition)
        if visited == CONSTANT:
            taken = if_true if number(condition) else if_false
            return self._node(taken, self.visit(taken))
        # As nodes, since a branch that is not taken may have no value.
        branches = [self._node(own, self.visit(own)) for own in (if_true, if_false)]
        return self._add(CODES["if"], [self._node(condition, visited), *branches])

    def _less(self, is_strict: bool, operands: Sequence[Any]) -> int:
        return self._operation(CODES["<" if is_strict else "<="], operands)

    def _between(self, ranged: Any) -> int:
        halves = []
        for is_strict, pair in zip(ranged.strict, (ranged.args[:2], ranged.args[1:]), strict=True):
            nodes = [self._node(own, self.visit(own)) for own in pair]
            halves.append(self._add(CODES["<" if is_strict else "<="], nodes))
        return self._add(CODES["and"], halves)

    def _external(self, call: Any) -> int:
        function = call._fcn
        if not isinstance(function, _AMPLFunction):  # what Python code returns may change unseen
            raise Unsupported("a Python function")
        nodes, arguments = [], list[Argument]()
        for operand in call.args:
            given = operand if type(operand) in NATIVE else getattr(operand, "value", None)
            if isinstance(given, str) and not isinstance(operand, ParamData):
                nodes.append(self._add(NUMBER))
                arguments.append(given)
            else:
                visited = self.visit(operand)
                nodes.append(self._node(operand, visited))
                # The function is told which arguments need no derivatives.
                arguments.append(0.0 if visited < 0 else None)
        key = id(function), tuple(arguments)
        if key not in self._calls:
            self._calls[key] = FIRST_CALL + len(self._calls), self._link(function._function, key[1])
        return self._add(self._calls[key][0], nodes)


def number(expression: Any) -> float:
    """Of an expression with no free variable. It raises as Python does, and logs nothing."""
    return float(expression if type(expression) in NATIVE else expression())
