"""The full steps that `filter` takes though the merit function rejects them."""

import numpy as np
import pytest

from support import history, nearest


def first_length(problem, globalization):
    result, iterations = history(problem, {"globalization": globalization, "scaling": "none"})
    assert result.success
    return result, iterations[0].step_length


def test_a_small_problem_takes_the_step_that_makes_it_feasible():
    # f is least at the start, so its slope says nothing of what feasibility will cost.
    rows = {"constraints": lambda x: [x.sum() - 90], "jacobian": lambda x: np.ones((1, 3))}
    problem = nearest([0, 0, 0], [0, 0, 0], **rows)
    result, length = first_length(problem, {"name": "filter", "min_variables": 100})
    assert (length, result.nit) == (1, 1) and result.x == pytest.approx([30, 30, 30])
    assert first_length(problem, "second-order-correction")[1] < 1


def test_a_step_that_contracts_passes_whatever_the_units_of_the_rows():
    problem = nearest(
        [0, 0, 0],
        [0, 0, 0],
        constraints=lambda x: [x[0] - 1, 500 * (x[1] - 0.1 * x[0] ** 2 - x[1] ** 2)],
        jacobian=lambda x: [[1, 0, 0], [-100 * x[0], 500 * (1 - 2 * x[1]), 0]],
    )
    result, length = first_length(problem, {"name": "filter", "min_variables": 0})
    assert length == 1 and result.x == pytest.approx([1, (1 - 0.6**0.5) / 2, 0], abs=1e-7)
    assert first_length(problem, {"name": "filter", "min_variables": 100})[1] < 1
