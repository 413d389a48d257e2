"""The symmetric system [H + diag(top), Jᵀ; J, −diag(bottom)]: assembled, factorized and refined."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, norm
from rsqp._base.errors import BreakdownError
from rsqp._base.patterns import Union, rows_of
from rsqp._base.products import Rows, starts_of
from rsqp._numerics.inertia import Regularization
from rsqp._numerics.kkt_factors import Analyzer, KKTFactors
from rsqp._numerics.meter import Meter

ACCURACY = 1e-6  # the relative residual at which refinement stops
TOLERABLE = 1e-3  # with a larger one after refinement, the solver is asked to do better
MAX_REFINEMENTS = 10
MAX_IDLE = 2  # refinements that gain less than a tenth
LONG, LARGE = 0.2, 300_000  # seconds and entries, beyond which the work can be interrupted


class _Layout:
    """Where the entries of H and J go in the lower triangle, and the solver's analysis of that."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.hessian = hessian
        self.jacobian = jacobian
        count, size = jacobian.shape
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
        self.places = np.arange(rows.size) + rows
        self.diagonal = starts[1:] - 1
        every = np.empty(starts[-1], dtype=int)
        every[self.places] = columns
        every[self.diagonal] = np.arange(size + count)
        self.pattern = compressed(starts, every, size + count)
        self.factors: KKTFactors | None = None
        self.held: Array | None = None  # the entries that those belong to
        self.note = ""

    def entries(self, hessian: Array | None, jacobian: Array, top: Array, bottom: Array) -> Array:
        off_diagonal, diagonal = jacobian, np.concatenate([top, -bottom])
        if hessian is not None:
            off_diagonal = np.concatenate([hessian[self.below], jacobian])
            diagonal[self.on_rows] += hessian[self.on]
        entries = np.empty(self.pattern.data.size)
        entries[self.places] = off_diagonal
        entries[self.diagonal] = diagonal
        return entries


class _Patterns:
    """Of all H and J of one shape so far."""

    def __init__(self) -> None:
        self._hessian = Union()
        self._jacobian = Union()
        self._layout: _Layout | None = None

    def assembled(
        self, hessian: Matrix | None, jacobian: Matrix, top: Array, bottom: Array
    ) -> tuple[_Layout, Array]:
        of_hessian = None if hessian is None else self._hessian.entries(hessian)
        of_jacobian = self._jacobian.entries(jacobian)
        layout = self._layout
        if (
            layout is None
            or layout.hessian is not self._hessian.pattern
            or layout.jacobian is not self._jacobian.pattern
        ):
            layout = self._layout = _Layout(self._hessian.pattern, self._jacobian.pattern)
        return layout, layout.entries(of_hessian, of_jacobian, top, bottom)


class KKTSystems:
    """The run's `kkt_solver`, counted and timed. It analyses each pattern once."""

    def __init__(self, solver: Analyzer, meter: Meter, report: Callable[[str, str], None]) -> None:
        self._solver = solver
        self._meter = meter
        self._report = report
        self._known: dict[tuple[int, int, bool], _Patterns] = {}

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
        shape = bottom.size, top.size, hessian is None
        if shape not in self._known:
            self._known[shape] = _Patterns()
        layout, entries = self._known[shape].assembled(hessian, jacobian, top, bottom)
        return KKTSystem(layout, entries, top.size, low_rank, self._load, self._meter)

    def correct_inertia(
        self,
        hessian: Matrix | None,
        jacobian: Matrix,
        top: Array,
        bottom: Array,
        low_rank: tuple[Array, Array] | None = None,
        *,
        previous: Regularization | None = None,
    ) -> tuple["KKTSystem", Regularization]:
        """`factorize`, with `top` and `bottom` raised until H is convex on the null space of J.

        Pass the regularization that it returns as `previous` in the next iteration.
        """
        regularization = (previous or Regularization()).unshifted()
        while True:
            system = None
            with contextlib.suppress(BreakdownError):
                raised_top = top + regularization.primal
                raised_bottom = bottom + regularization.dual()
                system = self.factorize(hessian, jacobian, raised_top, raised_bottom, low_rank)
            if system is not None and system.negative == bottom.size:
                return system, regularization
            seems_singular = system is None or system.negative < bottom.size
            if seems_singular and bottom.size and not regularization.is_singular:
                regularization = regularization.for_singular_rows()
            else:
                regularization = regularization.shifted()

    def _load(self, layout: _Layout, entries: Array, size: int) -> int:
        meter, factors = self._meter, layout.factors
        # Until the call returns, the factors may belong to a thread that was left to itself.
        layout.factors = None
        layout.held = None
        if not entries.size:
            factors = _EmptyFactors()
        elif factors is None and entries.size > LARGE:
            factors = meter.solving(meter.aside, self._solver.analyze, layout.pattern, size)
        elif factors is None:
            factors = meter.solving(self._solver.analyze, layout.pattern, size)
        try:
            call = meter.factorizing_aside if factors.seconds > LONG else meter.factorizing
            negative = call(factors.factorize, entries)
        except BreakdownError:
            layout.factors = factors
            raise
        layout.factors = factors
        layout.held = entries
        new_note = factors.note if factors.note != layout.note else ""
        layout.note = factors.note
        if new_note or factors.notice:
            self._report(new_note, factors.notice)
        return negative


