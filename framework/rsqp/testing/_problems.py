"""The conformance suite's problems. Most minimise the distance from a point, by a projection."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from rsqp._base.arrays import Array
from rsqp._model.blocks import PartlyLinear
from rsqp._model.problem import Problem
from rsqp._model.residuals import Residuals

CIRCLES = 72  # with fewer, the solver would make the Jacobian dense
START = [1.0, 0.5, 0.2]


class Case(NamedTuple):
    label: str
    problem: Problem
    solution: ArrayLike | None = None


def cases(kind: str) -> Iterator[Case]:
    if kind == "presolve":  # it is never called on the others
        yield from _with_linear_rows()
        return
    yield from _with_equalities()
    yield from _with_bounds_and_inequalities()
    yield from _sparse()
    yield Case("a model that can fail", _logarithmic(), [0.1])
    if kind in ("acceptance", "recovery"):  # steps are cut here, and the error falls slowly
        valley = Problem(optimize.rosen, [-1.2, 1], gradient=optimize.rosen_der)
        yield Case("a curved valley", valley, [1, 1])


def _with_equalities() -> Iterator[Case]:
    plane = [0.0, 0.0, 1.0]
    yield Case("no constraints", _nearest([1, 2, 3], START), [1, 2, 3])
    yield Case("a sphere", _nearest([0, 3, 4], START, **_sphere()), [0, 0.6, 0.8])
    yield Case("a change of basis", _nearest([-0.01, 5], [1, 0.01], **_sphere()), [-0.002, 1])
    yield Case("a repeated row", _nearest([3, 4, 1], START, **_sphere(plane, plane)), [0.6, 0.8, 0])
    yield Case("a change of rank", _nearest([3, 4, 1], [0, 0, 0], **_sphere(plane)), [0.6, 0.8, 0])


def _with_bounds_and_inequalities() -> Iterator[Case]:
    yield Case("a lower bound", _nearest([3, 4, -1], START, lower=0, **_sphere()), [0.6, 0.8, 0])
    mirrored = _nearest([-3, -4, 1], np.negative(START), upper=0, **_sphere())
    yield Case("an upper bound", mirrored, [-0.6, -0.8, 0])
    yield Case("a box", _nearest([3, -4, 0.5], START, lower=-2, upper=2), [2, -2, 0.5])

    ends = {"constraint_lower": [-np.inf, 0], "constraint_upper": [0, 0]}
    ball = _nearest([3, 4, 1], START, **_sphere([0.0, 0.0, 1.0]), **ends)
    yield Case("an inequality", ball, [0.6, 0.8, 0])

    rows = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 2.0], [1.0, -1.0, 0.0]])
    ranges = _nearest(
        [3, 2, -3],
        START,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, weights: np.eye(3),
        constraint_lower=[-2, -2, -5],
        constraint_upper=[2, 4, 5],
    )
    yield Case("two-sided inequalities", ranges, [1.5, 0.5, -1])


def _sparse() -> Iterator[Case]:
    yield Case("a sparse Jacobian", _circles(), np.tile([0.6, 0.8], CIRCLES))
    # Half of the circles are discs, and an upper bound holds each point off its projection.
    discs = _circles(
        upper=np.tile([np.inf, 0.6], CIRCLES),
        constraint_lower=np.tile([0, -np.inf], CIRCLES // 2),
        constraint_upper=0,
    )
    yield Case("sparse inequalities", discs, np.tile([0.8, 0.6], CIRCLES))

    size = 12
    band = sparse.diags_array([-0.2, 1.0, -0.2], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    target = np.cos(np.arange(size))
    banded = Problem(
        lambda x: 0.5 * (x - target) @ band @ (x - target),
        np.zeros(size),
        gradient=lambda x: band @ (x - target),
        hessian_sparsity=band,
    )
    yield Case("a Hessian's pattern alone", banded, target)


def _with_linear_rows() -> Iterator[Case]:
    inf, target = np.inf, [3, 2, -3]
    rows = [[-2, 0, 0], [0, 0, 4], [1, 1, 0]]
    singletons = _linear(target, rows, low=[-2, -4, -inf], high=[inf, -4, 2.5])
    yield Case("rows of one variable", singletons, [1, 1.5, -1])
    forcing = _linear(target, [[1, -1, 0], [1, 1, 1]], low=[-inf, 0], high=[-2, 5], box=(-1, 1))
    yield Case("a forcing row", forcing, [-1, 1, 0])
    redundant = _linear(target, [[1, 1, 1], [1, 1, 0]], low=[-9, -9], high=[9, 2], box=(-2, 2))
    yield Case("a redundant row", redundant, [1.5, 0.5, -2])
    twice = _linear(target, [[1, 1, 0], [-2, -2, 0]], low=[-inf, -2], high=[3, inf])
    yield Case("parallel rows", twice, [1, 0, -3])
    chain = _linear(target, [[1, 0, 0], [1, -1, 0], [0, 1, 1]], low=[1, 0, 0], high=[1, 0, inf])
    yield Case("a chain of rows", chain, [1, 1, -1])


def _linear(
    target: ArrayLike,
    rows: ArrayLike,
    *,
    low: ArrayLike,
    high: ArrayLike,
    box: tuple[float, float] = (-np.inf, np.inf),
) -> Problem:
    matrix = np.array(rows, dtype=float)
    return _nearest(
        target,
        START,
        constraints=PartlyLinear(lambda x: matrix @ x, offsets=lambda: np.zeros(len(matrix))),
        jacobian=lambda x: matrix,
        hessian=lambda x, weights: np.eye(3),
        constraint_lower=low,
        constraint_upper=high,
        lower=box[0],
        upper=box[1],
    )


def fits() -> Iterator[Case]:
    distances = Residuals(lambda x: x - [0, 3, 4], jacobian=lambda x: np.eye(3))
    on_sphere = Problem(distances, START, **_sphere())
    yield Case("a fit with large residuals", on_sphere, [0, 0.6, 0.8])

    times = np.linspace(0, 2, 9)
    errors = Residuals(lambda x: x[0] * np.exp(-x[1] * times) - 2 * np.exp(-times))
    yield Case("a fit without derivatives", Problem(errors, [1.5, 0.8], lower=0), [2, 1])


def _nearest(target: ArrayLike, x0: ArrayLike, **fields: Any) -> Problem:
    def hessian(x: Array, weights: Array) -> Array:  # the first row, if any, is the sphere's
        return np.asarray(np.eye(x.size) * (1 + 2 * weights[:1].sum()))

    return Problem(
        lambda x: 0.5 * np.sum((x - target) ** 2),
        x0,
        gradient=lambda x: x - target,
        **{"hessian": hessian, **fields},
    )


def _sphere(*planes: list[float]) -> dict[str, Any]:
    return {
        "constraints": lambda x: [x @ x - 1, *(x @ plane for plane in planes)],
        "jacobian": lambda x: [2 * x, *planes],
    }


def _circles(**fields: Any) -> Problem:
    """Each pair of variables lies on a unit circle. The derivatives are sparse arrays."""
    size = 2 * CIRCLES

    def jacobian(x: Array) -> Any:
        return sparse.csr_array((2 * x, np.arange(size), np.arange(0, size + 1, 2)))

    return _nearest(
        np.tile([0.9, 1.2], CIRCLES),
        np.tile([1.0, 0.5], CIRCLES),
        constraints=lambda x: x[::2] ** 2 + x[1::2] ** 2 - 1,
        jacobian=jacobian,
        hessian=lambda x, weights: sparse.diags_array(1 + 2 * np.repeat(weights, 2)),
        **fields,
    )


def _logarithmic() -> Problem:
    return Problem(
        lambda x: x[0] ** 2 - 0.02 * np.log(x[0]) if x[0] > 0 else np.nan,
        [3.0],
        gradient=lambda x: 2 * x - 0.02 / x,
        hessian=lambda x, weights: 2 + 0.02 / x**2,
    )
