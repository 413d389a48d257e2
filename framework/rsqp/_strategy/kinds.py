"""The kinds of strategy, in the order in which they are chosen."""

from collections.abc import Mapping

from rsqp._strategy import (
    basis,
    cross_term,
    globalization,
    hessian,
    linear_solver,
    penalty,
    restoration,
    scaling,
    step,
)
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Contract

_INTERFACES: Mapping[type[Strategy], Contract] = {
    step.StepStrategy: step.CONTRACT,
    restoration.Restoration: restoration.CONTRACT,
    scaling.Scaling: scaling.CONTRACT,
    linear_solver.LinearSolver: linear_solver.CONTRACT,
    basis.BasisStrategy: basis.CONTRACT,
    hessian.Hessian: hessian.CONTRACT,
    cross_term.CrossTerm: cross_term.CONTRACT,
    penalty.Penalty: penalty.CONTRACT,
    globalization.Globalization: globalization.CONTRACT,
}
KINDS = {interface.kind: interface for interface in _INTERFACES}
CONTRACTS = {interface.kind: contract for interface, contract in _INTERFACES.items()}
TOOLS = ("linear_solver", "basis", "hessian", "cross_term")  # a run may leave these unused
