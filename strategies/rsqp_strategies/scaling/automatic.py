import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    Scales,
    Scaling,
    Snapshot,
    clip,
    largest,
    option,
    row_sizes,
    scaled_matrix,
)
from rsqp_strategies.scaling._balance import ROUNDING, balanced_sizes, is_unbalanced
from rsqp_strategies.scaling.none import given_or

SMALLEST_SLOPE, LARGEST_SLOPE = 0.1, 100.0  # a function whose steepest slope lies between is left
LARGE = 30.0  # a variable beyond this size is scaled by it
HUGE = 1e3  # indirect evidence of a size counts only beyond this factor from 1
NOTABLE = 1e-2  # of f
NARROW_BOX = 1e-2
ODD_ROWS = 5.0  # the standard deviation of log(size) over the rows; flowsheets reach about 3


@attrs.frozen
class Automatic(Scaling):
    """Scales f, the variables and the rows by their sizes, where the problem gives no scales."""

    name = "automatic"
    drift: float = option(100.0, "Scale again once a size is off by this factor.", at_least=4)

    def start(self, snapshot: Snapshot) -> Scales:
        variables = _typical_sizes(snapshot, usual=_box_sizes(snapshot))
        scales = with_functions(snapshot, variables)
        if _has_arbitrary_units(snapshot, scales):
            return _balanced(snapshot, variables)
        return scales

    def update(self, scales: Scales, snapshot: Snapshot) -> Scales | None:
        variables = _typical_sizes(snapshot, usual=scales.variables)
        has_moved = self._has_drifted(variables / scales.variables)
        if not has_moved:
            variables = scales.variables
        # What vanishes at the solution is not small: a row's value, or an f far below its slope.
        least = np.minimum(1.0, np.append(scales.objective, scales.constraints))
        if abs(snapshot.objective) > NOTABLE * largest(snapshot.gradient * variables):
            least[0] = 0.0
        wanted = with_functions(snapshot, variables, least)
        ratios = np.append(
            wanted.objective / scales.objective, wanted.constraints / scales.constraints
        )
        # Slopes shrink towards a solution, so a function's scale is slower to fall than to rise.
        if has_moved or self._has_drifted(np.maximum(ratios, ratios**-0.5)):
            return wanted
        return None

    def _has_drifted(self, ratios: Array) -> bool:
        return max(largest(ratios), largest(1 / ratios)) > self.drift


def _typical_sizes(snapshot: Snapshot, usual: Array) -> Array:
    """Dennis and Schnabel's typical x: the magnitude, where that is far from the usual size.

    A small variable may only be on its way to zero, unless f is steep in it and depends on it.
    """
    size = np.abs(snapshot.x)
    is_large = size > LARGE * usual
    is_small = (size > 0) & (size < usual / LARGE)
    if is_small.any():
        sensitivity = _column_norms(snapshot, usual)
        is_small &= (sensitivity * usual > LARGE) & (sensitivity * size > NOTABLE)
    return given_or(snapshot.given.variables, np.where(is_large | is_small, size, usual))


def _column_norms(snapshot: Snapshot, sizes: Array) -> Array:
    """Moré's (1978) measure of each variable's effect, with f and each row at a size of 1."""
    norms = np.abs(snapshot.gradient) / max(1.0, abs(snapshot.objective))
    if snapshot.jacobian is None or not snapshot.excess.size:
        return np.asarray(norms)
    steepest = row_sizes(scaled_matrix(snapshot.jacobian, None, sizes))
    return np.asarray(norms + (1 / np.maximum(steepest, 1e-100)) @ abs(snapshot.jacobian))


def _box_sizes(snapshot: Snapshot) -> Array:
    """1, unless the bounds confine a variable to far less."""
    width = snapshot.upper - snapshot.lower
    largest_value = np.maximum(np.abs(snapshot.lower), np.abs(snapshot.upper))
    return np.where((width > 0) & (width < NARROW_BOX), np.minimum(largest_value, 1.0), 1.0)


def _has_arbitrary_units(snapshot: Snapshot, scales: Scales) -> bool:
    # With as many rows as variables, Newton's method does the work, and it needs no units.
    surplus = snapshot.excess.size - np.count_nonzero(snapshot.upper - snapshot.lower)
    is_square = surplus == 0 or (surplus > 0 and not snapshot.gradient.any())
    if snapshot.jacobian is None or is_square or not snapshot.is_exact:
        return False
    logs = np.log(scales.constraints)
    if largest(logs) > ODD_ROWS and logs.std() > ODD_ROWS:
        return True
    return is_unbalanced(snapshot.jacobian, scales.variables)


def _balanced(snapshot: Snapshot, usual: Array) -> Scales:
    """In arbitrary units, no row is left as it is for looking moderate."""
    variables = given_or(snapshot.given.variables, balanced_sizes(snapshot, usual))
    weights = variables * (snapshot.lower < snapshot.upper)
    slopes = row_sizes(scaled_matrix(snapshot.jacobian, None, weights))
    return with_functions(snapshot, variables, least=np.append(0.0, slopes))


def with_functions(snapshot: Snapshot, variables: Array, least: Array | float = 0.0) -> Scales:
    """Sizes that bring each function's steepest slope into a moderate range.

    A slope can vanish by chance, so a function counts as small only if its value,
    spread over the variables, is small too.
    """
    x, given, variables = snapshot.x, snapshot.given, np.exp2(np.rint(np.log2(variables)))
    weights = variables * (snapshot.lower < snapshot.upper)
    slopes = np.ones(snapshot.excess.size + 1)
    slopes[0] = largest(snapshot.gradient * weights)
    if snapshot.jacobian is not None:
        slopes[1:] = row_sizes(scaled_matrix(snapshot.jacobian, None, weights))
    values = np.abs(np.append(snapshot.objective, snapshot.excess))
    floors = np.minimum(1.0, values / (x.size + np.abs(x / variables).sum()))
    has_vanished = slopes <= np.maximum(floors / HUGE, ROUNDING)
    by_value = np.where(values > ROUNDING, np.minimum(1.0, HUGE * values), 1.0)
    slopes = np.where(has_vanished, by_value, np.maximum(slopes, floors))
    sizes = np.where(slopes < SMALLEST_SLOPE, slopes, np.maximum(1.0, slopes / LARGEST_SLOPE))
    sizes = np.maximum(clip(sizes, 1e-12, 1e100), least)
    objective = float(given_or(given.objective, sizes[0]))
    return Scales(objective, variables, given_or(given.constraints, sizes[1:]))
