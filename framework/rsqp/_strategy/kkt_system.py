"""The symmetric system [H + diag(top), Jᵀ; J, −diag(bottom)]: assembled, factorized and refined."""

from collections.abc import Callable

import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, norm
from rsqp._base.errors import BreakdownError
from rsqp._base.patterns import Union, rows_of
from rsqp._base.products import Rows, starts_of
from rsqp._strategy.kkt_solver import KKTFactors, KKTSolver
from rsqp._strategy.meter import Meter

ACCURACY = 1e-6  # the relative residual at which refinement stops
TOLERABLE = 1e-3  # with a larger one after refinement, the solver is asked to do better
MAX_REFINEMENTS = 10
MAX_IDLE = 2  # refinements that gain less than a tenth
LONG, LARGE = 0.2, 300_000  # seconds and entries, beyond which the work can be interrupted


class _Layout:
    """Where the entries of H and J go in the lower triangle, and the solver's analysis of that."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.patterns, (count, size) = (hessian, jacobian), jacobian.shape
        rows, columns = size + rows_of(jacobian), jacobian.indices
        if hessian is not None:
            own = rows_of(hessian)
            self.below = (own > hessian.indices).nonzero()[0]
            self.on = (own == hessian.indices).nonzero()[0]
            self.on_rows = own[self.on]
            rows = np.concatenate([own[self.below], rows])
            columns = np.concatenate([hessian.indices[self.below], columns])
        # Each row ends with its diagonal entry, which moves the later ones on by one.
        starts = starts_of(rows, size + count) + np.arange(size + count + 1)
        self.places, self.diagonal = np.arange(rows.size) + rows, starts[1:] - 1
        every = np.empty(starts[-1], dtype=int)
        every[self.places], every[self.diagonal] = columns, np.arange(size + count)
        self.pattern = compressed(starts, every, size + count)
        self.factors: KKTFactors | None = None
        self.held: Array | None = None  # the entries that those belong to
        self.note = ""

    def entries(self, hessian: Array | None, jacobian: Array, top: Array, bottom: Array) -> Array:
        entries, diagonal = np.empty(self.pattern.data.size), np.concatenate([top, -bottom])
        if hessian is not None:
            jacobian = np.concatenate([hessian[self.below], jacobian])
            diagonal[self.on_rows] += hessian[self.on]
        entries[self.places], entries[self.diagonal] = jacobian, diagonal
        return entries


class KKTSystems:
    """The run's `kkt_solver`, on the meter. It analyses each pattern once."""

    def __init__(self, solver: KKTSolver, meter: Meter, report: Callable[[str, str], None]) -> None:
        self._solver, self._meter, self._report = solver, meter, report
        self._known: dict[tuple[int, int, bool], tuple[Union, Union, _Layout | None]] = {}

    def continue_from(self, earlier: "KKTSystems") -> None:
        """For the engine: share the analyses of an earlier run with the same solver."""
        self._known = earlier._known

    def factorize(
        self,
        hessian: Matrix | None,
        jacobian: Matrix,
        top: Array,
        bottom: Array,
        low_rank: tuple[Array, Array] | None = None,
    ) -> "KKTSystem":
        """Of [H + diag(top), Jᵀ; J, −diag(bottom)], for dense or CSR arrays H and J.

        With `low_rank` = (R, M), H also has the term −Rᵀ M⁻¹ R, which the inertia leaves out.
        Raises `BreakdownError` if the matrix is singular.
        """
        key = bottom.size, top.size, hessian is None
        second, first, layout = self._known.get(key) or (Union(), Union(), None)
        entries = None if hessian is None else second.entries(hessian), first.entries(jacobian)
        if (
            not layout
            or layout.patterns[0] is not second.pattern
            or layout.patterns[1] is not first.pattern
        ):
            layout = _Layout(second.pattern, first.pattern)
            self._known[key] = second, first, layout
        whole = layout.entries(*entries, top, bottom)
        return KKTSystem(layout, whole, top.size, low_rank, self._load, self._meter)

    def _load(self, layout: _Layout, entries: Array, size: int) -> int:
        meter, solver = self._meter, self._solver.analyze
        # Until the call returns, the factors may belong to a thread that was left to itself.
        factors, layout.factors, layout.held = layout.factors, None, None
        if factors is None:
            aside = (meter.aside,) * (entries.size > LARGE)
            factors = meter.solving(*aside, solver, layout.pattern, size)
        try:
            call = meter.factorizing_aside if factors.seconds > LONG else meter.factorizing
            negative = call(factors.factorize, entries)
        except BreakdownError:
            layout.factors = factors
            raise
        layout.factors, layout.held = factors, entries
        if factors.note != layout.note or factors.notice:
            self._report(factors.note * (factors.note != layout.note), factors.notice)
            layout.note = factors.note
        return negative


