import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rsqp
from rsqp import Problem, Residuals

# A tilted double well. Its slope 4x³ − 4x + 0.3 vanishes at the two minima and at the ridge.
WELL = Problem(lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0], [1.5], lower=-2, upper=2)
LEFT, RIDGE, RIGHT = sorted(np.roots([4, 0, -4, 0.3]))


def summary(minima):
    return [(round(own.x.item(), 5), own.count) for own in minima]


def test_distinct_minima_come_best_first_with_their_counts():
    minima = rsqp.multistart(WELL, starts=12)
    assert [own.x.item() for own in minima] == pytest.approx([LEFT, RIGHT], abs=1e-5)
    assert sum(own.count for own in minima) == 12 and minima[0].count == len(minima[0].starts)
    assert (minima.failures, minima.skipped) == ((), 0)
    assert 1.5 in np.concatenate([own.starts for own in minima])
    assert len(str(minima).splitlines()) == 4


def test_the_best_of_a_maximisation_is_the_highest():
    problem = Problem(lambda x: -WELL.objective(x), [1.5], lower=-2, upper=2, maximize=True)
    assert rsqp.multistart(problem, starts=8)[0].x == pytest.approx([LEFT], abs=1e-5)


def test_minima_with_the_same_value_are_told_apart():
    minima = rsqp.multistart(Problem(Residuals(lambda x: x**2 - 1e-12), [1e-6]), starts=8, spread=3)
    assert sorted(own.x.item() for own in minima) == pytest.approx([-1e-6, 1e-6])


def drawn(problem, **keywords):
    minima = rsqp.multistart(problem, starts=21, **keywords)
    return np.concatenate([own.starts for own in minima])


def test_starts_are_seeded_and_fill_the_bounds_or_surround_x0():
    problem = Problem(
        Residuals(lambda x: x - 1), [2, 1, 50], lower=[-8, 1e-4, None], upper=[8, 1e4, None]
    )
    starts = drawn(problem)
    assert sorted(starts.tolist()) == sorted(drawn(problem).tolist())
    assert sorted(starts.tolist()) != sorted(drawn(problem, seed=1).tolist())
    assert starts.min(axis=0) == pytest.approx([-8, 0, 0], abs=5) and starts[:, 0].max() > 7
    assert np.count_nonzero(starts[:, 1] < 1) == 10  # evenly in the logarithm
    assert (abs(drawn(problem, spread=0.1) / [2, 1, 50] - 1) <= 0.1).all()


def test_given_starts():
    assert summary(rsqp.multistart(WELL, starts=[[0.9], [1.0]])) == [(round(RIGHT, 5), 2)]


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_start_where_the_model_is_undefined_is_replaced(log):
    minima = rsqp.multistart(
        Problem(Residuals(lambda x: [log(x[0]) - 1]), [2.0]), starts=8, spread=2
    )
    assert minima[0].x == pytest.approx([math.e])
    assert minima[0].count == 8 and minima.skipped > 0


def test_a_model_that_always_fails_is_an_error():
    with pytest.raises(rsqp.InputError, match=r"fails at all 31 starts.*math domain"):
        rsqp.multistart(Problem(lambda x: math.sqrt(-1), [1.0]), starts=3)
    with pytest.raises(KeyError):
        rsqp.multistart(Problem(lambda x: {}["a slip"], [1.0]))


def test_failed_runs_are_kept():
    minima = rsqp.multistart(WELL, {"max_iterations": 0}, starts=3)
    assert not minima and [own.status_name for own in minima.failures] == ["iteration_limit"] * 3


def test_ctrl_c_returns_what_was_found():
    calls = []

    def objective(x):
        calls.append(x)
        if len(calls) == 150:
            raise KeyboardInterrupt
        return WELL.objective(x)

    minima = rsqp.multistart(Problem(objective, [1.5], lower=-2, upper=2), starts=50)
    assert 0 < sum(own.count for own in minima) < 10 and len(calls) == 150


@pytest.mark.filterwarnings("ignore:.*fork")
def test_processes_and_executors_find_the_same():
    from distributed import Client

    expected = summary(rsqp.multistart(WELL, starts=6))
    with (
        ThreadPoolExecutor(2) as threads,
        Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as dask,
    ):
        for workers in threads, dask:
            assert summary(rsqp.multistart(WELL, starts=6, workers=workers)) == expected
    minima = rsqp.multistart(WELL, starts=6, workers=2)
    assert summary(minima) == expected
    assert minima[0].result.standard_errors == pytest.approx([(12 * LEFT**2 - 4) ** -0.5], rel=1e-3)


def test_progress_is_shown_only_on_request(capsys):
    rsqp.multistart(WELL, starts=2)
    assert capsys.readouterr() == ("", "")
    rsqp.multistart(WELL, starts=2, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"starts": 0}, "starts must be"),
        ({"starts": [1.0, 2.0]}, "rows of 1 finite"),
        ({"starts": 10**9}, "too many"),
        ({"seed": 0.5}, "seed must be"),
        ({"spread": -1}, "spread must be"),
        ({"workers": "two"}, "workers must be"),
        ({"config": {"max_iteration": 1}}, "max_iterations"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(rsqp.InputError, match=words):
        rsqp.multistart(WELL, **keywords)
