"""Components that hold others, but that Pyomo's writer does not take for blocks."""

import contextlib
from collections.abc import Iterator
from typing import Any

from rsqp._base.errors import import_extra

pyomo = import_extra("pyomo.environ", "pyomo")


@contextlib.contextmanager
def as_blocks(model: Any, kind: Any) -> Iterator[None]:
    """Meanwhile the active components of this kind pass for blocks."""
    changed = []
    try:
        while found := list(model.component_objects(kind, active=True)):
            for component in found:
                component.parent_block().reclassify_component_type(component, pyomo.Block)
                changed.append(component)
        yield
    finally:
        for component in changed:
            component.parent_block().reclassify_component_type(component, kind)
