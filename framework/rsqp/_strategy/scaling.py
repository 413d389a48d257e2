"""The kind `scaling`: the units in which the other strategies see the problem."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rsqp._model.snapshot import Snapshot
from rsqp._model.units import Scales
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_number,
    require_type,
)


class Scaling(Strategy, ABC):
    """Chooses the sizes of f, of the variables and of the rows."""

    kind = "scaling"
    needs_basis = False  # it sees none

    @abstractmethod
    def start(self, snapshot: Snapshot) -> Scales:
        """Called at the first point."""

    def update(self, scales: Scales, snapshot: Snapshot) -> Scales | None:
        """Called at the next few points, then at every fourth: new scales, or None.

        A change costs a new basis, and the search forgets its state. B and μ are carried over.
        """
        return None


def _form(_: Any, scales: Scales, snapshot: Snapshot) -> None:
    require_type(scales, Scales, "a scaling strategy")
    require_number(scales.objective, "the scale of f")
    require_array(scales.variables, snapshot.x.shape, "the variables' scale")
    require_array(scales.constraints, snapshot.excess.shape, "the constraints' scale")
    every = np.concatenate([[scales.objective], scales.variables, scales.constraints])
    require((every > 0).all(), "every scale must be positive")


def _update_form(own: Any, scales: Scales | None, old: Scales, snapshot: Snapshot) -> None:
    if scales is not None:
        _form(own, scales, snapshot)


def _update_substance(own: Scaling, scales: Scales | None, old: Scales, snapshot: Snapshot) -> None:
    require(
        scales is None or own.update(scales, snapshot) is None,
        "update must return None when it is given the scales that it has just chosen",
    )


CONTRACT: Contract = {"start": Promise(_form), "update": Promise(_update_form, _update_substance)}
