"""Finds basic columns that are well conditioned, and repairs a choice that is not."""

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    BreakdownError,
    LinearSolver,
    Point,
    largest,
    lazy,
    row_sizes,
    scaled_matrix,
)
from rsqp_strategies._matching import match
from rsqp_strategies.basis._lagged import factorize
from rsqp_strategies.basis._partition import (
    CoordinateBasis,
    NoFactors,
    Partition,
    SimulatorBasis,
    others,
)
from rsqp_strategies.basis._rank import (
    SIZE_FLOOR,
    dependent_part,
    distinct_rows,
    free_columns,
    independent_part,
    is_regular_in_any_units,
    rank_tolerance,
    scattered,
)

EXPLICIT_ENTRIES = 50_000_000
FEW = 30  # degrees of freedom
PROJECTION_WORK = 3e8  # n·d², which takes some tenths of a second
SMALL = 2500  # variables: up to here, an LU needs no help with its pivots
MEDIUM = 50_000  # variables: up to here, it finds pivots faster than a matching of small entries
MAX_REPAIRS = 60
ROWS_AT_ONCE = 200
BLOCK_ENTRIES = 10_000_000  # in the dense block of reduced rows that one repair looks at


@attrs.frozen
class Rules:
    max_growth: float
    explicit: bool
    reuse_factors: bool
    thorough: bool


def coordinate_basis(
    point: Point, previous: CoordinateBasis | None, solver: LinearSolver, rules: Rules
) -> CoordinateBasis:
    """The previous columns, or the user's, if they still serve; else better ones."""
    given = point.model.basic_columns
    if point.model.is_simulator:
        assert given is not None
        return SimulatorBasis(given, point.factors)
    selection = _Selection(point, solver, rules)
    if previous is not None:
        basis = selection.improved(previous.partition, previous)
        basis.changed = not np.array_equal(basis.partition.nonbasic, previous.partition.nonbasic)
        return basis
    return selection.improved(None if given is None else selection.with_columns(given), None)


