"""Scalar UFL expressions as straight-line programs, to be run by NumPy or printed as C."""

import copy
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from wolbfem.core.pde.pde import Expr
from wolbfem.support.arrays import Array

_MOST_FACTORS = 16  # up to this, a whole power is faster as products, which work on whole vectors


def _special(name: str) -> Callable[..., Any]:
    """Give a function of SciPy's, which is imported only if a model uses it."""
    return lambda *operands: getattr(importlib.import_module("scipy.special"), name)(*operands)


# By the name of the UFL class: the NumPy function, and the C expression for one number.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "Sum": (np.add, "{} + {}"),
    "Product": (np.multiply, "{} * {}"),
    "Reciprocal": (lambda a: np.divide(1.0, a), "1.0 / {}"),
    "Power": (np.power, "pow({}, {})"),
    "Abs": (np.abs, "fabs({})"),
    "Ln": (np.log, "log({})"),
    "Erf": (_special("erf"), "erf({})"),
    **{name: (getattr(np, name.lower()), name.lower() + "({})") for name in ("Sqrt", "Exp", "Sin", "Cos", "Tan")},
    **{name: (getattr(np, name.lower()), name.lower() + "({})") for name in ("Sinh", "Cosh", "Tanh")},
    **{name: (getattr(np, "arc" + name[1:]), name.lower() + "({})") for name in ("Asin", "Acos", "Atan")},
    "Atan2": (np.arctan2, "atan2({}, {})"),
    "BesselJ": (_special("jv"), "jn({}, {})"),
    "BesselY": (_special("yv"), "yn({}, {})"),
    "MinValue": (np.minimum, "fmin({}, {})"),
    "MaxValue": (np.maximum, "fmax({}, {})"),
    "Conditional": (np.where, "{} ? {} : {}"),
    "LT": (np.less, "{} < {}"),
    "LE": (np.less_equal, "{} <= {}"),
    "GT": (np.greater, "{} > {}"),
    "GE": (np.greater_equal, "{} >= {}"),
    "EQ": (np.equal, "{} == {}"),
    "NE": (np.not_equal, "{} != {}"),
    "AndCondition": (np.logical_and, "{} && {}"),
    "OrCondition": (np.logical_or, "{} || {}"),
    "NotCondition": (np.logical_not, "!{}"),
}

Line = str | float | tuple[str, tuple[int, ...]]  # a symbol's name, a number, or an operation on earlier lines


class Program:
    """A list of lines that computes several expressions together, and each shared part once."""

    def __init__(self, expressions: Sequence[Expr], names: Mapping[Expr, str]) -> None:
        self._names = names
        self._numbers: dict[Line, int] = {}
        self._visited: dict[Expr, int] = {}
        self.results = [self._visit(expand_derivatives(ufl.as_ufl(e))) for e in expressions]
        self.lines: list[Line] = list(self._numbers)
        self.symbols = [line for line in self.lines if isinstance(line, str)]
        self._plan()

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """Give a row for each expression, broadcast over the shapes of the values that are used."""
        computed: list[Any] = self.lines.copy()
        for number, name in self._reads:
            computed[number] = values[name]
        for number, operation, operands, last_used in self._operations:
            computed[number] = operation(*[computed[i] for i in operands])
            for i in last_used:
                computed[i] = None  # its memory is used again while it is still in the cache
        rows = [computed[i] for i in self.results]
        return np.array(rows if len(rows) == 1 else np.broadcast_arrays(*rows), dtype=float)

    def known_lines(self, constants: Mapping[str, Any]) -> dict[int, Any]:
        """Compute the lines that follow from these symbols alone, and give their values by their numbers."""
        known: dict[int, Any] = {}
        for number, line in enumerate(self.lines):
            if isinstance(line, tuple):
                if all(operand in known for operand in line[1]):
                    known[number] = OPERATIONS[line[0]][0](*(known[operand] for operand in line[1]))
            elif not isinstance(line, str) or line in constants:
                known[number] = constants[line] if isinstance(line, str) else line
        return known

    def with_constants(self, constants: Mapping[str, Any]) -> "Program":
        """Give the program in which all that follows from these symbols alone has been computed."""
        known = self.known_lines(constants)
        left = [line for number, line in enumerate(self.lines) if number not in known and isinstance(line, tuple)]
        needed = {*self.results, *(operand for _, operands in left for operand in operands)}
        other = copy.copy(self)
        other.lines = [
            line if n not in known else known[n] if n in needed else 0.0 for n, line in enumerate(self.lines)
        ]
        other._plan()
        return other

    def _plan(self) -> None:
        """List what a call must read and compute, and the lines that each operation is the last to use."""
        self._reads = [(number, line) for number, line in enumerate(self.lines) if isinstance(line, str)]
        operations = [(number, *line) for number, line in enumerate(self.lines) if isinstance(line, tuple)]
        last_use = {i: number for number, _, operands in operations for i in operands if i not in self.results}
        self._operations = [
            (number, OPERATIONS[kind][0], operands, [i for i in operands if last_use.get(i) == number])
            for number, kind, operands in operations
        ]

    def _line(self, line: Line) -> int:
        return self._numbers.setdefault(line, len(self._numbers))

    def _visit(self, node: Expr) -> int:
        if node not in self._visited:
            self._visited[node] = self._translate(node)
        return self._visited[node]

    def _translate(self, node: Expr) -> int:
        kind, operands = type(node).__name__, node.ufl_operands
        if node in self._names:
            return self._line(self._names[node])
        if node.ufl_shape == () and isinstance(node, classes.ScalarValue | classes.Zero):
            return self._line(float(node))
        if kind in ("Variable", "Real", "Conj"):
            return self._visit(operands[0])
        if kind == "Division":  # derivatives divide by the same few things again and again
            return self._line(("Product", (self._visit(operands[0]), self._reciprocal(operands[1]))))
        exponent = whole_number(operands[1]) if kind == "Power" else None
        if exponent and abs(exponent) <= _MOST_FACTORS:
            power = base = self._visit(operands[0]) if exponent > 0 else self._reciprocal(operands[0])
            for _ in range(abs(exponent) - 1):
                power = self._line(("Product", (power, base)))
            return power
        if kind not in OPERATIONS or (kind.startswith("Bessel") and whole_number(operands[0]) is None):
            raise ValueError(_why_not_pointwise(node))
        return self._line((kind, tuple(self._visit(operand) for operand in operands)))

    def _reciprocal(self, node: Expr) -> int:
        return self._line(("Reciprocal", (self._visit(node),)))


def _why_not_pointwise(node: Expr) -> str:
    if extract_type(node, classes.Grad):
        return "a gradient is not pointwise; write that term in `form`"
    if extract_type(node, classes.BesselFunction):
        return "of Bessel's functions, only J and Y of whole orders are supported"
    return (
        f"{type(node).__name__} is not a pointwise operation on the state and `c`; give a Function or a Constant as "
        "the value of one of the model's `parameters`"
    )


def whole_number(node: Expr) -> int | None:
    is_number = isinstance(node, classes.ScalarValue | classes.Zero)
    return int(float(node)) if is_number and float(node).is_integer() else None
