"""Small problems with known answers. `hs` numbers are Hock and Schittkowski's (1981)."""

from collections.abc import Callable

import numpy as np

from rsqp import Problem


def hs6() -> Problem:
    """A curved valley as a constraint."""
    return Problem(
        lambda x: (1 - x[0]) ** 2,
        [-1.2, 1],
        gradient=lambda x: [2 * (x[0] - 1), 0],
        constraints=lambda x: [10 * (x[1] - x[0] ** 2)],
        jacobian=lambda x: [[-20 * x[0], 10]],
        best_objective=0.0,
    )


def hs7() -> Problem:
    """A logarithm on a closed curve."""
    return Problem(
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        gradient=lambda x: [2 * x[0] / (1 + x[0] ** 2), -1],
        constraints=lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        jacobian=lambda x: [[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]],
        best_objective=-(3**0.5),
    )


def hs28() -> Problem:
    """A convex quadratic on a plane."""
    return Problem(
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        [-4, 1, 1],
        gradient=lambda x: 2 * np.array([[1, 1, 0], [1, 2, 1], [0, 1, 1]]) @ x,
        constraints=lambda x: [x[0] + 2 * x[1] + 3 * x[2] - 1],
        jacobian=lambda x: [[1, 2, 3]],
        best_objective=0.0,
    )


def hs39() -> Problem:
    """A linear objective on two curved equalities."""
    return Problem(
        lambda x: -x[0],
        [2, 2, 2, 2],
        gradient=lambda x: [-1, 0, 0, 0],
        constraints=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        jacobian=lambda x: [[-3 * x[0] ** 2, 1, -2 * x[2], 0], [2 * x[0], -1, 0, -2 * x[3]]],
        best_objective=-1.0,
    )


def hs40() -> Problem:
    """A product of four variables, with one degree of freedom."""
    return Problem(
        lambda x: -np.prod(x),
        [0.8] * 4,
        gradient=lambda x: [-np.prod(np.delete(x, i)) for i in range(4)],
        constraints=lambda x: [
            x[0] ** 3 + x[1] ** 2 - 1,
            x[0] ** 2 * x[3] - x[2],
            x[3] ** 2 - x[1],
        ],
        jacobian=lambda x: [
            [3 * x[0] ** 2, 2 * x[1], 0, 0],
            [2 * x[0] * x[3], 0, -1, x[0] ** 2],
            [0, -1, 0, 2 * x[3]],
        ],
        best_objective=-0.25,
    )


def hs71() -> Problem:
    """Bounds, an inequality and an equality."""
    return Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        gradient=lambda x: [
            x[3] * (2 * x[0] + x[1] + x[2]),
            x[0] * x[3],
            x[0] * x[3] + 1,
            x[0] * (x[0] + x[1] + x[2]),
        ],
        constraints=lambda x: [np.prod(x), x @ x],
        jacobian=lambda x: [np.prod(x) / x, 2 * x],
        constraint_lower=[25, 40],
        constraint_upper=[np.inf, 40],
        lower=1,
        upper=5,
        best_objective=17.0140172892,
    )


def maratos(angle: float = 0.04) -> Problem:
    """Powell's circle, on which full steps raise the merit function however near the solution."""
    return Problem(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(angle), np.sin(angle)],
        gradient=lambda x: 4 * x - [1, 0],
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        best_objective=-1.0,
    )


def sharp(delta: float = 0.1) -> Problem:
    """A case whose first step is quadratically accurate only with a cross term. x* = (½, 1)."""
    a = 0.5
    return Problem(
        lambda x: 0.5 * (x @ x) - a * x[0] * x[1] - (x[0] - a) ** 3 / (3 * a),
        [a, 1 + delta],
        gradient=lambda x: [x[0] - a * x[1] - (x[0] - a) ** 2 / a, x[1] - a * x[0]],
        constraints=lambda x: [1 / (2 - x[1]) - 1],
        jacobian=lambda x: [[0, (2 - x[1]) ** -2]],
        best_objective=0.375,
    )


CLASSICS: dict[str, Callable[..., Problem]] = {
    "hs6": hs6,
    "hs7": hs7,
    "hs28": hs28,
    "hs39": hs39,
    "hs40": hs40,
    "hs71": hs71,
    "maratos": maratos,
    "sharp": sharp,
}
