"""`Complementarity` conditions, as constraints that are in the model only while it is written."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from rsqp._base.errors import InputError, import_extra
from rsqp.frontends._pyomo.blocks import as_blocks

pyomo = import_extra("pyomo.environ", "pyomo")
_modeling = import_extra("pyomo.common.modeling", "pyomo")


@contextlib.contextmanager
def as_products(model: Any) -> Iterator[Any]:
    """The constraints that stand for the active conditions, by their names."""
    module = sys.modules.get("pyomo.mpec.complementarity")
    if module is None or not hasattr(model, "block_data_objects"):  # a kernel model has none
        yield {}
        return
    conditions = list(model.component_data_objects(module.Complementarity, active=True))
    with as_blocks(model, module.Complementarity):
        if not conditions:
            yield {}
            return
        rows = pyomo.Constraint(pyomo.Any)
        model.add_component(_modeling.unique_component_name(model, "complementarity"), rows)
        try:
            for condition in conditions:
                for label, row in _rows_of(condition).items():
                    rows[f"{condition.name} ({label})"] = row
            yield rows
        finally:
            model.del_component(rows)


def _rows_of(condition: Any) -> dict[str, Any]:
    """Each is (lower, body, upper), or (value, body) for an equality."""
    first, second = (condition._canonical_expression(own) for own in condition._args)
    equalities = [side for side in (first, second) if len(side) == 2]
    limits = sum(len(_distances(side)) for side in (first, second) if len(side) == 3)
    if len(equalities) == 1 and not limits:  # an equality complements a free expression
        return {"equality": equalities[0]}
    if equalities or limits != 2:
        raise InputError(
            f"The complementarity condition {condition.name} must have exactly two finite limits."
        )
    if not _distances(first):
        first, second = second, first
    if _distances(second):
        product = _distances(first)[0] * _distances(second)[0]
        return {"first": first, "second": second, "product": (None, product, 0)}
    above, below = _distances(first)
    return {
        "range": first,
        "lower product": (None, above * second[1], 0),
        "upper product": (0, below * second[1], None),
    }


def _distances(side: tuple[Any, Any, Any]) -> list[Any]:
    """Of the body from its finite limits, the lower one first."""
    lower, body, upper = side
    distances = []
    if lower is not None and pyomo.value(lower) > -float("inf"):
        distances.append(body - lower)
    if upper is not None and pyomo.value(upper) < float("inf"):
        distances.append(upper - body)
    return distances
