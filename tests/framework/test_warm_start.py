import numpy as np
import pytest

import rsqp
from support import ROOT, solved


@pytest.mark.parametrize("trays", [40, 1000])
def test_a_sweep_takes_a_third_of_the_gradients(trays):
    first = {"second_derivatives": False}
    last, warm, cold = solved(f"column:N={trays}", first), 0, 0
    for step in range(1, 11):
        problem = rsqp.load_problem(f"column:N={trays},feed={0.5 * 1.01**step}")
        last, fresh = solved(problem, first, warm_start=last), solved(problem, first)
        assert last.fun == pytest.approx(fresh.fun, rel=1e-6)
        warm, cold = warm + last.counts["gradient"], cold + fresh.counts["gradient"]
    assert 3 * warm <= cold


@pytest.mark.parametrize("config", ["default", "biegler1995", {"hessian": "lbfgs"}])
@pytest.mark.parametrize("name", ["hs71", "vdp-path:N=300", "pairs:n=1200"])
def test_a_file_gives_the_same_start_as_the_result(tmp_path, name, config):
    stopped = rsqp.solve(rsqp.load_problem(name), config, callback=lambda it: it.number == 2)
    stopped.save(tmp_path / "start")
    from_file, from_memory = (
        solved(name, config, warm_start=start) for start in (tmp_path / "start", stopped)
    )
    assert np.array_equal(from_file.x, from_memory.x)
    assert [path.name for path in tmp_path.iterdir()] == ["start"]
    assert solved(name, config, warm_start=from_file).nit <= 2


def test_a_checkpoint_survives_a_crash(tmp_path):
    def crash(iteration):
        if iteration.number == 8:
            raise MemoryError

    problem, config = rsqp.load_problem("vdp:N=50"), {"hessian": "damped-bfgs"}
    with pytest.raises(MemoryError):
        rsqp.solve(problem, config, callback=crash, checkpoint=tmp_path / "state")
    resumed, whole = solved(problem, config, warm_start=tmp_path / "state"), solved(problem, config)
    assert resumed.fun == pytest.approx(whole.fun)
    assert resumed.nit <= whole.nit - 6


def test_the_hessian_is_carried_into_another_basis():
    def fit(target):
        curve = np.diag([1, 10, 100, 30, 3.0])
        return rsqp.Problem(
            lambda x: (x - target) @ curve @ (x - target),
            np.zeros(5),
            gradient=lambda x: 2 * curve @ (x - target),
            constraints=lambda x: [x.sum() - 1],
            jacobian=np.ones_like,
        )

    first = solved(fit(np.ones(5)), {"hessian": "finite-difference", "basis": "qr"})
    assert solved(fit(np.arange(5)), "biegler1995", warm_start=first).nit == 1


def test_format_1_stays_readable():
    assert solved("hs71", warm_start=ROOT / "tests" / "data" / "hs71-format-1.npz").nit == 0


def test_a_wrong_start_is_refused(tmp_path):
    problem, path = rsqp.load_problem("hs71"), tmp_path / "start.npz"
    for other, message in (
        ("hs7", "2 variables, but the problem has 4"),
        ("hs40", "3 constraints"),
    ):
        with pytest.raises(rsqp.InputError, match=message):
            rsqp.solve(problem, warm_start=solved(other))
    solved(problem).save(path)
    whole = path.read_bytes()
    writers = {
        "damaged": lambda: path.write_bytes(whole[:200]),
        "not a warm start": lambda: np.savez(path, x=np.array([object()])),
        "reads format 1": lambda: np.savez(path, format="rsqp-warm-start", version=2),
        "cannot read": path.unlink,
    }
    for message, write in writers.items():
        write()
        with pytest.raises(rsqp.InputError, match=message):
            rsqp.solve(problem, warm_start=path)
