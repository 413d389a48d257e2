"""Everything that a strategy's author may use. docs/writing-strategies.md is the guide."""

from rsqp._base.arrays import (
    DENSE_LIMIT,
    Array,
    Matrix,
    clip,
    compressed,
    is_finite,
    largest,
    lazy,
    norm,
    row_sizes,
    scaled_matrix,
    times,
    transposed_times,
    with_entries,
)
from rsqp._base.errors import BreakdownError
from rsqp._base.options import option
from rsqp._base.patterns import Rearrangement, same_pattern
from rsqp._config.reuse import built_in, strategy_option
from rsqp._model.snapshot import Snapshot
from rsqp._model.stencil import colour_columns
from rsqp._model.units import Scales
from rsqp._model.view import ActiveSet, Model, Point
from rsqp._numerics.dense_qp import solve_dense_qp
from rsqp._numerics.inertia import Regularization
from rsqp._numerics.kkt_factors import KKTFactors
from rsqp._numerics.kkt_system import KKTSystem, KKTSystems
from rsqp._numerics.least_squares import normal_matrix, triangular_factor
from rsqp._numerics.meter import Meter
from rsqp._strategy.acceptance import Acceptance
from rsqp._strategy.barrier_update import BarrierUpdate, Centrality, Target
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.basis import Basis, BasisStrategy, NoBasis
from rsqp._strategy.cross_term import CrossTerm, Subproblem
from rsqp._strategy.details import log_details
from rsqp._strategy.globalization import Accepted, Globalization, Line
from rsqp._strategy.hessian import Curvature, Guess, Hessian, WholeHessian
from rsqp._strategy.kkt_solver import KKTSolver
from rsqp._strategy.linear_solver import Factorization, LinearSolver
from rsqp._strategy.penalty import Penalty
from rsqp._strategy.presolve import LinearRows, Presolve, Reduction
from rsqp._strategy.recovery import Attempt, Finding, Outcome, Recovery, Resume, Situation
from rsqp._strategy.restoration import Restoration, Restored
from rsqp._strategy.scaling import Scaling
from rsqp._strategy.step import Hint, Position, Proposal, StepStrategy
from rsqp._strategy.toolkit import Toolkit
from rsqp._strategy.values import Estimate, FullStep, Iterate, Move, Step

__all__ = [
    "DENSE_LIMIT",
    "Acceptance",
    "Accepted",
    "ActiveSet",
    "Array",
    "Attempt",
    "BarrierUpdate",
    "Basis",
    "BasisStrategy",
    "BreakdownError",
    "Centrality",
    "CrossTerm",
    "Curvature",
    "Estimate",
    "Factorization",
    "Finding",
    "FullStep",
    "Globalization",
    "Guess",
    "Hessian",
    "Hint",
    "Iterate",
    "KKTFactors",
    "KKTSolver",
    "KKTSystem",
    "KKTSystems",
    "Line",
    "LinearRows",
    "LinearSolver",
    "Matrix",
    "Meter",
    "Model",
    "Move",
    "NoBasis",
    "Outcome",
    "Penalty",
    "Point",
    "Position",
    "Presolve",
    "Proposal",
    "Rearrangement",
    "Recovery",
    "Reduction",
    "Regularization",
    "Restoration",
    "Restored",
    "Resume",
    "Scales",
    "Scaling",
    "Situation",
    "Snapshot",
    "Step",
    "StepStrategy",
    "Strategy",
    "Structure",
    "Subproblem",
    "Target",
    "Toolkit",
    "WholeHessian",
    "built_in",
    "clip",
    "colour_columns",
    "compressed",
    "is_finite",
    "largest",
    "lazy",
    "log_details",
    "norm",
    "normal_matrix",
    "option",
    "row_sizes",
    "same_pattern",
    "scaled_matrix",
    "solve_dense_qp",
    "strategy_option",
    "times",
    "transposed_times",
    "triangular_factor",
    "with_entries",
]
