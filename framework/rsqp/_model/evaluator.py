"""A problem's functions, with a memory of the points at which they were called."""

import contextlib
import copy
import math
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import EvaluationError
from rsqp._base.patterns import Union
from rsqp._model.functions import Functions
from rsqp._model.noise import Noise
from rsqp._model.presolved import Presolved
from rsqp._model.problem import Problem
from rsqp._model.sample import Sample
from rsqp._model.units import Split

REMEMBERED_NUMBERS = 400_000  # roughly, in the Jacobians that the cache holds
SPACINGS = (1e-4, 1e-3)  # at which to look for noise that is smooth close up


class Evaluator(Functions):
    def __init__(self, problem: Problem, x0: Array | None = None) -> None:
        super().__init__(problem, x0)
        self.kkt: Any = None  # the run's `KKTSystems`
        self.hessian_entries = Union()  # of a dense Hessian
        self._samples: dict[Any, Sample] = {}

    @property
    def capacity(self) -> int:
        """The number of points to remember."""
        rows = max(self.start.size, self.objective.size)
        return 2 + REMEMBERED_NUMBERS // (rows * min(50, self.start.size))

    @lazy
    def split(self) -> Split:
        return Split(self)

    def without_presolve(self) -> "Evaluator":
        """A twin that shares the functions and the samples."""
        twin = copy.copy(self)
        twin.presolved = Presolved(self.lower, self.upper)
        twin.split = Split(twin)
        return twin

    def at(self, x: Array) -> Sample:
        """The sample at x, which must lie within the bounds and is kept."""
        # A sum of the bit patterns is much cheaper than a hash of a long vector.
        key = x.tobytes() if x.size < 1000 else int(x.view(np.uint64).sum())
        sample = self._samples.get(key)
        if sample is None or (x.size >= 1000 and not np.array_equal(sample.x, x)):
            sample = self._samples[key] = Sample(self, x)
            while len(self._samples) > self.capacity:
                del self._samples[next(iter(self._samples))]
        return sample

    def recent_failure(self) -> EvaluationError | None:
        """Why the model failed at one of the last two points, if it did."""
        recent = list(self._samples.values())[-2:]
        return next((sample.failure for sample in recent if sample.failure), None)

    def slope_noise(self, sample: Sample, weights: Array) -> Array:
        """Of ∇f + Jᵀ weights, measured near a sample."""

        def slope(x: Array) -> Array | None:
            with contextlib.suppress(EvaluationError):
                return self.at(x).lagrangian_gradient(weights) if self.at(x).is_defined else None
            return None

        noise = Noise(lambda points: map(slope, points), self.box)
        noise.spacing = self.objective.noise.spacing
        return noise.at(sample.x, sample.lagrangian_gradient(weights))

    def finds_more_noise(self, sample: Sample, scale: float) -> bool:
        """Measure f's noise, and then further out, until it is well above what was known."""
        noise, known = self.objective.noise, sample.known_noise()
        rounding, usual = np.spacing(max(abs(sample.objective), scale)), noise.spacing
        if sample.linearisation is not None:
            rounding = sample.linearisation.rounding
        for noise.spacing in (usual, *(wider for wider in SPACINGS if wider > usual)):
            if sample.noise() > 10 * max(known, 10 * rounding):
                return True
        noise.spacing = usual
        sample.noise()
        return False

    def close(self) -> None:
        """Lift the limits, so that a result can still be examined, and free the cache."""
        self.calls.max_evaluations = self.calls.max_points = self.calls.deadline = math.inf
        self.calls.limit_model(math.inf)
        self._samples.clear()
        self.kkt = None  # the result's model has them. Here they would outlive it
