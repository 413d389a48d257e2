"""What becomes of an acceptance test's state in a restoration and in a roll-back."""

import attrs
import pytest

import rsqp
from rsqp.strategy import Accepted, built_in
from support import history, solved

HS71 = rsqp.load_problem("hs71")


def recording(states):
    """Armijo's test. Its state is the list of all that it was told."""

    @attrs.frozen
    class Recording(built_in("acceptance", "merit")):
        def start(self, state, line):
            return state or ("start",)

        def accepts(self, state, *arguments):
            states.append(state)
            return super().accepts(None, *arguments)

        def update(self, state, accepted):
            return (*state, accepted.line.iterate.number)

        def before_restoration(self, state, line):
            return (*state, "before")

        def after_restoration(self, state, line):
            return (*state, "after")

    return Recording


def failing_once(at):
    failures = []

    @attrs.frozen
    class FailingOnce(built_in("globalization", "armijo")):
        def search(self, state, line):
            if line.iterate.number == at and not failures:
                failures.append(line)
                return None
            return super().search(state, line)

    return FailingOnce


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize(
    ("recovery", "told"),
    [("restoration", ("start", 1, "before", "after")), ("restart", ("start",))],
)
def test_it_lasts_through_a_restoration_but_not_through_a_restart(step, recovery, told):
    states = []
    config = {"step": step, "recovery": [recovery], "acceptance": recording(states)}
    solved(HS71, config | {"globalization": failing_once(at=2)})
    assert states[-1][: len(told) + 1] == (*told, 2)


def test_the_published_filter_keeps_its_pairs_and_gains_the_point_that_it_left():
    seen = {}

    @attrs.frozen
    class Looking(built_in("acceptance", "filter")):
        def before_restoration(self, state, line):
            seen["left"] = line.iterate.point.violation, line.iterate.point.objective
            return super().before_restoration(state, line)

        def after_restoration(self, state, line):
            seen["kept"] = super().after_restoration(state, line)
            return seen["kept"]

    # With this tolerance μ stays, and a change of μ would empty the filter.
    config = {"preset": "waechter2006", "barrier_update.tolerance": 1e-3, "max_iterations": 30}
    rsqp.solve(HS71, config | {"acceptance": Looking, "globalization": failing_once(at=2)})
    assert seen["left"] in seen["kept"].pairs


@pytest.mark.parametrize(("preset", "falls"), [("default", True), ("waechter2006", False)])
def test_only_the_default_lowers_the_switching_threshold_after_a_restoration(preset, falls):
    thresholds = []

    @attrs.frozen
    class Looking(built_in("acceptance", "filter")):
        def after_restoration(self, state, line):
            kept = super().after_restoration(state, line)
            thresholds.append((state.small, kept.small))
            return kept

    config = {"preset": preset, "step": "barrier", "scaling": "none", "recovery": ["restoration"]}
    rsqp.solve(HS71, config | {"acceptance": Looking, "globalization": failing_once(at=1)})
    before, after = thresholds[0]
    assert before > 1e-3 and (after < before) == falls


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_a_roll_back_rolls_it_back(step):
    @attrs.frozen
    class GoingBack(built_in("globalization", "armijo")):
        """It takes two steps on trial, and then half of the first."""

        def search(self, state, line):
            number = line.iterate.number
            if number == 3:
                length = state.longest / 2
                return Accepted(state, length, state.at(length), note="roll-back")
            accepted = super().search(None, line)
            if number < 3:
                return attrs.evolve(accepted, state=state or line, provisional=True)
            return accepted

    states = []
    config = {"step": step, "acceptance": recording(states), "globalization": GoingBack}
    config |= {"scaling": "none", "barrier_update": "monotone", "barrier_update.tolerance": 1e-3}
    _, iterations = history(HS71, config | {"max_iterations": 5})
    assert "roll-back" in iterations[2].notes
    assert states[-1] == ("start", 1, 4)
