"""What was read of a Pyomo model, so that any change to it is noticed.

Expressions cannot be changed in place, so the same objects mean the same functions. The only
exceptions are named expressions and the values of leaves, and those are watched too.
"""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import import_extra
from rsqp.frontends._pyomo.model import pyomo
from rsqp.frontends._pyomo.walker import NATIVE, ParamData

_ActiveComponent = import_extra("pyomo.core.base.component", "pyomo").ActiveComponent
_SUFFIXES = "scaling_factor", "sosno", "sos", "ref"  # that the solver reads
# These are behind public members that take several times as long.
_VALUE, _LOWER, _UPPER, _DOMAIN = map(operator.attrgetter, ("_value", "_lb", "_ub", "_domain"))
EXPRESSION, IS_FIXED, _IS_ACTIVE = map(operator.attrgetter, ("expr", "fixed", "active"))


def are_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """By identity, since == between components builds an expression."""
    return len(first) == len(second) and all(map(operator.is_, first, second))


def outline(block: Any) -> list[Any]:
    """Each active component that bears on a solve, with its expression or its entries."""
    found = [block.active]
    for component in _components(block):
        if not isinstance(component, _ActiveComponent) or not component.active:
            continue
        if component.ctype is pyomo.Suffix:
            found += [component, component.direction]
            if component.local_name in _SUFFIXES:
                found += [*component.keys(), *component.values()]
            continue
        members = component.values() if component.is_indexed() else _members(component)
        members = list(filter(_IS_ACTIVE, members))
        found += members
        if component.ctype is pyomo.Block:
            for member in members:
                found += outline(member)
        elif component.ctype is pyomo.Constraint:
            found += map(EXPRESSION, members)
        elif component.ctype is pyomo.Objective:
            found += map(EXPRESSION, members)
            found += [member.sense for member in members]
    return found


def _components(block: Any) -> list[Any]:
    """Pyomo's own iterators take as long as a small solve on a flowsheet. None is a deleted one."""
    return [component for component, _ in block._decl_order if component is not None]


def _members(component: Any) -> Any:
    """In no order. A Reference has none of its own."""
    members = getattr(component, "_data", None)
    return members.values() if type(members) is dict else ()


def _owned(block: Any, kind: Any) -> list[Any]:
    """The members of all components of one kind, in the block and below it."""
    found: list[Any] = []
    for component in _components(block):
        if component.ctype is kind:
            found += _members(component)
        elif component.ctype is pyomo.Block:
            for member in _members(component):
                found += _owned(member, kind)
    return found


def fixed_variables(block: Any) -> list[Any]:
    return list(filter(IS_FIXED, _owned(block, pyomo.Var)))


class Leaves:
    """Mutable Params and fixed variables, with their values at one time."""

    def __init__(self, leaves: Iterable[Any]) -> None:
        self._leaves = list(leaves)
        self._values = list(map(_VALUE, self._leaves))

    @classmethod
    def of(cls, block: Any) -> "Leaves":
        mutable = [own for own in _owned(block, pyomo.Param) if isinstance(own, ParamData)]
        return cls([*fixed_variables(block), *mutable])

    def changed(self) -> list[Any]:
        now = list(map(_VALUE, self._leaves))
        if are_same(now, self._values):
            return []
        three = zip(self._leaves, self._values, now, strict=True)
        return [leaf for leaf, old, new in three if not _is_equal(old, new)]


def _is_equal(old: Any, new: Any) -> bool:
    return old is new or (type(old) in NATIVE and type(new) in NATIVE and old == new)


class Bounds:
    """Of the free variables. Pyomo takes long over each, so they are read only after a change."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self._variables = variables
        self._sources: list[Any] = []
        self._domains: list[tuple[Any, Any]] = []  # each with its interval
        self._computed: list[int] = []  # the variables whose bounds are expressions
        self._table = np.zeros((0, 2))

    def read(self) -> tuple[Array, Array] | None:
        """None if a variable is not continuous."""
        variables = self._variables
        lower, upper = list(map(_LOWER, variables)), list(map(_UPPER, variables))
        sources = [*lower, *upper, *map(_DOMAIN, variables)]
        is_same = all(domain.get_interval() == interval for domain, interval in self._domains)
        if not (is_same and are_same(sources, self._sources)):
            if not all(variable.is_continuous() for variable in variables):
                return None
            self._table = np.array([variable.bounds for variable in variables], dtype=float)
            domains = {id(domain): domain for domain in map(_DOMAIN, variables)}.values()
            self._domains = [(domain, domain.get_interval()) for domain in domains]
            pairs = enumerate(zip(lower, upper, strict=True))
            self._computed = [j for j, pair in pairs if not NATIVE.issuperset(map(type, pair))]
            self._sources = sources
        if self._computed:
            ends = [variables[j].bounds for j in self._computed]
            self._table[self._computed] = np.array(ends, dtype=float)
        lower_ends, upper_ends = self._table.T  # None has become NaN
        return np.fmax(lower_ends, -np.inf), np.fmin(upper_ends, np.inf)


def values_of(variables: Sequence[Any]) -> Array:
    """Zero for a variable that has none."""
    return np.array([0.0 if own is None else own for own in map(_VALUE, variables)], dtype=float)
