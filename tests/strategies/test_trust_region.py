import attrs
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import rsqp
from rsqp_strategies.globalization.armijo import Armijo
from support import history, nearest, solved

TRUST = {"globalization": "trust-region"}


def first_line(problem, config=None):
    lines = []

    @attrs.frozen
    class Looking(Armijo):
        def search(self, state, line):
            lines.append(line)
            raise KeyboardInterrupt

    rsqp.solve(problem, {"globalization": Looking(), "scaling": "none"} | (config or {}))
    return lines[0]


def test_a_step_within_a_radius_solves_the_smaller_qp_and_is_not_just_cut():
    # With B = I, the step is the projection of (9, 1, −4) onto the box, the bound and the row.
    row = {"constraints": lambda x: x[:1] + x[1:2], "constraint_upper": 2.25}
    line = first_line(nearest([9, 1, -4], [0, 0, 0], lower=[-9, -9, -0.5], **row)).within(2)
    assert line.step.direction == pytest.approx([2, 0.25, -0.5], abs=1e-6)
    assert line.longest == 1
    assert line.step.active.rows.tolist() == [2, 3]  # the radius is none of the problem's limits
    assert line.step.active.multipliers == pytest.approx([-3.5, 0.75], abs=1e-6)


@pytest.mark.parametrize("name", ["hs7", "hs71", "vdp-path:N=200"])
@pytest.mark.parametrize("radius", [1e-1, 1e-3])
def test_a_small_radius_still_gives_descent_within_the_bounds(name, radius):
    line = first_line(rsqp.load_problem(name)).within(radius)
    point, step = line.iterate.point, line.step
    assert np.abs(step.direction).max() <= radius * (1 + 1e-6)
    assert line.at(1).x == pytest.approx(point.x + step.direction, abs=1e-9)
    left = point.equalities + point.jacobian @ step.direction
    assert left == pytest.approx(step.relaxation * point.equalities, abs=1e-9)
    assert line.slope < 0 < step.decrease


def test_the_radius_holds_the_first_step_and_then_grows():
    problem = rsqp.Problem(rosen, [-1.2, 1], gradient=rosen_der)
    result, iterations = history(problem, TRUST | {"globalization.initial": 1e-3})
    assert np.abs(iterations[0].x - problem.x0).max() == pytest.approx(2.2e-3)
    assert "radius" in iterations[0].notes
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nit < 80


def test_with_too_many_degrees_of_freedom_for_a_qp_the_step_is_cut():
    assert solved("pairs:n=8000", TRUST | {"step": "reduced-qp", "globalization.initial": 0.01})
