"""The nonlinear operators, each with its first and second partial derivatives.

An operator works on many nodes at once: `a[i]` holds the i-th argument of each. `v` is their
values, and `d` their first partials.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array

Pairs = tuple[tuple[int, int], ...]
ALL_PAIRS = (0, 0), (0, 1), (1, 1)


@attrs.frozen(eq=False)
class Operator:
    value: Callable[[Array], Any]
    first: Callable[[Array, Array], Any]  # a row for each argument
    second: Callable[[Array, Array, Array], Any] | None = None  # a row for each of the pairs
    pairs: Pairs = ()  # of arguments, whose second partial may be other than zero
    selects: bool = False  # whether a zero partial means that the argument is not used

    def __reduce__(self) -> tuple[Any, ...]:
        """One of ours goes by its name, since its functions are lambdas."""
        for name, own in OPERATORS.items():
            if own is self:
                return _named, (name,)
        return Operator, attrs.astuple(self, recurse=False)


def _named(name: str) -> Operator:
    return OPERATORS[name]


def _unary(value: Any, first: Any, second: Any) -> Operator:
    return Operator(value, first, second, ((0, 0),))


def _step(value: Callable[[Array], Any]) -> Operator:
    return Operator(value, lambda a, v: 0.0, selects=True)


def _where_defined(a: Array, values: Any) -> Any:
    """NumPy calls a comparison with NaN false, and 1 ** NaN one. That would hide a failure."""
    return np.where(np.isnan(a).any(axis=0), np.nan, values)


def _test(compare: Any) -> Operator:
    return _step(lambda a: _where_defined(a, compare(a[0], a[1])))


def _choice(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Only the branch that is taken must be defined."""
    return np.where(np.isnan(condition), np.nan, np.where(condition, if_true, if_false))


def _truth(value: Array) -> Any:
    return _choice(value, 1.0, 0.0)


def _extreme(choose: Any) -> Operator:
    """Arguments that tie share the slope."""
    return Operator(choose.reduce, lambda a, v: (a == v) / (a == v).sum(axis=0), selects=True)


def _base_slope(a: Array) -> Any:
    base, exponent = a
    return exponent * base ** (exponent - (exponent != 0))


def _base_bend(a: Array) -> Any:
    base, exponent = a
    factor = exponent * (exponent - 1)
    return factor * base ** ((exponent - 2) * (factor != 0))


def _log_of_base(a: Array) -> Any:
    """At a base of zero the slope in the exponent is zero, where 0 · log 0 would give NaN."""
    return np.log(a[0] + (a[0] == 0))


def _power_bends(a: Array, v: Array, d: Array) -> Any:
    logarithm = _log_of_base(a)
    mixed = a[0] ** (a[1] - 1) * (1 + a[1] * logarithm)
    bends = np.array([_base_bend(a), mixed, d[1] * logarithm])
    return np.where((a[0] == 0) & ~np.isfinite(bends), 0.0, bends)


def _signed(power: Operator) -> Operator:
    """sign(a₀) |a₀|^a₁. The sign is 1 at zero, so that the slope is right there too."""

    def folded(a: Array) -> tuple[Array, Array]:
        return np.array([abs(a[0]), a[1]]), np.where(a[0] < 0, -1.0, 1.0)

    def value(a: Array) -> Any:
        positive, side = folded(a)
        return side * power.value(positive)

    def first(a: Array, v: Array) -> Any:
        return power.first(folded(a)[0], v)

    def second(a: Array, v: Array, d: Array) -> Any:
        positive, side = folded(a)
        bends = _power_bends(positive, v, d)
        bends[0] *= side
        return bends

    return Operator(value, first, second, ALL_PAIRS)


def _logistic(a: Array) -> Any:
    small = np.exp(-abs(a))  # it cannot overflow
    return np.where(a < 0, small, 1) / (1 + small)


def _angle_slopes(a: Array, v: Array) -> Any:
    return np.array([a[1], -a[0]]) / (a * a).sum(axis=0)


_POWER = Operator(
    lambda a: _where_defined(a, a[0] ** a[1]),
    lambda a, v: (_base_slope(a), v * _log_of_base(a)),
    _power_bends,
    ALL_PAIRS,
)

# Its argument is the index of a number that the evaluation is given.
PARAMETER = _step(lambda a: a)

