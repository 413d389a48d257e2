"""rsqp's own strategies, presets and peer solvers. They come in as any plugin does."""

from pathlib import Path

import rsqp
from rsqp.peer import Peer
from rsqp.strategy import Strategy
from rsqp_strategies.acceptance.filter import Filter
from rsqp_strategies.acceptance.merit import Merit
from rsqp_strategies.acceptance.merit_or_filter import MeritOrFilter
from rsqp_strategies.barrier_update import mehrotra, monotone
from rsqp_strategies.basis import coordinate, orthonormal, qr
from rsqp_strategies.cross_term import broyden, from_hessian, hybrid, limited_broyden, none
from rsqp_strategies.cross_term import finite_difference as probe
from rsqp_strategies.globalization import (
    armijo,
    corrected_backtracking,
    filter,
    levenberg_marquardt,
    second_order_correction,
    trust_region,
    watchdog,
)
from rsqp_strategies.hessian import (
    bfgs,
    damped_bfgs,
    exact,
    finite_difference,
    gauss_newton,
    lbfgs,
    projected_bfgs,
    projected_sr1,
    sr1,
)
from rsqp_strategies.kkt_solver import feral, pardiso, qdldl
from rsqp_strategies.kkt_solver.adaptive import Adaptive
from rsqp_strategies.kkt_solver.dense import Dense
from rsqp_strategies.linear_solver import adaptive, dense, klu, superlu
from rsqp_strategies.peers import ipopt, scipy_methods, uno
from rsqp_strategies.penalty import multiplier_based, multiplier_free
from rsqp_strategies.presolve.forcing_rows import ForcingRows
from rsqp_strategies.presolve.singleton_rows import SingletonRows
from rsqp_strategies.recovery import (
    degeneracy,
    negative_curvature,
    nonsmooth,
    other_step,
    restart,
    sharper_differences,
)
from rsqp_strategies.recovery.restoration import Restoration
from rsqp_strategies.restoration import elastic, least_squares, newton
from rsqp_strategies.restoration.none import NoRestoration
from rsqp_strategies.scaling.automatic import Automatic
from rsqp_strategies.scaling.gradient_based import GradientBased
from rsqp_strategies.scaling.none import NoScaling
from rsqp_strategies.scaling.relative import Relative
from rsqp_strategies.step import barrier, reduced_qp


@rsqp.hookimpl
def rsqp_strategies() -> list[type[Strategy]]:
    return [
        reduced_qp.ReducedQP,
        barrier.Barrier,
        newton.Newton,
        least_squares.LeastSquares,
        elastic.Elastic,
        NoRestoration,
        Automatic,
        Relative,
        GradientBased,
        NoScaling,
        coordinate.Coordinate,
        orthonormal.Orthonormal,
        qr.QR,
        none.NoCrossTerm,
        broyden.Broyden,
        limited_broyden.LimitedBroyden,
        probe.FiniteDifference,
        hybrid.Hybrid,
        from_hessian.FromHessian,
        bfgs.BFGS,
        damped_bfgs.DampedBFGS,
        projected_bfgs.ProjectedBFGS,
        projected_sr1.ProjectedSR1,
        sr1.SR1,
        lbfgs.LBFGS,
        finite_difference.FiniteDifference,
        exact.Exact,
        gauss_newton.GaussNewton,
        multiplier_free.MultiplierFree,
        multiplier_based.MultiplierBased,
        armijo.Armijo,
        watchdog.Watchdog,
        second_order_correction.SecondOrderCorrection,
        corrected_backtracking.CorrectedBacktracking,
        filter.Filter,
        trust_region.TrustRegion,
        levenberg_marquardt.LevenbergMarquardt,
        dense.Dense,
        superlu.SuperLU,
        klu.KLU,
        adaptive.Adaptive,
        Merit,
        Filter,
        MeritOrFilter,
        monotone.Monotone,
        mehrotra.Mehrotra,
        qdldl.QDLDL,
        feral.Feral,
        pardiso.Pardiso,
        Dense,
        Adaptive,
        sharper_differences.SharperDifferences,
        nonsmooth.Nonsmooth,
        degeneracy.Degeneracy,
        restart.Restart,
        Restoration,
        other_step.OtherStep,
        negative_curvature.NegativeCurvature,
        SingletonRows,
        ForcingRows,
    ]


@rsqp.hookimpl
def rsqp_presets() -> dict[str, Path]:
    return {path.stem: path for path in (Path(__file__).parent / "presets").glob("*.toml")}


@rsqp.hookimpl
def rsqp_peers() -> dict[str, type[Peer]]:
    return {
        "slsqp": scipy_methods.SLSQP,
        "trust-constr": scipy_methods.TrustConstr,
        "ipopt": ipopt.Ipopt,
        "ipopt-exact": ipopt.IpoptExact,
        "uno": uno.Uno,
    }