class _Selection:
    def __init__(self, point: Point, solver: LinearSolver, rules: Rules) -> None:
        self._jacobian, self._solver, self._rules = point.jacobian, solver, rules
        self._kkt = point.model.kkt
        self._dense = isinstance(point.jacobian, np.ndarray)
        # A large model's long sums leave more rounding in a row that should cancel.
        self._tolerance = max(rank_tolerance(point), 0 if self._dense else 1e-10)
        self._candidates: Array | None = None  # rows not yet known to be dependent; None for all
        self._has_projected = False
        self._is_small = rules.thorough and not self._dense and point.x.size <= SMALL

    @lazy
    def _sizes(self) -> Array:
        return row_sizes(self._jacobian, SIZE_FLOOR)

    def improved(
        self, partition: Partition | None, previous: CoordinateBasis | None
    ) -> CoordinateBasis:
        fresh = partition is None
        if fresh and self._has_parameters:
            partition = self._plainly_paired()
        if partition is None and (hoped := self._unmatched()) and (basis := self._if_sound(hoped)):
            return basis
        partition, usable = partition or self.paired(None, None), None
        for _ in range(MAX_REPAIRS):
            basis, is_tame = self._factorized(partition, previous)
            previous = None
            if basis is None and fresh and (best := self._best_columns(partition.rows)):
                basis, is_tame = self._factorized(best, None)
            if basis is None and not fresh:
                partition, fresh = self.paired(None, None), True
            elif basis is None:
                partition = self._without_singular_part(partition)
                if usable and partition.rows.size <= usable.partition.rows.size:
                    return usable
            elif better := self._with_more_rows(basis) or (
                not is_tame and self._with_less_growth(basis)
            ):
                partition, usable, fresh = better, basis, True
            else:
                return basis
        if usable is None:
            raise BreakdownError("no choice of basic columns is nonsingular")
        return usable

    def with_columns(self, columns: Array) -> Partition:
        return (
            self._exactly(np.arange(columns.size), columns)
            if self._is_small
            else self.paired(None, columns)
        )

    def _if_sound(self, partition: Partition) -> CoordinateBasis | None:
        basis, is_tame = self._factorized(partition, None)
        return basis if basis and (is_tame or not self._with_less_growth(basis)) else None

    def paired(self, rows: Array | None, columns: Array | None) -> Partition:
        """The best pairs among some rows and columns; None stands for all."""
        part, sizes = self._jacobian, self._sizes
        if rows is not None:
            part, sizes = part[rows], sizes[rows]
        if columns is not None:
            part = part[:, columns]
        if self._dense:
            own_rows, own_columns = independent_part(part / sizes[:, None], self._tolerance)
        else:
            own_rows, own_columns = match(part, sizes, self._tolerance)
        return Partition(
            own_rows if rows is None else rows[own_rows],
            own_columns if columns is None else columns[own_columns],
            self._jacobian.shape,
            self._sizes,
        )

    def _factorized(
        self, partition: Partition, previous: CoordinateBasis | None
    ) -> tuple[CoordinateBasis | None, bool]:
        """The basis, or None if C is singular; and whether C⁻¹N is known to be moderate."""
        square, nonbasic = partition.split(self._jacobian)
        size, freedom, limit = partition.shape[1], partition.nonbasic.size, self._rules.max_growth
        explicit = self._rules.explicit and freedom <= 500 and size * freedom <= EXPLICIT_ENTRIES
        if not partition.rows.size:
            return CoordinateBasis(partition, NoFactors(), nonbasic, explicit), True
        probe = partition.probe * (limit * self._tolerance)
        try:
            solves = 4 + freedom * explicit if self._rules.reuse_factors else np.inf
            factors = factorize(
                self._solver, square, previous.factors if previous else None, solves
            )
            basis = CoordinateBasis(partition, factors, nonbasic, explicit)
            if previous is not None:
                basis.follow(previous)
            # As a rule, one solve shows both that C is regular and that C⁻¹N is moderate.
            if (
                not explicit
                and largest(factors.solve(probe + nonbasic @ scattered(freedom))) < limit
            ):
                return basis, True
            is_regular = largest(factors.solve(probe)) < limit or (
                partition.is_best
                and self._rules.thorough
                and is_regular_in_any_units(square, factors, self._tolerance)
            )
            return (basis if is_regular else None), False
        except BreakdownError:
            return None, False

    def _plainly_paired(self) -> Partition | None:
        """If each row can have a column with about its largest entry, as on a grid."""
        rows, columns = match(self._jacobian, self._sizes, self._tolerance, persists=False)
        is_whole = rows.size == self._sizes.size
        return Partition(rows, columns, self._jacobian.shape, self._sizes) if is_whole else None

    @lazy
    def _has_parameters(self) -> bool:
        """A few dense columns in a model of medium size. A matching tends to make them basic."""
        count, size = self._jacobian.shape
        if self._dense or not (self._rules.thorough and max(SMALL, count) < size <= MEDIUM):
            return False
        longest = np.bincount(self._jacobian.indices, minlength=1).max()
        return bool(size <= count + FEW and longest > size**0.5)

    def _unmatched(self) -> Partition | None:
        """Hope for full rank, where a matching would take longer than all the rest."""
        count, size = self._jacobian.shape
        if count == size and self._rules.thorough and size <= SMALL:
            is_singular = self._dense and lapack.dgetrf(self._jacobian)[2]
            return None if is_singular else self._exactly(np.arange(count), np.arange(size))
        is_near = (self._is_small and count < size <= count + FEW) or self._has_parameters
        return self._best_columns(np.arange(count)) if is_near else None

    def _best_columns(self, rows: Array) -> Partition | None:
        """A matching cannot see that its C is an unstable recurrence, but the null space can."""
        size = self._jacobian.shape[1]
        is_cheap = 0 < (size - rows.size) ** 2 * size <= PROJECTION_WORK and not self._dense
        if self._has_projected or not (self._rules.thorough and is_cheap):
            return None
        self._has_projected = True
        part = self._jacobian if rows.size == self._sizes.size else self._jacobian[np.sort(rows)]
        try:
            free = free_columns(scaled_matrix(part, 1 / self._sizes[np.sort(rows)]), self._kkt)
        except BreakdownError:
            return None
        best = self._exactly(rows, others(free, size), is_paired=size > MEDIUM)
        best.is_best = True
        return best

    def _without_singular_part(self, partition: Partition) -> Partition:
        """Fewer rows and columns. Those that go in vain come back through `_with_more_rows`."""
        rows, basic = partition.rows, partition.basic
        if self._candidates is None:
            self._candidates = distinct_rows(self._jacobian)
            if self._candidates.size < self._sizes.size:
                return self.paired(self._candidates, None)
        square = sparse.csc_array(partition.split(self._jacobian)[0])
        square = sparse.diags_array(1 / self._sizes[rows]) @ square
        bad_rows, bad_columns = dependent_part(square, self._tolerance)
        self._candidates = np.setdiff1d(self._candidates, rows[bad_rows], assume_unique=True)
        if self._candidates.size >= rows.size and bad_rows.size > ROWS_AT_ONCE:
            return self.paired(self._candidates, None)  # redundant rows crowded out needed ones
        return self.paired(np.delete(rows, bad_rows), np.delete(basic, bad_columns))

    def _with_more_rows(self, basis: CoordinateBasis) -> Partition | None:
        """Take back dropped rows that do not vanish on Z, since they are independent."""
        partition = basis.partition
        if not partition.dropped.size or not basis.dimension:
            return None
        direction = basis.expand(scattered(basis.dimension) + 0.1)
        dropped = self._jacobian[partition.dropped]
        noise = self._tolerance * (
            self._sizes[partition.dropped] + abs(dropped) @ np.abs(direction)
        )
        shares = np.abs(dropped @ direction) / noise
        worst = np.argsort(-shares)[: max(1, min(ROWS_AT_ONCE, BLOCK_ENTRIES // basis.size))]
        worst = worst[shares[worst] > 1]
        if not worst.size:
            return None
        block = dropped[worst] if self._dense else dropped[worst].toarray()
        reduced = np.array([basis.reduce(row) for row in block]) / noise[worst, None]
        rows, columns = independent_part(reduced, max(1.0, 1e-6 * np.abs(reduced).max()))
        if not rows.size:
            return None
        return self._exactly(
            np.append(partition.rows, partition.dropped[worst[rows]]),
            np.append(partition.basic, partition.nonbasic[columns]),
        )

    def _with_less_growth(self, basis: CoordinateBasis) -> Partition | None:
        """Swap columns where C⁻¹N is large: each such swap multiplies det C by that entry."""
        partition = basis.partition
        if not basis.dimension or not partition.rows.size:
            return None
        limit = self._rules.max_growth
        if basis.is_explicit or basis.dimension * basis.size <= BLOCK_ENTRIES:
            entries, variables = basis.matrix().T, np.arange(basis.size)
        else:
            growth = np.abs(basis.expand(scattered(basis.dimension)))
            count = min(50, BLOCK_ENTRIES // basis.size + 1, np.count_nonzero(growth > limit))
            variables = np.argsort(-growth)[:count]
            units = (np.eye(1, basis.size, int(i))[0] for i in variables)
            entries = np.array([basis.reduce(unit) for unit in units]).T
        if not entries.size or max(entries.max(), -entries.min()) <= limit:
            return None
        basic = partition.basic.copy()
        entries = np.nan_to_num(entries * np.isin(variables, basic), posinf=0.0, neginf=0.0)
        floor = max(limit**0.5, 1e-8 * np.abs(entries).max())
        for _ in range(min(entries.shape)):  # Gaussian elimination with complete pivoting
            i, j = np.unravel_index(np.abs(entries).argmax(), entries.shape)
            if abs(entries[i, j]) <= floor:
                break
            basic[partition.basic == variables[j]] = partition.nonbasic[i]
            entries -= np.outer(entries[:, j] / entries[i, j], entries[i])
        return self._exactly(partition.rows, basic)

    def _exactly(self, rows: Array, columns: Array, is_paired: bool = True) -> Partition:
        """All these rows and columns, paired anew if that can be done."""
        needs_pairs = is_paired and not (self._dense or self._is_small)
        if needs_pairs and (paired := self.paired(rows, columns)).rows.size == rows.size:
            return paired
        return Partition(rows, columns, self._jacobian.shape, self._sizes)
