"""A problem's functions, with a memory of the points at which they were called."""

import math
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError
from rsqp._model.functions import Functions
from rsqp._model.problem import Problem
from rsqp._model.sample import Sample

REMEMBERED_NUMBERS = 400_000  # roughly, in the Jacobians that the cache holds


class Evaluator(Functions):
    def __init__(self, problem: Problem, x0: Array | None = None) -> None:
        super().__init__(problem, x0)
        self._samples: dict[Any, Sample] = {}
        self._capacity = 2 + REMEMBERED_NUMBERS // (self.start.size * min(50, self.start.size))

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

    def close(self) -> None:
        """Lift the limits, so that a result can still be examined, and free the cache."""
        self.calls.max_evaluations = self.calls.deadline = math.inf
        self.calls.limit_model(math.inf)
        self._samples.clear()
