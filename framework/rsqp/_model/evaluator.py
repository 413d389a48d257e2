"""The one place that calls a user's functions: it copies, checks, counts and remembers."""

import contextvars
import math
import time
from typing import Any

import numpy as np

from rsqp._arrays import EPSILON, Array, Matrix, clip, dense, lazy
from rsqp._errors import EvaluationError, Halt, InputError
from rsqp._model import shapes
from rsqp._model.blocks import Block, Guarded, Stack, constraint_blocks
from rsqp._model.differences import Box, Differences
from rsqp._model.sample import Sample
from rsqp._problem import Factors, Function, Problem, limits

COUNTERS = ("objective", "gradient", "constraints", "jacobian", "hessian")
REMEMBERED_NUMBERS = 400_000  # roughly, in the Jacobians that the cache holds


class Evaluator:
    """A problem's callbacks for one run, with the counters and the limits of that run."""

    def __init__(self, problem: Problem, x0: Array | None = None) -> None:
        self.problem = problem
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.sign = -1.0 if problem.maximize else 1.0  # samples hold the objective to minimise
        self.seconds = 0.0
        self.max_evaluations = self.deadline = math.inf
        self.host = contextvars.copy_context()  # holds the caller's np.errstate
        self.lower, self.upper = limits(problem.lower, problem.upper, problem.x0.size, "bound")
        self.start = clip(problem.x0 if x0 is None else x0, self.lower, self.upper)
        self._samples: dict[Any, Sample] = {}
        self._capacity = 2 + REMEMBERED_NUMBERS // (self.start.size * min(50, self.start.size))
        objective = Block(
            "objective",
            problem.objective,
            "gradient",
            problem.gradient,
            step=problem.difference_step,
        )
        self.objective = Guarded(objective, self, size=1)
        self.blocks = [Guarded(block, self) for block in constraint_blocks(problem)]

    @lazy
    def box(self) -> Box:
        typical = np.minimum(1.0, self.upper - self.lower)
        if self.problem.variable_scale is not None:
            typical = shapes.positive(self.problem.variable_scale, typical.size, "variable_scale")
        return Box(self.lower, self.upper, typical)

    @lazy
    def constraint_limits(self) -> tuple[Array, Array]:
        """Known once the constraints have been evaluated, since that tells their number."""
        pairs = [
            limits(part.block.lower, part.block.upper, part.size or 0, "constraint limit")
            for part in self.blocks
        ]
        lower, upper = zip((np.zeros(0), np.zeros(0)), *pairs, strict=True)
        if isinstance(self.problem.constraints, Stack):
            self.problem.constraints.sizes[:] = map(len, lower[1:])
        count, names = sum(map(len, lower)), self.problem.constraint_names
        if names is not None and len(names) != count:
            raise InputError(f"constraint_names: expected {count} names, found {len(names)}")
        return np.concatenate(lower), np.concatenate(upper)

    @property
    def differences(self) -> list[Differences]:
        parts = (self.objective, *self.blocks)
        return [part.differences for part in parts if part.differences is not None]

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the Jacobian."""
        found = [part.differences.accuracy for part in self.blocks if part.differences]
        return max(found, default=EPSILON)

    def sharpen(self) -> bool:
        """Switch forward differences to central ones. False if there are none."""
        sharpened = [differences.sharpen() for differences in self.differences]
        return any(sharpened)

    def forget_differences(self, sample: Sample) -> None:
        if self.objective.differences:
            sample.__dict__.pop("gradient", None)
        if any(block.differences for block in self.blocks):
            sample.__dict__.pop("jacobian", None)

    def at(self, x: Array) -> Sample:
        """The sample at x, which must lie within the bounds and is kept."""
        # A sum of the bit patterns is much cheaper than a hash of a long vector.
        key = x.tobytes() if x.size < 1000 else int(x.view(np.uint64).sum())
        sample = self._samples.get(key)
        if sample is None or (x.size >= 1000 and not np.array_equal(sample.x, x)):
            sample = self._samples[key] = Sample(self, x)
            if len(self._samples) > self._capacity:
                del self._samples[next(iter(self._samples))]
        return sample

    def recent_failure(self) -> EvaluationError | None:
        """Why the model failed at one of the last two points, if it did."""
        recent = list(self._samples.values())[-2:]
        return next((sample.failure for sample in recent if sample.failure), None)

    def row_names(self, rows: Array) -> list[str]:
        if self.problem.constraint_names is not None:
            return [str(self.problem.constraint_names[row]) for row in rows]
        ends = np.cumsum([block.size for block in self.blocks])
        names = []
        for row in rows:
            i = int(ends.searchsorted(row, side="right"))
            name, size = self.blocks[i].block.name, self.blocks[i].size
            names.append(
                name if size == 1 and name.endswith("]") else f"{name}[{row - ends[i] + size}]"
            )
        return names

    def close(self) -> None:
        """Lift the limits, so that a result can still be examined, and free the cache."""
        self.max_evaluations = self.deadline = math.inf
        self._samples.clear()

    def call(self, counter: str | None, function: Function, x: Array, *more: Array) -> Any:
        started = time.perf_counter()
        if started > self.deadline:
            raise Halt("time_limit", "The time limit was reached. Raise max_time to go on.")
        if counter == "objective" and self.counts[counter] >= self.max_evaluations:
            raise Halt(
                "evaluation_limit",
                "The evaluation limit was reached. Raise max_evaluations to go on.",
            )
        if counter:
            self.counts[counter] += 1
        returned = self.host.copy().run(function, x.copy(), *map(np.ndarray.copy, more))
        self.seconds += time.perf_counter() - started
        return returned

    def hessian(self, x: Array, weights: Array) -> Matrix:
        assert self.problem.hessian is not None
        returned = self.call("hessian", self.problem.hessian, x, self.sign * weights)
        matrix = shapes.matrix(returned, (x.size, x.size), "hessian")
        return matrix if self.sign > 0 else -matrix

    def hessian_times(self, x: Array, weights: Array, vectors: Array) -> Array:
        """(∇²f + Σ weights[i] ∇²c[i]) times each column of `vectors`."""
        product = self.problem.hessian_product
        if self.problem.hessian is not None or product is None:
            return shapes.finite(np.asarray(self.hessian(x, weights) @ vectors), "hessian")
        result = np.empty_like(vectors)
        for j, column in enumerate(vectors.T):
            returned = self.call("hessian", product, x, self.sign * weights, column)
            result[:, j] = self.sign * shapes.vector(returned, x.size, "hessian_product")
        return shapes.finite(result, "hessian_product")

    def factors(self, sample: Sample) -> Factors:
        assert self.problem.factors is not None
        own = self.call("jacobian", self.problem.factors, sample.x)
        if not isinstance(own, Factors):
            raise InputError(f"factors must return rsqp.Factors, found {type(own).__name__}")
        self._factored = sample, own
        m = sample.constraints.size
        sensitivity = shapes.matrix(own.sensitivity, (m, sample.x.size - m), "sensitivity")

        def solve(values: Array) -> Array:
            # A simulator may hold one set of factors at a time, so only the newest are trusted.
            if self._factored[0] is not sample:
                self.factors(sample)
            return shapes.vector(self.call(None, self._factored[1].solve, values), m, "solve")

        return Factors(solve, shapes.finite(dense(sensitivity).copy(), "sensitivity"))
