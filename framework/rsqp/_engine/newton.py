"""Newton's step from measured curvature. Unlike a secant step, it is the same in any units."""

from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.ranges import Ranges
from rsqp._engine.state import State
from rsqp._engine.tangents import Tangents
from rsqp._strategy.basis import Basis
from rsqp._strategy.hessian import Guess, can_carry
from rsqp._strategy.step import Hint

FEW_PRODUCTS, MAX_PRODUCTS = 10, 50  # the second only while some slope is unreduced
MAX_MEASURED = 300  # degrees of freedom, each of which may take a gradient
UNREDUCED = 1e-3  # of its size: a slope that is still this large has been left behind by the steps
RESOLVED = 1e-11  # of its size: what is left of a slope below this is not followed up
LENIENCE = 1e3  # times as much may be left of a slope that is small beside the steepest


class NewtonStep(NamedTuple):
    directions: list[Array]  # the first one taken, since a bound may block the step, and the step
    is_bounded: bool  # False if the last direction met no curvature, so that its length is open


def newton_step(lagrangian: Lagrangian, tangents: Tangents) -> NewtonStep:
    """By conjugate gradients, which stop where they meet no curvature (Steihaug, 1983)."""
    if tangents.is_newton:
        step = tangents.descent(lagrangian.gradient)
        if step.dot(lagrangian.gradient) > 0:  # the inertia has missed a slight downward curve
            return NewtonStep([-step], is_bounded=False)
        return NewtonStep([step], is_bounded=not tangents.is_shifted)
    residual = tangents.projected(lagrangian.gradient)
    step = np.zeros(residual.size)
    taken: list[tuple[Array, Array]] = []  # each direction, and its product over its curvature
    first: list[Array] = []
    # The rounding of the steepest slopes leaks into the others.
    sizes = lagrangian.slope_sizes
    resolved = RESOLVED * np.minimum(LENIENCE * sizes, largest(sizes))
    for _ in range(min(tangents.dimension, MAX_PRODUCTS)):
        is_unreduced = abs(residual) > UNREDUCED * sizes
        if len(taken) >= FEW_PRODUCTS and not is_unreduced.any():
            break
        if (abs(residual) <= resolved).all():
            break
        wanted = residual
        # A light part of f would be the last that the iteration gets to.
        if not taken and is_unreduced.any():
            wanted = residual * is_unreduced
        direction = tangents.descent(wanted)
        for earlier, weights in taken:
            direction = direction - weights.dot(direction) * earlier
        slope = residual.dot(direction)
        if not slope:
            break
        product = tangents.resistance(direction)
        is_last = len(taken) + 1 == tangents.dimension
        if is_last and (curvature := lagrangian.curvature_by_values(direction)):
            step = step - slope / (curvature + direction.dot(product)) * direction
            return NewtonStep([*first, step], is_bounded=True)
        product = product + lagrangian.hessian_times(direction)
        curvature = direction.dot(product)
        if not curvature > 0:
            length = 1e-2 * lagrangian.length(direction)
            return NewtonStep([*first, -np.sign(slope) * length * direction], is_bounded=False)
        step = step - slope / curvature * direction
        first = first or [step]
        residual = tangents.projected(residual - slope / curvature * product)
        taken.append((direction, product / curvature))
    return NewtonStep([*first, step] if len(taken) > 1 else first, is_bounded=True)


def with_measured_curvature(state: State, ranges: Ranges) -> State:
    """The state with a measured B, if its step keeps one that is small enough to measure."""
    point, iterate = state.point, state.iterate
    has_curvature = state.position.curvature is not None and can_carry(iterate.basis)
    if not (has_curvature and 0 < iterate.basis.dimension <= MAX_MEASURED):
        return state
    try:
        lagrangian = Lagrangian(state, ranges, nearness=np.inf)
        if lagrangian.multipliers is None:
            return state
        guess = _measured_guess(lagrangian, iterate.basis)
        hint = Hint(near=iterate, active=iterate.active, guess=guess)
        return state.algorithm.start(point, hint, state.penalty)
    except (BreakdownError, EvaluationError, np.linalg.LinAlgError):
        return state


def _measured_guess(lagrangian: Lagrangian, basis: Basis) -> Guess:
    """ZᵀWZ from d products, with its eigenvalues made positive."""
    null_space = basis.matrix()
    products = np.array([lagrangian.hessian_times(column) for column in null_space.T])
    reduced = products @ null_space
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    # Where nothing curves, a step may be a hundred times as long as x.
    slopes = abs(basis.reduce(lagrangian.gradient) @ vectors)
    lengths = 100 * (1 + abs(lagrangian.point.x)) @ abs(null_space @ vectors)
    values = np.maximum(abs(values), slopes / lengths)
    values = np.maximum(values, 1e-14 * largest(values) or 1.0)
    return Guess(vectors * values @ vectors.T, products)
