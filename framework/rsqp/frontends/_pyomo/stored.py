"""A loaded solution, as a model's `solutions` hold it."""

from typing import Any

from rsqp._base.errors import import_extra
from rsqp._run.result import Result
from rsqp.frontends._nl.sol import Duals
from rsqp.frontends._pyomo.model import Layout
from rsqp.frontends._pyomo.watch import fixed_variables

_models = import_extra("pyomo.core.base.PyomoModel", "pyomo")
ModelSolutions = _models.ModelSolutions
Entries = list[dict[str, float]]


def entries_of(x: list[float], duals: Duals, count: int) -> tuple[Entries, Entries]:
    """Of the variables, and of the first `count` constraints. The rest belong to grey boxes."""
    rows, suffixes = duals.listed()
    columns = [{"Value": value} for value in x]
    for name, values in suffixes.items():
        key = "Rc" if name == "rc" else name
        for i, value in values.items():
            columns[i][key] = value
    return columns, [{"Dual": value} for value in rows[:count]]


class StoredSolution(_models.ModelSolution):  # type: ignore[misc, name-defined]
    """Its entries are made on first use: few programs read them, and they can cost a solve."""

    def __init__(self, layout: Layout, result: Result, status: Any) -> None:
        super().__init__()
        del self.__dict__["_entry"]
        self.status = status
        self._variables, self._constraints = layout.variables, layout.constraints
        self._x, self._duals = result.x.tolist(), layout.duals(result)
        self._fixed = fixed_variables(layout.block)
        self._fixed_values = [variable.value for variable in self._fixed]

    def __getattr__(self, name: str) -> Any:
        if name != "_entry":
            return super().__getattr__(name)
        columns, rows = entries_of(self._x, self._duals, len(self._constraints))
        columns += [{"Value": value} for value in self._fixed_values]
        self._entry = {
            "objective": {},
            "problem": {},
            "variable": _by_id([*self._variables, *self._fixed], columns),
            "constraint": _by_id(self._constraints, rows),
        }
        return self._entry

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A pickle or a clone of the model gets Pyomo's own class."""
        return _models.ModelSolution, (), self.__getstate__()


def _by_id(components: list[Any], entries: Entries) -> dict[int, Any]:
    return {id(own): (own, entry) for own, entry in zip(components, entries, strict=False)}
