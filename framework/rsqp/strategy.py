"""Everything that a strategy's author may use. docs/writing-strategies.md is the guide."""

from rsqp._base.arrays import (
    DENSE_LIMIT,
    Array,
    Matrix,
    clip,
    is_finite,
    largest,
    lazy,
    norm,
    row_sizes,
    scaled_matrix,
    transposed_times,
    with_entries,
)
from rsqp._base.errors import BreakdownError
from rsqp._base.options import option
from rsqp._base.patterns import Rearrangement, same_pattern
from rsqp._model.snapshot import Snapshot
from rsqp._model.stencil import colour_columns
from rsqp._model.units import Scales
from rsqp._model.view import ActiveSet, Model, Point
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.basis import Basis, BasisStrategy, NoBasis
from rsqp._strategy.cross_term import CrossTerm, Subproblem
from rsqp._strategy.globalization import Accepted, Globalization, Line
from rsqp._strategy.hessian import Curvature, Guess, Hessian
from rsqp._strategy.linear_solver import Factorization, LinearSolver
from rsqp._strategy.penalty import Penalty
from rsqp._strategy.restoration import Restoration, Restored
from rsqp._strategy.scaling import Scaling
from rsqp._strategy.step import Hint, Position, Proposal, StepStrategy
from rsqp._strategy.toolkit import Meter, Toolkit
from rsqp._strategy.values import Estimate, Iterate, Move, Step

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
    "Hint",
    "Iterate",
    "Line",
    "LinearSolver",
    "Matrix",
    "Meter",
    "Model",
    "Move",
    "NoBasis",
    "Penalty",
    "Point",
    "Position",
    "Proposal",
    "Rearrangement",
    "Restoration",
    "Restored",
    "Scales",
    "Scaling",
    "Snapshot",
    "Step",
    "StepStrategy",
    "Strategy",
    "Structure",
    "Subproblem",
    "Toolkit",
    "clip",
    "colour_columns",
    "is_finite",
    "largest",
    "lazy",
    "norm",
    "option",
    "row_sizes",
    "same_pattern",
    "scaled_matrix",
    "transposed_times",
    "with_entries",
]
