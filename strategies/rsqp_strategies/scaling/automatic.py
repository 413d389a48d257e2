import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    Matrix,
    Scales,
    Scaling,
    Snapshot,
    clip,
    largest,
    option,
    row_sizes,
    scaled_matrix,
)
from rsqp_strategies.scaling._balance import balanced_sizes, is_unbalanced
from rsqp_strategies.scaling.none import given_or

SMALLEST_SLOPE, LARGEST_SLOPE = 0.1, 100.0  # a function whose steepest slope lies between is left
LARGE = 30.0  # a variable beyond this size is scaled by it
HUGE = 1e3  # indirect evidence of a size counts only beyond this factor from 1
NARROW_BOX = 1e-2
MANY_ROWS = 100  # with fewer, any variable may enter a quarter of them
ODD_ROWS = 5.0  # the standard deviation of log(size) over the rows; flowsheets reach about 3


@attrs.frozen
class Automatic(Scaling):
    """The problem's own scales, and else ones read off the start. They follow the iterates."""

    name = "automatic"
    drift: float = option(100.0, "Scale again once a size is off by this factor.", at_least=4)

    def start(self, snapshot: Snapshot) -> Scales:
        variables = _variable_sizes(snapshot)
        jacobian, given = snapshot.jacobian, snapshot.given
        # With as many rows as variables, Newton's method does the work, and it needs no units.
        surplus = snapshot.excess.size - np.count_nonzero(snapshot.upper - snapshot.lower)
        is_square = surplus == 0 or (surplus > 0 and not snapshot.gradient.any())
        scales = _with_functions(snapshot, variables, 0.0)
        if jacobian is None or is_square or not snapshot.is_exact:
            return scales
        logs = np.log(scales.constraints)
        is_odd = largest(logs) > ODD_ROWS and logs.std() > ODD_ROWS
        if not (is_odd or is_unbalanced(jacobian, variables)):
            return scales
        variables = given_or(given.variables, balanced_sizes(snapshot, variables))
        scales = _with_functions(snapshot, variables, 0.0)
        # The units are arbitrary, so no row is left as it is for looking moderate.
        slopes = row_sizes(
            scaled_matrix(jacobian, None, variables * (snapshot.lower < snapshot.upper))
        )
        rows = np.maximum(slopes, scales.constraints)
        return attrs.evolve(scales, constraints=given_or(given.constraints, rows))

    def update(self, scales: Scales, snapshot: Snapshot) -> Scales | None:
        """A quantity may vanish at the solution, so no function's scale follows it below 1."""
        size, variables = np.abs(snapshot.x), scales.variables
        if self._is_plainly_fine(scales, snapshot):
            return None
        if has_grown := largest(size / variables) > self.drift:
            variables = np.where(size > LARGE * variables, size, variables)
        # Its slope shows whether a small variable vanishes or has found its true size.
        is_tiny = (size * self.drift < np.minimum(variables, self.drift / HUGE)) & (size > 0)
        if is_tiny.any():
            is_tiny &= np.abs(snapshot.gradient) * size > max(1.0, abs(snapshot.objective)) / HUGE
            is_tiny &= np.abs(snapshot.gradient) > HUGE
            variables = np.where(is_tiny, size, variables)
        functions = np.append(scales.objective, scales.constraints)
        wanted = _with_functions(snapshot, variables, np.minimum(1.0, functions))
        ratios = np.append(wanted.objective, wanted.constraints) / functions
        is_off = max(ratios.max(), ratios.min() ** -0.5) > self.drift
        return wanted if has_grown or is_off or is_tiny.any() else None

    def _is_plainly_fine(self, scales: Scales, snapshot: Snapshot) -> bool:
        """The usual case, from the extremes alone."""
        jacobian, variables, slope = snapshot.jacobian, scales.variables, largest(snapshot.gradient)
        if jacobian is None or slope > HUGE or largest(snapshot.x / variables) > self.drift:
            return False
        functions = [
            scales.objective,
            largest(scales.constraints) or 1.0,
            scales.constraints.min(initial=1.0),
        ]
        steepest = max(
            slope, largest(jacobian if isinstance(jacobian, np.ndarray) else jacobian.data)
        )
        wanted = max(1.0, 2 * steepest * largest(variables) / LARGEST_SLOPE)
        return bool(wanted <= self.drift * min(functions) and max(functions) ** 0.5 <= self.drift)


def _with_functions(snapshot: Snapshot, variables: Array, least: Array | float) -> Scales:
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
    slopes = np.where(slopes > 0, np.maximum(slopes, floors), 1.0)
    sizes = np.where(slopes < SMALLEST_SLOPE, slopes, np.maximum(1.0, slopes / LARGEST_SLOPE))
    sizes = np.maximum(clip(sizes, 1e-12, 1e100), least)
    objective = float(given_or(given.objective, sizes[0]))
    return Scales(objective, variables, given_or(given.constraints, sizes[1:]))


def _variable_sizes(start: Snapshot) -> Array:
    """1, unless the start, the rows or the bounds show that a variable is large or tiny."""
    size, slope = np.abs(start.x), np.abs(start.gradient)
    steep = (slope > HUGE) & (slope * size > 1e-2 * abs(start.objective))
    is_small = (steep & (size < 1 / HUGE)) | _is_grid_step(start.jacobian, size)
    sizes = np.where((size > LARGE) | is_small, size, 1.0)
    width, reach = start.upper - start.lower, np.maximum(np.abs(start.lower), np.abs(start.upper))
    sizes = np.where((width > 0) & (width < NARROW_BOX), np.minimum(reach, 1.0), sizes)
    return given_or(start.given.variables, sizes)


def _is_grid_step(jacobian: Matrix, size: Array) -> Array | bool:
    """Small, and in a quarter of the rows: the time step under a free final time, as a rule.

    At size 1, a push from its bound or a regularized step would change it many times over.
    """
    if jacobian is None or isinstance(jacobian, np.ndarray) or jacobian.shape[0] < MANY_ROWS:
        return False
    is_shared = np.bincount(jacobian.indices, minlength=size.size) > jacobian.shape[0] / 4
    return np.asarray(is_shared & (size > HUGE**-2) & (size < min(1.0, largest(size)) / LARGE))
