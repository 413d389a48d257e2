from collections.abc import Mapping

import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    Matrix,
    Scales,
    Snapshot,
    Strategy,
    Structure,
    clip,
    largest,
    norm,
    option,
    transposed_times,
    with_entries,
)
from rsqp_strategies.scaling.automatic import Automatic, with_functions
from rsqp_strategies.scaling.none import given_or

CURVATURE = 1e3  # of the scaled f in a typical scaled variable. A barrier's μ is then slight
EXTREME = 1e100


@attrs.frozen
class Relative(Automatic):
    """Scales a fit in any units: each variable by its start, and f by its curvature."""

    name = "relative"
    yields_name = True

    max_variables: int = option(
        100, "With more, a small start may be chance, and the Jacobian sets a floor.", at_least=0
    )

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if not structure.residuals:
            return "it needs an rsqp.Residuals as the objective. Choose 'automatic'."
        if structure.equalities and structure.variables > self.max_variables:
            return "the residuals say nothing of the sizes of so many states. Choose 'automatic'."
        return None

    def start(self, snapshot: Snapshot) -> Scales:
        assert snapshot.residuals is not None
        sizes, lengths = abs(snapshot.x), _column_lengths(snapshot.residual_jacobian)
        effects = (sizes * lengths)[sizes * lengths > 0]
        is_seen = lengths > 0
        lengths = np.where(is_seen, lengths, 1.0)
        # A variable at zero gets the change with which it could account for the residuals.
        reach = np.where(is_seen, norm(snapshot.residuals) / lengths, 0.0)
        variables = np.where(sizes > 0, sizes, np.where(reach > 0, reach, 1.0))
        if sizes.size > self.max_variables and effects.size:  # Marquardt's scaling
            floors = np.minimum(np.median(effects) / lengths, largest(sizes))
            variables = np.where(is_seen, np.maximum(sizes, floors), variables)
        width = snapshot.upper - snapshot.lower
        variables = np.where((sizes == 0) & (width > 0), np.minimum(variables, width), variables)
        return _scales(snapshot, variables)

    def update(self, scales: Scales, snapshot: Snapshot) -> Scales | None:
        """A size only grows, since a variable may be on its way to zero."""
        variables = np.maximum(scales.variables, abs(snapshot.x))
        variables = given_or(snapshot.given.variables, variables)
        ratio = _objective_size(snapshot, scales.variables) / scales.objective
        has_grown = largest(variables / scales.variables) > self.drift
        if has_grown or not self.drift**-2 < ratio < self.drift**2:
            return _scales(snapshot, variables)
        return None


def _scales(snapshot: Snapshot, variables: Array) -> Scales:
    variables = given_or(snapshot.given.variables, clip(variables, 1 / EXTREME, EXTREME))
    rows = with_functions(snapshot, variables).constraints if snapshot.excess.size else np.zeros(0)
    return Scales(_objective_size(snapshot, variables), variables, rows)


def _objective_size(snapshot: Snapshot, variables: Array) -> float:
    effects = _column_lengths(snapshot.residual_jacobian) * variables
    effects = effects[snapshot.lower < snapshot.upper]
    curvature = float(effects.dot(effects)) / max(1, effects.size)
    size = max(curvature, snapshot.objective / max(1, effects.size)) / CURVATURE
    return float(
        given_or(snapshot.given.objective, min(max(size, EXTREME**-2), EXTREME**2) if size else 1.0)
    )


def _column_lengths(jacobian: Matrix) -> Array:
    if isinstance(jacobian, np.ndarray):
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian)))
    squares = with_entries(jacobian, jacobian.data**2)
    return np.asarray(np.sqrt(transposed_times(squares, np.ones(jacobian.shape[0]))))
