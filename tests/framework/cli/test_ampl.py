"""`rsqp STUB -AMPL`, with the .sol file read by Pyomo's own reader."""

import shutil
import struct

import numpy as np
import pytest
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from scipy.special import expit

import rsqp
from rsqp.cli import main
from support import ROOT

# AMPL's NL writer (nlwpy) wrote this: minimise x² + (y − 3)² + (z − 2)², with x in [1, 5],
# y in [0, 2], and the rows z ≥ 3 and −10 ≤ x + y ≤ 10.
BINARY = ROOT / "tests" / "data" / "binary.nl"


def header(first="g3 1 1 0", arithmetic=0):
    counts = f"1 0 1 0 0,0 1,0 0,0 1 0,0 0 {arithmetic} 1,0 0 0 0 0,0 1,0 0,0 0 0 0 0,"
    return f"{first},{counts}".replace(",", "\n")


def one_variable(path, body, first="g3 1 1 0", bounds="3"):
    path.write_text(f"{header(first)}O0 0\n{body.replace(' ', chr(10))}\nb\n{bounds}\nG0 1\n0 0\n")
    return str(path)


def answer(stub, *words):
    assert main([str(stub), "-AMPL", *words]) == 0
    with stub.with_suffix(".sol").open(encoding="utf-8") as file:
        return parse_asl_sol_file(file)


def test_a_binary_file_is_solved_and_the_bounds_get_their_multipliers(tmp_path):
    sol = answer(shutil.copy(BINARY, tmp_path / "model.nl").with_suffix(""))
    assert (sol.solve_code, sol.primals) == (0, pytest.approx([1, 2, 3]))
    assert sol.duals == pytest.approx([2, 0], abs=1e-7)
    assert sol.var_suffixes["ipopt_zL_out"] == pytest.approx({0: 2, 1: 0})
    assert sol.var_suffixes["ipopt_zU_out"] == pytest.approx({0: 0, 1: -2})


def test_a_binary_file_that_is_cut_short_is_refused(tmp_path):
    data, path = BINARY.read_bytes(), tmp_path / "model.nl"
    for size in range(len(data)):
        path.write_bytes(data[:size])
        with pytest.raises(rsqp.InputError, match=r"model\.nl"):
            rsqp.load_problem(str(path))


@pytest.mark.parametrize(
    ("kind", "order", "opcode"), [("b", "<", "i"), ("b", ">", "i"), ("z", "<", "h")]
)
def test_the_variants_of_the_binary_format(tmp_path, kind, order, opcode):
    fields = [
        (b"S", "iii", 4, 1, 14), (b"scaling_factor", "id", 0, 0.5), (b"S", "iii", 0, 1, 7),
        (b"sstatus", "ii", 0, 1), (b"O", "ii", 0, 0), (b"o", opcode + "i", 54, 3), (b"s", "h", -2),
        (b"l", "i", 70000), (b"o", opcode, 5), (b"v", "i", 0), (b"n", "d", 2.0),
        (b"x", "iid", 1, 0, 1.5), (b"b2", "d", -1.0), (b"k", "i", 0), (b"G", "iiid", 0, 1, 0, 4.0),
    ]  # fmt: skip
    body = b"".join(tag + struct.pack(order + layout, *rest) for tag, layout, *rest in fields)
    (tmp_path / "m.nl").write_bytes(header(f"{kind}3 1 1 0", 1 + (order == ">")).encode() + body)
    problem = rsqp.load_problem(str(tmp_path / "m.nl"))
    assert problem.objective(problem.x0) == 69998 + 1.5**2 + 4 * 1.5
    assert (problem.lower, problem.variable_scale) == (-1, 2)


@pytest.mark.parametrize(
    "text",
    ["max_iter=0 tol=1e-7", "max_iter 0 tol 1e-7", "max_iter = 0\ttol =1e-7", "max_iter= '0'"],
)
@pytest.mark.parametrize("place", ["environment", "command"])
def test_each_way_to_write_an_option(tmp_path, monkeypatch, text, place):
    one_variable(tmp_path / "m.nl", "o45 o0 v0 n1")
    monkeypatch.setenv("rsqp_options", text if place == "environment" else "max_iter=9")
    words = text.replace("'", "").split() if place == "command" else []
    assert answer(tmp_path / "m", *words).solve_code == 400


@pytest.mark.parametrize(
    ("text", "words"), [("max_iter", "needs a value"), ("tol='1", "quote"), ("maxitr=3", "Did you")]
)
def test_a_wrong_option_is_named(tmp_path, monkeypatch, capsys, text, words):
    monkeypatch.setenv("rsqp_options", text)
    assert main([one_variable(tmp_path / "m.nl", "o45 v0"), "-AMPL"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "options"), [("g5 0 1 0 7 9", [0, 1, 0, 7, 9]), ("g3 1 3 0 1e-07", [1, 3, 0, 1e-7])]
)
def test_the_headers_options_are_echoed(tmp_path, capsys, first, options):
    one_variable(tmp_path / "m.nl", "o45 o0 v0 n1", first)
    sol = answer(tmp_path / "m", "print_level=0", "mu_max=1")
    assert (sol.ampl_options, sol.primals) == (options, pytest.approx([-1], abs=1e-5))
    assert "ignored: mu_max" in sol.message and not capsys.readouterr().out


@pytest.mark.parametrize(
    ("body", "value", "slope"),
    [
        ("o79 v0", expit, lambda x: expit(x) * expit(-x)),
        ("o80 v0 n2.5", lambda x: np.sign(x) * abs(x) ** 2.5, lambda x: 2.5 * abs(x) ** 1.5),
        ("o80 v0 n1", lambda x: x, lambda x: 1),
        ("o6 v0 n1", lambda x: max(x - 1, 0), lambda x: float(x > 1)),
    ],
)
def test_operators_that_pyomo_never_writes(tmp_path, body, value, slope):
    problem = rsqp.load_problem(one_variable(tmp_path / "m.nl", body))
    for x in (-800.0, -40.0, -0.5, 0.0, 2.0, 800.0):
        found = problem.objective(np.array([x]))[0], problem.gradient(np.array([x]))[0]
        assert found == pytest.approx((value(x), slope(x)), rel=1e-12, abs=1e-16 * (x > 0))


def test_a_piecewise_linear_term_is_refused(tmp_path):
    with pytest.raises(rsqp.InputError, match="piecewise-linear"):
        rsqp.load_problem(one_variable(tmp_path / "m.nl", "o64 2 n-1 n0 n1 v0"))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-16"])
def test_names_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "m.nl"
    one_variable(path, "v0")
    path.write_bytes(path.read_bytes().replace(b"\n", b" # d\xe9bit\x85 1\n", 1))
    (tmp_path / "m.col").write_bytes("débit\r\n".encode(encoding))
    assert "led by débit." in answer(tmp_path / "m").message
