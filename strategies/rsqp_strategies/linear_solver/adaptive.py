import attrs

from rsqp.strategy import Factorization, Matrix, option
from rsqp_strategies._numerics import as_csc
from rsqp_strategies.linear_solver.klu import KLU, Factors, Workspace
from rsqp_strategies.linear_solver.superlu import SuperLU


@attrs.frozen
class Adaptive(KLU):
    """`klu` if the factors stay sparse, as on a chain; `superlu` if they fill, as on a grid."""

    name = "adaptive"
    max_fill: float = option(
        20.0, "Use KLU up to this many predicted entries in a row of L and U.", above=0
    )

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        if previous is None:
            matrix = as_csc(matrix)
            workspace = Workspace(matrix, self.refactor_tolerance)
            if workspace.predicted_entries <= self.max_fill * matrix.shape[0]:
                return workspace.first_factors(matrix)
        elif isinstance(previous, Factors):
            return super().factorize(matrix, previous)
        return SuperLU().factorize(matrix, previous)