OPERATORS: dict[str, Operator] = {
    "identity": Operator(lambda a: a, lambda a, v: 1.0),
    "times": Operator(lambda a: a[0] * a[1], lambda a, v: a[::-1], lambda a, v, d: 1.0, ((0, 1),)),
    "divide": Operator(
        lambda a: a[0] / a[1],
        lambda a, v: (1 / a[1], -v / a[1]),
        lambda a, v, d: (-d[0] * d[0], -2 * d[0] * d[1]),
        ((0, 1), (1, 1)),
    ),
    "square": _unary(np.square, lambda a, v: a + a, lambda a, v, d: 2.0),
    "constant_power": Operator(
        _POWER.value,
        lambda a, v: (_base_slope(a), np.zeros(v.size)),
        lambda a, v, d: _base_bend(a),
        ((0, 0),),
    ),
    "power": _POWER,
    "signed_power": _signed(_POWER),
    "sqrt": _unary(np.sqrt, lambda a, v: 0.5 / v, lambda a, v, d: -0.5 * d / a),
    "exp": _unary(np.exp, lambda a, v: v, lambda a, v, d: v),
    "log": _unary(np.log, lambda a, v: 1 / a, lambda a, v, d: -d * d),
    "log10": _unary(np.log10, lambda a, v: np.log10(np.e) / a, lambda a, v, d: -d / a),
    "sin": _unary(np.sin, lambda a, v: np.cos(a), lambda a, v, d: -v),
    "cos": _unary(np.cos, lambda a, v: -np.sin(a), lambda a, v, d: -v),
    "tan": _unary(np.tan, lambda a, v: 1 + v * v, lambda a, v, d: 2 * v * d),
    "sinh": _unary(np.sinh, lambda a, v: np.cosh(a), lambda a, v, d: v),
    "cosh": _unary(np.cosh, lambda a, v: np.sinh(a), lambda a, v, d: v),
    "tanh": _unary(np.tanh, lambda a, v: np.cosh(a) ** -2, lambda a, v, d: -2 * v * d),
    "asin": _unary(np.arcsin, lambda a, v: (1 - a * a) ** -0.5, lambda a, v, d: a * d**3),
    "acos": _unary(np.arccos, lambda a, v: -((1 - a * a) ** -0.5), lambda a, v, d: a * d**3),
    "atan": _unary(np.arctan, lambda a, v: 1 / (1 + a * a), lambda a, v, d: -2 * a * d * d),
    "asinh": _unary(np.arcsinh, lambda a, v: 1 / np.hypot(a, 1), lambda a, v, d: -a * d**3),
    "acosh": _unary(np.arccosh, lambda a, v: (a * a - 1) ** -0.5, lambda a, v, d: -a * d**3),
    "atanh": _unary(np.arctanh, lambda a, v: 1 / (1 - a * a), lambda a, v, d: 2 * a * d * d),
    "logistic": _unary(
        _logistic, lambda a, v: v * _logistic(-a), lambda a, v, d: -d * np.tanh(a / 2)
    ),
    "atan2": Operator(
        lambda a: np.arctan2(a[0], a[1]),
        _angle_slopes,
        lambda a, v, d: (2 * d[0] * d[1], d[1] ** 2 - d[0] ** 2, -2 * d[0] * d[1]),
        ALL_PAIRS,
    ),
    "abs": Operator(np.abs, lambda a, v: np.sign(a)),
    "remainder": Operator(
        lambda a: np.fmod(a[0], a[1]), lambda a, v: (np.ones(v.size), (v - a[0]) / a[1])
    ),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "less": Operator(
        lambda a: np.maximum(a[0] - a[1], 0), lambda a, v: np.outer([1, -1], v > 0), selects=True
    ),
    "if": Operator(
        lambda a: _choice(a[0], a[1], a[2]),
        lambda a, v: (np.zeros(v.size), a[0] != 0, a[0] == 0),
        selects=True,
    ),
    "floor": _step(np.floor),
    "ceil": _step(np.ceil),
    "not": _step(lambda a: _choice(a, 0.0, 1.0)),
    # As in AMPL, the first argument guards the second: x > 0 and log(x) < 5.
    "or": _step(lambda a: _choice(a[0], 1.0, _truth(a[1]))),
    "and": _step(lambda a: _choice(a[0], _truth(a[1]), 0.0)),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    "==": _test(np.equal),
    ">=": _test(np.greater_equal),
    ">": _test(np.greater),
    "!=": _test(np.not_equal),
    "parameter": PARAMETER,
}
