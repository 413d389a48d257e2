"""In a real solve, a strategy that returns nonsense is named."""

import attrs
import numpy as np
import pytest

import rsqp
from rsqp.strategy import Estimate, Hessian, Restored, Scales, WholeHessian
from rsqp_strategies.hessian._dense import Dense
from support import strategy

HS7 = rsqp.load_problem("hs7")
NAN = np.nan


def faulty(kind, parent, method, returned):
    owner = type(strategy(kind, parent))
    methods = {"name": "mine", method: lambda _, *given: returned(*given), "leads": lambda *_: True}
    return {"basis": "coordinate", kind: attrs.frozen(type("Mine", (owner,), methods))()}


@pytest.mark.parametrize(
    ("kind", "parent", "method", "returned", "cause"),
    [
        ("step", "reduced-qp", "start", lambda *_: None, "must return Position, found NoneType"),
        ("step", "reduced-qp", "propose", lambda *_: None, "must return Proposal"),
        ("step", "reduced-qp", "advance", lambda *_: None, "must return Position"),
        ("restoration", "least-squares", "restore", lambda *_: None, "Restored, found NoneType"),
        ("restoration", "least-squares", "restore", lambda p, *_: [Restored(p.x)], "a Point"),
        ("scaling", "none", "start", lambda _: None, "must return Scales"),
        ("scaling", "none", "start", lambda _: Scales(1, np.ones(3), np.ones(1)), r"shape \(2,\)"),
        ("scaling", "none", "start", lambda _: Scales(0, np.ones(2), np.ones(1)), "positive"),
        ("linear_solver", "dense", "factorize", lambda *_: None, "must return Factorization"),
        ("basis", "qr", "decompose", lambda *_: None, "must return Basis"),
        ("hessian", "bfgs", "update", lambda *_: None, "must return Curvature"),
        ("hessian", "bfgs", "update", lambda *_: np.eye(1), "found ndarray"),
        ("hessian", "bfgs", "start", lambda *_: Dense(np.eye(2)), r"found shape \(2, 2\)"),
        ("cross_term", "none", "estimate", lambda *_: Estimate(np.zeros(2), ""), r"shape \(1,\)"),
        ("cross_term", "none", "update", lambda *_: np.zeros(1), "the pair"),
        ("penalty", "multiplier-free", "update", lambda *_: None, "μ must be a number"),
        ("penalty", "multiplier-free", "update", lambda *_: np.ones(2), "μ must be a number"),
        ("globalization", "armijo", "search", lambda _, line: line.at(1), "must return Accepted"),
    ],
)
def test_a_wrong_type_or_shape_is_an_error(kind, parent, method, returned, cause):
    with pytest.raises(
        rsqp.InputError, match=f"{kind} 'mine' is at fault.*{cause}.*check_strategy"
    ):
        rsqp.solve(HS7, faulty(kind, parent, method, returned))


@pytest.mark.parametrize(
    ("kind", "parent", "method", "returned"),
    [
        ("scaling", "none", "start", lambda _: Scales(NAN, np.ones(2), np.ones(1))),
        ("hessian", "bfgs", "start", lambda *_: Dense(np.full((1, 1), NAN))),
        ("hessian", "bfgs", "update", lambda *_: Dense(np.full((1, 1), NAN))),
        ("cross_term", "none", "estimate", lambda *_: Estimate(np.full(1, NAN), "")),
        ("penalty", "multiplier-free", "update", lambda *_: NAN),
    ],
)
def test_nan_is_reported_in_the_result(kind, parent, method, returned):
    result = rsqp.solve(HS7, {"step": "reduced-qp"} | faulty(kind, parent, method, returned))
    assert not result.success
    (notice,) = result.notices
    assert all(words in notice for words in (f"{kind} 'mine'", "NaN", "check_strategy"))
    assert result.message.endswith(notice)


def whole_only(returned):
    members = {"name": "mine", "whole": lambda *_: returned}
    return attrs.frozen(type("Mine", (Hessian,), members))


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize(
    ("returned", "cause"),
    [(None, "must return WholeHessian"), (WholeHessian("", np.eye(3)), "must be n × n")],
)
def test_a_wrong_whole_hessian_is_an_error_under_both_steps(step, returned, cause):
    with pytest.raises(rsqp.InputError, match=f"hessian 'mine' is at fault.*{cause}"):
        rsqp.solve(HS7, {"step": step, "hessian": whole_only(returned)})


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_nan_in_a_whole_hessian_ends_in_a_result_under_both_steps(step):
    result = rsqp.solve(HS7, {"step": step, "hessian": whole_only(WholeHessian("", scale=NAN))})
    assert not result.success
    assert "hessian 'mine'" in result.message and "NaN" in result.message
