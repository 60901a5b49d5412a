import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wolbfem import InputError
from wolbfem.scenario.formula import Formula

POINTS = np.array([[0.5, 2.0], [1.0, -1.0], [0.0, 3.0]])
x, y, z = POINTS
WORDS = [
    *"xyz+-*/^()<>,. 019e%",
    "**",
    "exp",
    "where",
    "min",
    "and",
    "not",
    "pi",
    "1e999",
    "[",
    "'",
    "²",
    "lambda",
    ":",
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 - y/4", 2 * x**2 - y / 4),
        ("-x^2", -(x**2)),
        ("EXP(−X²)·π", np.exp(-(x**2)) * np.pi),
        ("where(0 < x < 1 and not z, 3, max(y, z))", [3, 3]),
        ("(x > 1) + (y > 0)*2", [2, 1]),
        ("+".join(["x"] * 500), 500 * x),
    ],
)
def test_values(text, expected):
    assert Formula.parse(text)(POINTS) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["__import__('os').getpid()", "x.real", "[x][0]", "(lambda: 1)()", "'a'", "x if y else z"]
)
def test_code_is_refused(text):
    with pytest.raises(InputError):
        Formula.parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("exq(x)", "did you mean 'exp'"), ("0,5*x", "comma"), ("(" * 60 + "x" + ")" * 60, "limits.formula_nesting")],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        Formula.parse(text)


def test_a_tower_of_powers_overflows_instead_of_running_for_ever():
    assert np.isinf(Formula.parse("9^9^9^9")(POINTS)).all()


@given(st.text() | st.lists(st.sampled_from(WORDS), max_size=25).map("".join))
def test_any_text_gives_values_or_our_error(text):
    with contextlib.suppress(InputError):
        assert Formula.parse(text)(POINTS).shape == (2,)
