import attrs
import numpy as np

from rsqp.strategy import Array, Scales, Scaling, Snapshot, clip, largest, row_sizes
from rsqp_strategies.scaling.none import given_or

SMALLEST_SLOPE, LARGEST_SLOPE = 0.1, 100.0
NARROW_BOX, LARGE_START, HUGE = 1e-2, 30.0, 1e3


@attrs.frozen
class Automatic(Scaling):
    """The scales that the problem gives, and for all else scales read off the start."""

    name = "automatic"

    def start(self, snapshot: Snapshot) -> Scales:
        given, x, jacobian = snapshot.given, snapshot.x, snapshot.jacobian
        variables = np.exp2(np.rint(np.log2(given_or(given.variables, _variable_sizes(snapshot)))))
        weights = variables * (snapshot.lower < snapshot.upper)
        slopes = np.ones(snapshot.excess.size + 1)
        slopes[0] = largest(snapshot.gradient * weights)
        if jacobian is not None:
            if (weights != 1).any():
                dense = isinstance(jacobian, np.ndarray)
                jacobian = jacobian * weights if dense else jacobian.multiply(weights).tocsr()
            slopes[1:] = row_sizes(jacobian)
        values = np.abs(np.concatenate([[snapshot.objective], snapshot.excess]))
        sizes = _function_sizes(slopes, values / (x.size + np.abs(x / variables).sum()))
        objective = float(given_or(given.objective, sizes[0]))
        return Scales(objective, variables, given_or(given.constraints, sizes[1:]))


def _function_sizes(slopes: Array, floors: Array) -> Array:
    """Sizes that bring each function's steepest slope into a moderate range.

    A slope can vanish at the start by chance, so a function counts as small only
    if its value, spread over the variables (`floors`), is small too.
    """
    slopes = np.where(slopes > 0, np.maximum(slopes, np.minimum(floors, 1.0)), 1.0)
    sizes = np.where(slopes < SMALLEST_SLOPE, slopes, np.maximum(1.0, slopes / LARGEST_SLOPE))
    return clip(sizes, 1e-12, 1e100)


def _variable_sizes(start: Snapshot) -> Array:
    """1, unless the start or the bounds show that a variable is large or tiny."""
    size = np.abs(start.x)
    steep = (np.abs(start.gradient) > HUGE) & (
        np.abs(start.gradient * size) > 1e-2 * abs(start.objective)
    )
    sizes = np.where((size > LARGE_START) | (steep & (size < 1 / HUGE)), size, 1.0)
    width = start.upper - start.lower
    if np.count_nonzero(narrow := (width > 0) & (width < NARROW_BOX)):
        reach = np.maximum(np.abs(start.lower), np.abs(start.upper))
        sizes[narrow] = np.minimum(reach[narrow], 1.0)
    return sizes
