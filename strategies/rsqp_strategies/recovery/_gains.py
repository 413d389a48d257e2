"""Whether one point is better than another by more than rounding."""

from rsqp.strategy import Point


def is_lower(point: Point, earlier: Point) -> bool:
    least = 1e-9 * max(1.0, abs(earlier.objective)) + earlier.rounding
    return point.objective < earlier.objective - least


def is_nearer(point: Point, earlier: Point) -> bool:
    """To feasibility."""
    return point.violation < 0.5 * earlier.violation - 1e-12