class KKTSystem:
    """One matrix with its factors. It stays usable after later factorizations."""

    negative: int  # the number of negative eigenvalues. A solve may correct it
    error: float = 0.0  # the relative residual of the last solve

    def __init__(
        self,
        layout: _Layout,
        entries: Array,
        size: int,
        low_rank: tuple[Array, Array] | None,
        load: Callable[[_Layout, Array, int], int],
        meter: Meter,
    ) -> None:
        self._layout, self._size, self._load, self._meter = layout, size, load, meter
        self._lower = Rows(layout.pattern.indptr, layout.pattern.indices, entries)
        self._diagonal, self._low_rank = entries[layout.diagonal], low_rank
        self._update: tuple[Array, Array, Array, Array] | None = None
        self._factorize()

    def _factorize(self) -> None:
        self.negative = self._load(self._layout, self._lower.entries, self._size)
        if self._low_rank:
            self._update = self._meter.solving(self._woodbury, *self._low_rank)

    def solve(self, right: Array, refine: bool = True) -> Array:
        """For one vector. If refinement fails and the solver can do better, it factorizes anew."""
        if self._layout.held is not self._lower.entries:  # a later matrix took the factors
            self._factorize()
        solution: Array = self._meter.solving(self._refined if refine else self._rough, right)
        if refine and not self.error <= TOLERABLE and self._factors.improve():
            self._factorize()
            return self.solve(right)
        return solution

    @property
    def _factors(self) -> KKTFactors:
        assert self._layout.factors is not None
        return self._layout.factors

    def _rough(self, right: Array) -> Array:
        solution = self._factors.solve(right)
        if self._update:
            rows, _, solved, capacitance = self._update
            solution = np.asarray(solution + capacitance @ (rows @ solution) @ solved)
        return solution

    def _woodbury(self, rows: Array, middle: Array) -> tuple[Array, Array, Array, Array]:
        padded = np.zeros((len(rows), self._diagonal.size))
        padded[:, : rows.shape[1]] = rows
        solved = np.array([*map(self._factors.solve, padded)])
        try:
            return padded, np.linalg.inv(middle), solved, np.linalg.inv(middle - padded @ solved.T)
        except np.linalg.LinAlgError as error:
            raise BreakdownError("the secant pairs are dependent") from error

    def _times(self, vector: Array) -> Array:
        product = -self._diagonal * vector
        self._lower.add_product(vector, product)
        self._lower.add_transposed_product(vector, product)
        if self._update:
            rows, inverse, _, _ = self._update
            product -= inverse @ (rows @ vector) @ rows
        return np.asarray(product)

    def _refined(self, right: Array) -> Array:
        """By generalised conjugate residuals, which also mend what plain refinement cannot."""
        solution, size = self._rough(right), self._size
        if solution.shape != right.shape:
            raise BreakdownError(f"the kkt_solver gave a solution of shape {solution.shape}")
        # Each block is measured against its own terms, or huge multipliers would hide J's rows.
        # And a row with a huge diagonal, as of an inactive inequality, would hide the equalities.
        weights, shares = np.empty(right.size), 1 / (1 + abs(self._diagonal[size:]))
        own = norm(shares * right[size:])
        weights[:size] = 1 / (norm(right[:size]) + 1e-3 * norm(solution[size:]) + 1e-300)
        weights[size:] = shares / (own + 1e-3 * norm(solution[:size]) + 1e-300)
        error = norm(residual := weights * (right - self._times(solution)))
        history: list[tuple[Array, Array]] = []
        idle = 0
        while error > ACCURACY and len(history) < MAX_REFINEMENTS and idle < MAX_IDLE:
            image = weights * self._times(change := self._rough(residual / weights))
            for old_change, old_image in history:
                share = image.dot(old_image)
                change, image = change - share * old_change, image - share * old_image
            if not (length := norm(image)) > 1e-8 * error:  # what is left lies outside the range
                break
            history.append((change / length, image / length))
            share = residual.dot(image) / length**2
            solution, residual = solution + share * change, residual - share * image
            error, last = norm(residual), error
            idle += int(error > 0.9 * last)
        self.error = error
        return solution
