import json

import pytest

from rsqp.cli import main

MODEL = """
import rsqp
print("loading")
def bowl(centre: float = 1.0):
    return rsqp.Problem(lambda x: print("called") or (x[0] - centre) ** 2, [0])
ready = bowl()
wrong = rsqp.Problem(lambda x: x @ x, [1, 2], gradient=lambda x: x)
short = rsqp.Problem(lambda x: x @ x, [1, 2], gradient=lambda x: x[:1])
number = 3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "my.toml").write_text('basis = "qr"\nmax_iterations = 99')
    monkeypatch.chdir(tmp_path)


def test_solve_prints_a_table(capsys):
    assert main(["solve", "hs71"]) == 0
    assert "f = 17.0140" in capsys.readouterr().out
    assert main(["solve", "hs71", "--set", "max_iterations=1"]) == 1


@pytest.mark.parametrize(
    ("name", "x"), [("model.py:bowl", 1), ("model.py:ready", 1), ("model.py:bowl:centre=3", 3)]
)
def test_json_is_one_object_whatever_the_model_prints(capsys, name, x):
    assert main(["solve", name, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["version"], result["success"], result["status_name"]) == (1, True, "solved")
    assert result["x"] == pytest.approx([x])


def test_the_preset_the_file_and_the_overrides_stack(capsys, tmp_path):
    overrides = [
        "--set",
        "globalization.max_trials=9",
        "--set",
        "Restart=True",
        "--set",
        "cross-term=none",
    ]
    for _ in range(2):
        main(
            [
                "solve",
                "hs7",
                "--json",
                "--config",
                "my.toml",
                "--preset",
                "biegler1995",
                "--log",
                "log",
                *overrides,
            ]
        )
        config = json.loads(capsys.readouterr().out)["config"]
    assert [config[kind]["name"] for kind in ("basis", "hessian", "cross_term")] == [
        "qr",
        "bfgs",
        "none",
    ]
    assert (config["max_iterations"], config["globalization"]["max_trials"], config["restart"]) == (
        99,
        9,
        True,
    )
    events = [json.loads(line)["event"] for line in (tmp_path / "log").read_text().splitlines()]
    assert events.count("start") == events.count("end") == 2


def test_a_checkpoint_resumes(capsys):
    assert main(["solve", "hs71", "--checkpoint", "state"]) == 0
    capsys.readouterr()
    assert main(["solve", "hs71", "--warm-start", "state", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nit"] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve hs77", "Did you mean 'hs7"),
        ("solve hs7 --preset biegler", "Did you mean 'biegler1995'"),
        ("solve hs7 --set basis", "expected KEY=VALUE"),
        ("solve hs7 --set basis=lu", "unknown basis 'lu'"),
        ("solve hs7 --config none.toml", "none.toml: cannot read"),
        ("solve hs7 --log no/such/folder", "cannot write"),
        ("solve hs7 --checkpoint no/such/folder", "cannot write"),
        ("solve hs7 --set hessian=exact", "Choose 'finite-difference'"),
        ("solve model.py:bowel", "Did you mean 'bowl'"),
        ("solve model.py", "Write model.py:NAME"),
        ("solve model.py:number", "expected an rsqp.Problem"),
        ("solve model.py:short", "expected shape (2,), found shape (1,)"),
        ("solve broken.py:model", "ZeroDivisionError"),
        ("list bases", "Did you mean 'basis'"),
        ("compare my.toml --out out", "my.toml: "),
        ("report .", "holds no rows"),
    ],
)
def test_bad_input_exits_with_2(capsys, words, message):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_list(capsys):
    assert main(["list"]) == 0
    everything = capsys.readouterr().out
    assert all(word in everything for word in ("watchdog", "biegler1995", "arrow", "slsqp"))
    assert main(["list", "Cross-Term"]) == 0
    one = capsys.readouterr().out
    assert "bound = 20.0" in one
    assert "watchdog" not in one


def test_check(capsys):
    assert main(["check", "hs71"]) == 0
    assert main(["check", "model.py:wrong"]) == 1
    assert "gradient[1] is" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("vdp-control:N=200", "exact mu=1e-0"),
        ("hs7 --preset biegler1995", "finite-difference"),
        ("cutest:HS56 --set step=barrier", "delta_w="),
        ("cutest:BURKEHAN", "least-squares damping="),
        ("heat:N=20 --set hessian.reuse=0.5 --set max_iterations=1", "iteration_limit"),
    ],
)
def test_the_log_fits_80_columns_and_shows_what_is_done(capsys, words, shown):
    main(["solve", *words.split()])
    log = capsys.readouterr().out
    assert max(map(len, log.splitlines())) <= 80
    assert shown in " ".join(log.split())
