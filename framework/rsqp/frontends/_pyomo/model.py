"""From a Pyomo model to a problem, and from a result back into the model."""

import contextlib
import functools
import io
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rsqp._base.errors import InputError, import_extra
from rsqp._run.result import Result
from rsqp.frontends._nl.problem import parse_nl
from rsqp.frontends._nl.sol import multipliers_of
from rsqp.frontends._pyomo.functions import link
from rsqp.frontends._pyomo.grey_box import as_plain_blocks, free_variables, with_grey_boxes

pyomo = import_extra("pyomo.environ", "pyomo")
NLWriter = import_extra("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter
_kernel = import_extra("pyomo.core.kernel.block", "pyomo")
_BlockData = import_extra("pyomo.core.base.block", "pyomo").BlockData
_expressions = import_extra("pyomo.util.vars_from_expressions", "pyomo")
_stale = import_extra("pyomo.core.staleflag", "pyomo").StaleFlagManager

# The writer would otherwise judge in scaled units, drop rows, and spoil the duals.
# None of that changes the solution, and the scaling suffix reaches the solver anyway.
_AS_IT_IS = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}
_EXPORTED = "export_nonlinear_variables"


class Names(Sequence[str]):
    """Pyomo takes long over a name, and only a failure's message needs any."""

    def __init__(self, components: Sequence[Any]) -> None:
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, index: Any) -> Any:
        found = self._components[index]
        return Names(found) if isinstance(index, slice) else found.name


def is_kernel(model: Any) -> bool:
    return isinstance(model, _kernel.IBlock)


class Translation:
    """A model or a block, of the modelling layer or of the kernel, as a `problem`."""

    def __init__(self, model: Any, writer_config: Mapping[str, Any]) -> None:
        self.block, stream = _as_one_block(model), io.StringIO()
        with as_plain_blocks(self.block) as boxes, _without_suffix_warnings():
            sets = list(self.block.component_data_objects(pyomo.SOSConstraint, active=True))
            _refuse(sets, "SOS constraints", "A Piecewise makes them, unless it is a convex bound.")
            needed = [*(writer_config.get(_EXPORTED) or ()), *free_variables(boxes)]
            options = {**writer_config, **_AS_IT_IS, _EXPORTED: needed}
            written = NLWriter().write(self.block, stream, **options)
            if not written.variables:  # the writer drops those whose coefficients are all zero
                options[_EXPORTED], stream = _unfixed_variables(self.block), io.StringIO()
                written = NLWriter().write(self.block, stream, **options)
        started = time.perf_counter()
        self.variables, self.constraints = written.variables, written.constraints
        self.objectives, self.text = written.objectives, stream.getvalue()
        discrete = [variable for variable in self.variables if not variable.is_continuous()]
        _refuse(discrete, "variables that are integer or binary", "Fix them, or relax them.")
        if self.objectives[1:]:
            listed = ", ".join(Names(self.objectives[:5]))
            raise InputError(f"Several objectives are active: {listed}. Deactivate all but one.")
        names = Names(self.constraints), Names(self.variables)
        linker = functools.partial(link, self.block, written.external_function_libraries)
        self.problem, self.header = parse_nl(
            self.text.encode(), f"Pyomo model '{model.name}'", *names, linker, name=str(model.name)
        )
        if boxes:
            self.problem = with_grey_boxes(self.problem, boxes, self.variables)
        self.seconds = time.perf_counter() - started  # without the writer's, as for any solver

    def values(self, result: Result) -> Any:
        return pyomo.ComponentMap(zip(self.variables, result.x.tolist(), strict=True))

    def suffixes(self, result: Result) -> dict[str, Any]:
        """Each suffix that a solve can fill, as a map from components."""
        duals, others = multipliers_of(self.problem, result)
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
        """Into the outermost import suffix of each name. Multipliers cost nothing without one."""
        declared: dict[str, Any] = {}
        for suffix in self.block.component_objects(pyomo.Suffix, active=True):
            is_import = suffix.import_enabled  # a property in the kernel, and else a method
            if is_import() if callable(is_import) else is_import:
                declared.setdefault(suffix.local_name, suffix)
        found = self.suffixes(result) if declared else {}
        for name, suffix in declared.items():
            suffix.clear()
            suffix.update(found.get(name, ()))


def _as_one_block(model: Any) -> Any:
    if is_kernel(model):
        return model
    if not isinstance(model, pyomo.Block | _BlockData):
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
            f"{', '.join(Names(components[:5]))}. {advice}"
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
