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

CURVATURE = 1e4  # of the scaled f over a variable's size, so that a barrier's μ is slight beside it
LEAST_VALUE = 1e-2  # of the scaled f for each variable, so that μ can fall far below it
FLAT = 1e-10  # of the curvature: f's scale follows it no further
ROUNDED = 1e-10  # of the size that a start at zero would get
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
        inverses = np.divide(1.0, lengths, out=np.zeros(lengths.size), where=lengths > 0)

        # A variable at zero gets the change with which it could account for the residuals.
        at_zero = norm(snapshot.residuals) * inverses
        at_zero = np.minimum(np.where(at_zero > 0, at_zero, 1.0), snapshot.upper - snapshot.lower)
        variables = np.where(sizes > 0, sizes, at_zero)
        is_rounded_zero = (sizes > 0) & (sizes < ROUNDED * np.minimum(1.0, at_zero))
        variables = np.where(is_rounded_zero & (lengths > 0), np.minimum(1.0, at_zero), variables)

        effects = (sizes * lengths)[sizes * lengths > 0]
        if sizes.size > self.max_variables and effects.size:  # Marquardt's scaling
            floors = np.minimum(np.median(effects) * inverses, largest(sizes))
            variables = np.where(lengths > 0, np.maximum(sizes, floors), variables)
        variables = _usable(snapshot, variables)
        return _scales(snapshot, variables, _objective_size(snapshot, variables))

    def update(self, scales: Scales, snapshot: Snapshot) -> Scales | None:
        """A variable's size only grows, since it may be on its way to zero."""
        variables = _usable(snapshot, np.maximum(scales.variables, abs(snapshot.x)))
        objective = _objective_size(snapshot, abs(snapshot.x))
        has_grown = largest(variables / scales.variables) > self.drift
        if has_grown or not self.drift**-2 < objective / scales.objective < self.drift**2:
            return _scales(snapshot, variables, objective)
        return None


def _usable(snapshot: Snapshot, variables: Array) -> Array:
    variables = np.where(variables > 0, clip(variables, 1 / EXTREME, EXTREME), 1.0)
    return given_or(snapshot.given.variables, variables)


def _scales(snapshot: Snapshot, variables: Array, objective: float) -> Scales:
    rows = with_functions(snapshot, variables).constraints if snapshot.excess.size else np.zeros(0)
    return Scales(objective, variables, rows)


def _objective_size(snapshot: Snapshot, sizes: Array) -> float:
    effects = _column_lengths(snapshot.residual_jacobian) * sizes
    effects = effects[snapshot.lower < snapshot.upper]
    curvature = max(float(effects.dot(effects)), snapshot.objective)
    size = min(curvature / CURVATURE, max(snapshot.objective / LEAST_VALUE, FLAT * curvature))
    size = size / max(1, effects.size) or 1.0
    return float(given_or(snapshot.given.objective, min(max(size, EXTREME**-2), EXTREME**2)))


def _column_lengths(jacobian: Matrix) -> Array:
    if isinstance(jacobian, np.ndarray):
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian)))
    squares = with_entries(jacobian, jacobian.data**2)
    return np.asarray(np.sqrt(transposed_times(squares, np.ones(jacobian.shape[0]))))
