"""A damaged .nl file is refused with its name and line, and never read as another model."""

import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import rsqp
from nl_files import as_binary, loaded, nl_text

TEXT = nl_text(
    3,
    "o54 3 o5 v0 n2 o44 v3 n1.5",
    ["o2 v0 v1", "o41 o0 v3 v2", "n0"],
    [("o2 v1 v2", {0: 2.5})],
    [[1, 0, 2], [0, 3, 0], [4, 5, 6], [0, 7, 8.25]],
    start=[0.5, 1.5, 2.5],
)
LINES = TEXT.splitlines()
HEADS = [i for i, line in enumerate(LINES) if i >= 10 and line[0] in "COVJGxrbk"]


def meaning(problem):
    x = np.array([0.3, 0.7, 1.1])
    ends = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
    return np.concatenate([problem.objective(x), problem.constraints(x), *ends]).tolist()


def replaced(old, new):
    assert TEXT.count(old) == 1
    return TEXT.replace(old, new), TEXT[: TEXT.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2 8.25\n", "2 8.2", "ends inside this line"),
        ("J1 1", "J3 1", "index of this J segment is 3"),
        ("J1 1", "J0 1", "J segment is repeated"),
        ("C2", "C3", "index of this C segment is 3"),
        ("C2", "C-1", "index of this C segment is -1"),
        ("C2", "C1", "C segment is repeated"),
        ("O0 0", "O1 0", "index of this O segment"),
        ("O0 0", "O0 2", "sense"),
        ("G0 2", "G1 2", "index of this G segment"),
        ("1 7.0", "1.5 7.0", "column is 1.5"),
        ("1 7.0", "3 7.0", "column is 3"),
        ("2 8.25", "1 8.25", "column is repeated"),
        ("2 2.5\n", "3 2.5\n", "variable is 3"),
        ("n1.5", "n1,5", "expected a number, found '1,5'"),
        ("n1.5", "n1_5", "expected a number"),
        ("n1.5", "n1.5 2", "no line of the .nl format"),
        ("n1.5", "q1.5", "no line of the .nl format"),
        ("n1.5", "n1.\x005", "not text"),
        ("o41", "o41.5", "operator is 41.5"),
        ("o41", "o57", r"o57 \(round\)"),
        ("v3\nn1.5", "v4\nn1.5", "no variable with this index"),
        ("V3 1 0", "V2 1 0", "index of a variable"),
        ("v1\nv2\nC0", "v3\nv2\nC0", "no variable with this index is defined above"),
        ("0 2.5\no2", "3 2.5\no2", "no variable with this index is defined above"),
        ("1 100.5\nb", "6 1 2\nb", "kind of these limits"),
        ("1 100.5\nb", "0 100.5\nb", "do not fit their kind"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, words):
    text, line = replaced(old, new)
    with pytest.raises(rsqp.InputError, match=rf"model\.nl: line {line}: .*{words}"):
        loaded(tmp_path, text)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("C2\nn0\n", "", "without the segment C2"),
        ("O0 0\no54\n3\no5\nv0\nn2\no44\nv3\nn1.5\n", "", "without the segment O0"),
        ("x3\n", "O0 0\nn1\nx3\n", "O segment is repeated"),
        ("J1 1\n1 3.0", "J1 1\n2 3.0", "disagrees with the J segments"),
        ("o54\n3", "o54\n2", "complete without this line"),
        ("o54\n3", "o54\n4", "lacks an operand"),
    ],
)
def test_a_segment_that_does_not_fit_the_rest(tmp_path, old, new, words):
    with pytest.raises(rsqp.InputError, match=rf"model\.nl: line \d+: .*{words}"):
        loaded(tmp_path, replaced(old, new)[0])


@pytest.mark.parametrize("whole", [TEXT.encode(), as_binary(TEXT)], ids=["text", "binary"])
def test_a_file_cut_anywhere(tmp_path, whole):
    for size in range(len(whole)):
        with pytest.raises(rsqp.InputError, match=r"model\.nl: (lines?|byte) \d+"):
            loaded(tmp_path, whole[:size])


@st.composite
def damaged(draw):
    lines, line = list(LINES), draw(st.integers(10, len(LINES) - 1))
    head = draw(st.integers(0, len(HEADS) - 1))
    segment = slice(HEADS[head], [*HEADS, None][head + 1])
    kind = draw(st.sampled_from(["drop", "repeat", "join", "index", "lose", "double", "junk"]))
    if kind in ("drop", "repeat"):
        assume(lines[line] not in ("o41", "o44"))  # a sine more or less is a valid file
        lines[line : line + 1] = [lines[line]] * (2 if kind == "repeat" else 0)
    elif kind in ("lose", "double"):
        lines[segment] = lines[segment] * (2 if kind == "double" else 0)
    elif kind == "join":
        lines[line - 1 : line + 1] = [" ".join(lines[line - 1 : line + 1])]
    elif kind == "junk":
        lines[line] += draw(st.sampled_from(["x", ".0.0", "e", " 1", "\0", "-", "é"]))
    elif lines[line][0] != "n":
        wrong = draw(st.sampled_from(["-1", "0.5", "99", "1e30", "nan"]))
        lines[line] = re.sub(r"\d+", wrong, lines[line], count=1)
    return "\n".join(lines) + "\n"


@settings(max_examples=600)
@given(damaged())
def test_damage_is_refused_or_harmless(tmp_path_factory, text):
    folder = tmp_path_factory.getbasetemp()
    try:
        found = meaning(loaded(folder, text))
    except rsqp.InputError as error:
        assert re.search(r"model\.nl: lines? \d+", str(error))
    else:
        assert found == meaning(loaded(folder, TEXT))


@settings(max_examples=300)
@given(st.data(), st.sampled_from([TEXT.encode(), as_binary(TEXT)]))
def test_any_byte_gives_a_model_or_a_refusal(tmp_path_factory, data, whole):
    changed = bytearray(whole)
    changed[data.draw(st.integers(0, len(whole) - 1))] = data.draw(st.integers(0, 255))
    try:
        assert len(meaning(loaded(tmp_path_factory.getbasetemp(), bytes(changed)))) == 16
    except rsqp.InputError as error:
        assert "model.nl: " in str(error)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", " \t# S0 1 h3: F\n\n  "),
        lambda text: text.replace(" ", "\t  ").replace("\nC", "\nC "),
        lambda text: text.replace("n1.5", "n+15E-1").replace("v2", "v000000002"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        as_binary,
    ],
)
def test_other_spellings_are_the_same_model(tmp_path, change):
    assert meaning(loaded(tmp_path, change(TEXT))) == meaning(loaded(tmp_path, TEXT))


def test_lines_are_counted_through_a_long_file(tmp_path):
    text = nl_text(1, "o54 100001 " + "v0 " * 100_000 + "n1..5")
    with pytest.raises(rsqp.InputError, match="line 100014: expected a number"):
        loaded(tmp_path, text)
