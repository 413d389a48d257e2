"""How far an iterate is from a KKT point."""

from typing import NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest, transposed_times
from rsqp._config.settings import Settings
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.multipliers import reduced_residual, refined_multipliers
from rsqp._strategy.values import Iterate


class Errors(NamedTuple):
    """The first is in the user's units, and decides whether success may be claimed."""

    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float
    gap: float  # how much f would fall if every active bound were met
    residual: Array  # ∇L
    multipliers: Array | None  # the λ behind it, or None after the reduced test


@attrs.frozen(kw_only=True)
class ConvergenceTest:
    settings: Settings
    is_simulator: bool  # it has no multipliers
    trusts_basis: bool  # True if our own tests hold the step and the basis to their contracts

    def errors(self, point: ScaledPoint, iterate: Iterate) -> Errors:
        """The reduced test takes the basis at its word, so multipliers must bear out a plugin's."""
        settings = self.settings
        comes_with_multipliers = not iterate.has_basis
        if (settings.verify or comes_with_multipliers) and not self.is_simulator:
            return _measure(point, iterate, computes_multipliers=True)
        reduced = _measure(point, iterate, computes_multipliers=False)
        may_pass = reduced.optimality <= settings.acceptable_optimality
        if self.trusts_basis or self.is_simulator or not may_pass:
            return reduced
        verified = _measure(point, iterate, computes_multipliers=True)
        agrees = verified.optimality <= max(2 * reduced.optimality, settings.optimality_tolerance)
        is_acceptable = verified.optimality <= settings.acceptable_optimality
        return reduced if agrees and is_acceptable else verified


def _measure(point: ScaledPoint, iterate: Iterate, computes_multipliers: bool) -> Errors:
    """From the model's own derivatives, so that no step can make a point look better than it is."""
    active, equal = iterate.active, None
    if computes_multipliers:
        equal = refined_multipliers(iterate, point.units.sizes)
        residual = iterate.gradient + transposed_times(point.jacobian, equal)
    else:
        residual = reduced_residual(iterate, point.units.sizes)
    units, complementarity, gap = point.units, 0.0, 0.0
    if active.rows.size:
        products = np.fmax(abs(active.multipliers) * point.gaps(active), 0.0)  # 0 · ∞ is 0
        complementarity = products.item(products.argmax())
        gap = float(np.add.reduce(products))
    error, slope = largest(residual), largest(point.gradient)
    scaled = max(error, complementarity) / max(1.0, slope)
    if point.linearisation is not None:  # a fit has sizes of its own, which rest on no unit
        # No move to a bound can gain more than all of f.
        complementarity, gap = min(complementarity, point.objective), min(gap, point.objective)
        gap_size = max(point.linearisation.gap_size / units.objective, point.objective_size)
        own = max(largest(residual / point.slope_sizes), complementarity / gap_size)
        scaled = max(error, complementarity)
        return Errors(
            optimality=own, scaled_optimality=scaled, gap=gap, residual=residual, multipliers=equal
        )
    if not units.keeps_variables:
        error, slope = largest(residual / units.sizes), largest(point.gradient / units.sizes)
    own = max(error, complementarity) / max(1 / units.objective, slope)
    return Errors(
        optimality=own, scaled_optimality=scaled, gap=gap, residual=residual, multipliers=equal
    )
