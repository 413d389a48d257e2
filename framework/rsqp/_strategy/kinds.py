"""The kinds of strategy, in the order in which they are chosen."""

from collections.abc import Mapping

from rsqp._strategy import (
    acceptance,
    barrier_update,
    basis,
    cross_term,
    globalization,
    hessian,
    kkt_solver,
    linear_solver,
    penalty,
    presolve,
    recovery,
    restoration,
    scaling,
    step,
)
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Contract

_INTERFACES: Mapping[type[Strategy], Contract] = {
    presolve.Presolve: presolve.CONTRACT,
    step.StepStrategy: step.CONTRACT,
    restoration.Restoration: restoration.CONTRACT,
    scaling.Scaling: scaling.CONTRACT,
    linear_solver.LinearSolver: linear_solver.CONTRACT,
    basis.BasisStrategy: basis.CONTRACT,
    hessian.Hessian: hessian.CONTRACT,
    cross_term.CrossTerm: cross_term.CONTRACT,
    penalty.Penalty: penalty.CONTRACT,
    globalization.Globalization: globalization.CONTRACT,
    acceptance.Acceptance: acceptance.CONTRACT,
    barrier_update.BarrierUpdate: barrier_update.CONTRACT,
    kkt_solver.KKTSolver: kkt_solver.CONTRACT,
    recovery.Recovery: recovery.CONTRACT,
}
KINDS = {interface.kind: interface for interface in _INTERFACES}
LISTED = ("presolve", "recovery")  # a run uses every entry of their lists, and not just the first
CONTRACTS = {interface.kind: contract for interface, contract in _INTERFACES.items()}
