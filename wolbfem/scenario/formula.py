"""Formulas of place or time. They are parsed into a list of NumPy operations, and never executed as code."""

import ast
import itertools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, suggestion

DEFAULT_NESTING = 50  # brackets; deeper than anyone writes, and well short of the 200 that Python can parse
MAX_LENGTH = 100_000  # characters; thousands of terms, which still parse in a moment
DECIMAL_COMMA = "a comma in a number is ambiguous; write decimals with a point, and thousands with no separator"

Operation = tuple[Callable[..., Any], int]  # a function, and how many values it takes from the stack

COORDINATES = ("x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_SMOOTH: dict[str, Operation] = {
    **{name: (getattr(np, name), 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")},
    **{name: (getattr(np, name), 1) for name in ("sinh", "cosh", "tanh")},
    "ln": (np.log, 1),
    "asin": (np.arcsin, 1),
    "acos": (np.arccos, 1),
    "atan": (np.arctan, 1),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
}
_ROUGH: dict[str, Operation] = {
    **{name: (getattr(np, name), 1) for name in ("abs", "sign", "floor", "ceil")},
    "atan2": (np.arctan2, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
FUNCTIONS = _SMOOTH | _ROUGH
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_SIGNS: dict[type, Callable[..., Any]] = {ast.USub: np.negative, ast.UAdd: np.positive}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **_ARITHMETIC,
    **_SIGNS,
    ast.Mod: np.mod,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_SMOOTH_CALLS = {*_ARITHMETIC.values(), *_SIGNS.values(), *(call for call, _ in _SMOOTH.values())}
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "²": "**2", "³": "**3", "π": "pi"})


@dataclass(frozen=True)
class Formula:
    text: str
    program: tuple[float | str | Operation, ...] = field(repr=False, compare=False)  # in postfix order
    variables: tuple[str, ...] = field(default=COORDINATES, repr=False)

    @classmethod
    def parse(
        cls, text: str, max_nesting: int = DEFAULT_NESTING, variables: tuple[str, ...] = COORDINATES
    ) -> "Formula":
        source = " ".join(text.lower().translate(_SPELLINGS).split())
        if len(source) > MAX_LENGTH:
            raise InputError(f"the formula is over {MAX_LENGTH:,} characters long; give the field as a file of data")
        depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in source)
        if max(depths, default=0) > max_nesting:
            raise InputError(f"brackets are nested more than {max_nesting} deep; raise limits.formula_nesting")
        comma_in_number = bool(re.search(r"\d,\d", source))
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval").body
            return cls(text, _postfix(tree, variables, comma_in_number), variables)
        except InputError:
            raise
        except (RecursionError, MemoryError):
            raise InputError("the formula has too many terms; give the field as a file of data") from None
        except (SyntaxError, ValueError, OverflowError):
            hint = DECIMAL_COMMA if comma_in_number else "check its brackets, and write * in each product"
            raise InputError(f"cannot read the formula {text[:80]!r}: {hint}") from None

    @property
    def is_constant(self) -> bool:
        return not any(isinstance(item, str) for item in self.program)

    def fixing(self, name: str, value: float) -> "Formula":
        """Give the formula with a number in place of one of its variables."""
        return replace(self, program=tuple(float(value) if item == name else item for item in self.program))

    @property
    def is_smooth(self) -> bool:
        return all(item[0] in _SMOOTH_CALLS for item in self.program if isinstance(item, tuple))

    def __call__(self, x: Array) -> Array:
        """Evaluate at `x`, which has a row for each variable. The caller refuses values that are not finite."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, tuple):
                    call, count = item
                    stack[-count:] = [np.asarray(call(*stack[-count:]), dtype=float)]
                else:
                    stack.append(x[self.variables.index(item)] if isinstance(item, str) else np.float64(item))
        return np.full(x.shape[1], stack[0])


def _postfix(tree: ast.expr, variables: tuple[str, ...], comma_in_number: bool) -> tuple[float | str | Operation, ...]:
    # A loop, not a recursion: a sum of a few hundred terms is a tree of that depth.
    reverse: list[float | str | Operation] = []
    pending = [tree]
    while pending:
        item, operands = _read_node(pending.pop(), variables, comma_in_number)
        reverse.append(item)
        pending.extend(operands)
    return tuple(reversed(reverse))


def _read_node(
    node: ast.expr, variables: tuple[str, ...], comma_in_number: bool
) -> tuple[float | str | Operation, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number), []
        case ast.Name(id=name):
            if name not in (*variables, *_CONSTANTS):
                raise InputError(f"unknown name {name[:40]!r}; {suggestion(name, (*variables, *_CONSTANTS))}")
            return _CONSTANTS.get(name, name), []
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], 2), [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], 1), [operand]
        case ast.BoolOp(op, [first, *rest]):
            others = rest[0] if len(rest) == 1 else ast.BoolOp(op, rest)
            return (_OPERATORS[type(op)], 2), [first, others]
        case ast.Compare(left, [op, *ops], [middle, *rest]) if ops:  # a < b < c is a < b and b < c
            return (np.logical_and, 2), [ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, rest)]
        case ast.Call(ast.Name(id=name), arguments, []):
            if name not in FUNCTIONS:
                raise InputError(f"unknown function {name[:40]!r}; {suggestion(name, FUNCTIONS)}")
            count = FUNCTIONS[name][1]
            if len(arguments) != count:
                hint = f"; {DECIMAL_COMMA}" if comma_in_number else ""
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}{hint}")
            return FUNCTIONS[name], list(arguments)
        case ast.Tuple() if comma_in_number:
            raise InputError(DECIMAL_COMMA)
    names = ", ".join(variables)
    raise InputError(f"a formula may hold only numbers, {names}, arithmetic, comparisons and functions such as exp")
