"""Everything that a strategy's author may use. docs/writing-strategies.md is the guide."""

from rsqp._arrays import Array, Matrix, largest, lazy, norm, row_sizes
from rsqp._errors import BreakdownError
from rsqp._interfaces import (
    DENSE_LIMIT,
    Basis,
    BasisStrategy,
    CrossTerm,
    Curvature,
    Factorization,
    Globalization,
    Guess,
    Hessian,
    LinearSolver,
    Penalty,
    Strategy,
    Structure,
)
from rsqp._model.model import ActiveSet, Model, Point
from rsqp._options import option
from rsqp._values import Accepted, Estimate, Iterate, Line, Move, Step, Subproblem

__all__ = [
    "DENSE_LIMIT",
    "Accepted",
    "ActiveSet",
    "Array",
    "Basis",
    "BasisStrategy",
    "BreakdownError",
    "CrossTerm",
    "Curvature",
    "Estimate",
    "Factorization",
    "Globalization",
    "Guess",
    "Hessian",
    "Iterate",
    "Line",
    "LinearSolver",
    "Matrix",
    "Model",
    "Move",
    "Penalty",
    "Point",
    "Step",
    "Strategy",
    "Structure",
    "Subproblem",
    "largest",
    "lazy",
    "norm",
    "option",
    "row_sizes",
]
