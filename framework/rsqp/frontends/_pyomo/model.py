"""From a Pyomo model to a problem, and from a result back into the model."""

import contextlib
import functools
import io
import logging
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rsqp._base.errors import InputError, import_extra
from rsqp._model.problem import Problem
from rsqp._run.result import Result
from rsqp.frontends._nl.problem import parse_nl
from rsqp.frontends._nl.sol import Duals
from rsqp.frontends._pyomo.complementarity import as_products
from rsqp.frontends._pyomo.functions import link
from rsqp.frontends._pyomo.grey_box import as_plain_blocks, free_variables, with_grey_boxes

pyomo = import_extra("pyomo.environ", "pyomo")
NLWriter = import_extra("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter
_kernel = import_extra("pyomo.core.kernel.block", "pyomo")
BlockData = import_extra("pyomo.core.base.block", "pyomo").BlockData
_expressions = import_extra("pyomo.util.vars_from_expressions", "pyomo")
_stale = import_extra("pyomo.core.staleflag", "pyomo").StaleFlagManager

# The writer would otherwise judge in scaled units, drop rows, and spoil the duals.
# None of that changes the solution, and the scaling suffix reaches the solver anyway.
_AS_IT_IS = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}
_EXPORTED = "export_nonlinear_variables"


class Components(list[Any]):
    """Unlike a list, it can have weak references."""


class Names(Sequence[str]):
    """Pyomo takes long over a name, and only a failure's message needs any.

    The reference is weak, so that a result does not keep its model alive.
    """

    def __init__(self, components: Components, places: range | None = None) -> None:
        self._components = weakref.ref(components)
        self._places = range(len(components)) if places is None else places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        components, found = self._components(), self._places[index]
        if not isinstance(found, range):
            return f"component {found}" if components is None else components[found].name
        return Names(Components() if components is None else components, found)


def _listed(components: Sequence[Any]) -> str:
    return ", ".join(component.name for component in components[:5])


def is_kernel(model: Any) -> bool:
    return isinstance(model, _kernel.IBlock)