class _EmptyFactors(KKTFactors):
    """Where every variable is fixed. No solver need take a matrix without rows."""

    def factorize(self, entries: Array) -> int:
        return 0

    def solve(self, right: Array) -> Array:
        return right


class _Woodbury(NamedTuple):
    """The term −Rᵀ M⁻¹ R beside the factorized matrix K."""

    rows: Array  # R, with zeros for the rows of J
    inverse: Array  # M⁻¹
    solved: Array  # R K⁻¹
    capacitance: Array  # (M − R K⁻¹ Rᵀ)⁻¹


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
        self._layout = layout
        self._size = size
        self._load = load
        self._meter = meter
        self._lower = Rows(layout.pattern.indptr, layout.pattern.indices, entries)
        self._diagonal = entries[layout.diagonal]
        self._low_rank = low_rank
        self._update: _Woodbury | None = None
        self._factorize()

    def _factorize(self) -> None:
        self.negative = self._load(self._layout, self._lower.entries, self._size)
        if self._low_rank:
            self._update = self._meter.solving(self._woodbury, *self._low_rank)

    def solve(self, right: Array, refine: bool = True) -> Array:
        """For one vector. If refinement fails and the solver can do better, it factorizes anew."""
        if self._layout.held is not self._lower.entries:  # a later matrix took the factors
            self._factorize()
        solution: Array = self._meter.solving(self._refined if refine else self._unrefined, right)
        if refine and not self.error <= TOLERABLE and self._factors.improve():
            self._factorize()
            return self.solve(right)
        return solution

    @property
    def _factors(self) -> KKTFactors:
        assert self._layout.factors is not None
        return self._layout.factors

    def _unrefined(self, right: Array) -> Array:
        solution = self._factors.solve(right)
        if update := self._update:
            correction = update.capacitance @ (update.rows @ solution) @ update.solved
            solution = np.asarray(solution + correction)
        return solution

    def _woodbury(self, rows: Array, middle: Array) -> _Woodbury:
        padded = np.zeros((len(rows), self._diagonal.size))
        padded[:, : rows.shape[1]] = rows
        solved = np.array([self._factors.solve(row) for row in padded])
        try:
            inverse = np.linalg.inv(middle)
            capacitance = np.linalg.inv(middle - padded @ solved.T)
        except np.linalg.LinAlgError as error:
            raise BreakdownError("the secant pairs are dependent") from error
        return _Woodbury(rows=padded, inverse=inverse, solved=solved, capacitance=capacitance)

    def _times(self, vector: Array) -> Array:
        product = -self._diagonal * vector
        self._lower.add_product(vector, product)
        self._lower.add_transposed_product(vector, product)
        if update := self._update:
            product -= update.inverse @ (update.rows @ vector) @ update.rows
        return np.asarray(product)

    def _refined(self, right: Array) -> Array:
        """By generalised conjugate residuals, which also mend what plain refinement cannot."""
        solution, size = self._unrefined(right), self._size
        if solution.shape != right.shape:
            raise BreakdownError(f"the kkt_solver gave a solution of shape {solution.shape}")
        # Each block is measured against its own terms, or huge multipliers would hide J's rows.
        # And a row with a huge diagonal, as of an inactive inequality, would hide the equalities.
        weights, shares = np.empty(right.size), 1 / (1 + abs(self._diagonal[size:]))
        own = norm(shares * right[size:])
        weights[:size] = 1 / (norm(right[:size]) + 1e-3 * norm(solution[size:]) + 1e-300)
        weights[size:] = shares / (own + 1e-3 * norm(solution[:size]) + 1e-300)
        residual = weights * (right - self._times(solution))
        error = norm(residual)
        history: list[tuple[Array, Array]] = []
        idle = 0
        while error > ACCURACY and len(history) < MAX_REFINEMENTS and idle < MAX_IDLE:
            change = self._unrefined(residual / weights)
            image = weights * self._times(change)
            for old_change, old_image in history:
                share = image.dot(old_image)
                change = change - share * old_change
                image = image - share * old_image
            length = norm(image)
            if not length > 1e-8 * error:  # what is left lies outside the range
                break
            history.append((change / length, image / length))
            share = residual.dot(image) / length**2
            solution = solution + share * change
            residual = residual - share * image
            last = error
            error = norm(residual)
            if error > 0.9 * last:
                idle += 1
        self.error = error
        return solution