class Layout:
    """A block's components, in the order of a problem's variables and constraints."""

    def __init__(
        self,
        block: Any,
        variables: Components,
        constraints: Components,
        objectives: Sequence[Any],
        problem: Problem,
        imported: Mapping[str, Any],
    ) -> None:
        self.block, self.problem = block, problem
        self.imported = imported  # the outermost import suffix of each name
        self.variables, self.constraints, self.objectives = variables, constraints, objectives

    def values(self, result: Result) -> Any:
        return pyomo.ComponentMap(zip(self.variables, result.x.tolist(), strict=True))

    def duals(self, result: Result) -> Duals:
        return Duals.of(self.problem, result)

    def suffixes(self, result: Result) -> dict[str, Any]:
        """Each suffix that a solve can fill, as a map from components."""
        duals, others = self.duals(result).listed()
        found = {
            name: pyomo.ComponentMap((self.variables[i], value) for i, value in values.items())
            for name, values in others.items()
        }
        return found | {"dual": pyomo.ComponentMap(zip(self.constraints, duals, strict=False))}

    def load_values(self, result: Result) -> None:
        """Variables that the solver did not see are left stale, as after any of Pyomo's solves."""
        _stale.mark_all_as_stale()
        for variable, value in zip(self.variables, result.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        _stale.mark_all_as_stale(delayed=True)

    def load_suffixes(self, result: Result) -> None:
        """Multipliers cost nothing without an import suffix."""
        found = self.suffixes(result) if self.imported else {}
        for name, suffix in self.imported.items():
            suffix.clear()
            suffix.update(found.get(name, ()))


class Translation(Layout):
    """A model or a block, of the modelling layer or of the kernel, through Pyomo's writer."""

    def __init__(self, model: Any, writer_config: Mapping[str, Any]) -> None:
        block, stream = _as_one_block(model), io.StringIO()
        with (
            as_plain_blocks(block) as boxes,
            as_products(block) as self._products,
            _without_suffix_warnings(),
        ):
            sets = list(block.component_data_objects(pyomo.SOSConstraint, active=True))
            _refuse(sets, "SOS constraints", "A Piecewise makes them, unless it is a convex bound.")
            needed = [*(writer_config.get(_EXPORTED) or ()), *free_variables(boxes)]
            options = {**writer_config, **_AS_IT_IS, _EXPORTED: needed}
            written = NLWriter().write(block, stream, **options)
            if not written.variables:  # the writer drops those whose coefficients are all zero
                options[_EXPORTED], stream = _unfixed_variables(block), io.StringIO()
                written = NLWriter().write(block, stream, **options)
        started = time.perf_counter()
        variables, constraints = Components(written.variables), Components(written.constraints)
        discrete = [variable for variable in variables if not variable.is_continuous()]
        _refuse(discrete, "variables that are integer or binary", "Fix them, or relax them.")
        if written.objectives[1:]:
            listed = _listed(written.objectives)
            raise InputError(f"Several objectives are active: {listed}. Deactivate all but one.")

        self.text, self.has_grey_boxes = stream.getvalue(), bool(boxes)
        self.link = functools.partial(link, block, written.external_function_libraries)
        problem, self.header = parse_nl(
            self.text.encode(),
            f"Pyomo model '{model.name}'",
            Names(constraints),
            Names(variables),
            self.link,
            name=str(model.name),
        )
        if boxes:
            problem = with_grey_boxes(problem, boxes, variables)
        super().__init__(
            block, variables, constraints, written.objectives, problem, _imported(block)
        )
        self.seconds = time.perf_counter() - started  # without the writer's, as for any solver

    @property
    def has_complementarity(self) -> bool:
        """As declared, or as Pyomo's transformation mpec.nl leaves it."""
        return bool(len(self._products) or self.header.complementarity)

    def duals(self, result: Result) -> Duals:
        return Duals.of(self.problem, result, self.header)

    def suffixes(self, result: Result) -> dict[str, Any]:
        found = super().suffixes(result)
        for row in self._products.values():  # they have left the model
            found["dual"].pop(row, None)
        return found


def _imported(block: Any) -> dict[str, Any]:
    declared: dict[str, Any] = {}
    for suffix in block.component_objects(pyomo.Suffix, active=True):
        is_import = suffix.import_enabled  # a property in the kernel, and else a method
        if is_import() if callable(is_import) else is_import:
            declared.setdefault(suffix.local_name, suffix)
    return declared


def _as_one_block(model: Any) -> Any:
    if is_kernel(model):
        return model
    if not isinstance(model, pyomo.Block | BlockData):
        raise InputError(f"expected a Pyomo model or block, found {type(model).__name__}")
    if not model.parent_component().is_constructed():
        raise InputError(f"The model '{model.name}' is abstract. Call its create_instance first.")
    if not model.is_indexed():
        return model
    holder = pyomo.Block(concrete=True)
    holder.members = pyomo.Reference(list(model.values()), ctype=pyomo.Block)
    return holder


def _unfixed_variables(block: Any) -> list[Any]:
    kinds = pyomo.Constraint, pyomo.Objective
    found = _expressions.get_vars_from_components(block, kinds, include_fixed=False, active=True)
    return list(found)


def _refuse(components: Sequence[Any], what: str, advice: str) -> None:
    if components:
        raise InputError(
            f"rsqp solves smooth, continuous problems, but this one has {what}: "
            f"{_listed(components)}. {advice}"
        )


@contextlib.contextmanager
def _without_suffix_warnings() -> Iterator[None]:
    """A flowsheet's fixed variables keep their scaling factors, and Pyomo would warn each time."""

    def passes(record: logging.LogRecord) -> bool:
        return "export suffix 'scaling_factor'" not in record.getMessage()

    logger = logging.getLogger(NLWriter.__module__)
    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)
