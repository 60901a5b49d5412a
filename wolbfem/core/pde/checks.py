"""Calling a user's method on UFL symbols, and refusing what it cannot mean. A refusal names the method and a cure."""

import itertools
import keyword
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from wolbfem.core.pde.pde import PDE, Parameters
from wolbfem.support.errors import InputError

_USE_FUNCTIONS = "A symbol has no value yet, so use UFL's functions, such as ufl.exp, and not those of math or NumPy"
_USE_CONDITIONAL = "A comparison is not a number: write ufl.conditional(a > b, 1, 0)"
_USE_CHOICES = (
    "Python's max, min, if, and, or cannot compare symbols: "
    "use ufl.max_value, ufl.min_value, ufl.conditional, ufl.And and ufl.Or"
)
OTHER_MESH = (
    "It holds something from another mesh. The meshes change during a run, so take the geometry from c.mesh, and give "
    "a Function as the value of one of the model's `parameters`"
)
_CURES = {  # by words in the error that Python, NumPy or UFL raises
    "Multiple domains": OTHER_MESH,
    "evaluated as bool": _USE_CHOICES,
    "Expecting condition": "Compare by <, >, ufl.eq or ufl.ne, since Python's == and != do not compare values here",
    **dict.fromkeys(("__float__", "__trunc__", "real number", "scalar value", "ufunc", "non-vector"), _USE_FUNCTIONS),
    **{f"'{kind}'": _USE_CONDITIONAL for kind in ("LT", "LE", "GT", "GE", "EQ", "NE", "AndCondition", "OrCondition")},
}
_LIBRARIES = tuple(Path(file).parent for file in (ufl.__file__, Path(__file__).parents[1]))
Orders = frozenset[tuple[int, int, int]]  # for each term, its highest derivative of the state, a field, and v


@contextmanager
def without_evaluation() -> Iterator[None]:
    """Makes `float` of a symbol fail at once. UFL's own attempt calls itself twice at each level, and never ends."""
    evaluate = classes.Expr._ufl_evaluate_scalar_

    def evaluate_numbers(expression: Any) -> Any:
        for terminal in traverse_unique_terminals(expression):
            if type(terminal).__float__ is classes.Expr.__float__ or terminal.ufl_shape:
                raise TypeError("a symbol has no scalar value")
        return evaluate(expression)

    classes.Expr._ufl_evaluate_scalar_ = evaluate_numbers
    try:
        yield
    finally:
        classes.Expr._ufl_evaluate_scalar_ = evaluate


@contextmanager
def blaming(method: str, dimension: int | None = None) -> Iterator[None]:
    """Turns any failure of the block, which calls this method of a model, into an `InputError`. Not collective."""
    try:
        with without_evaluation():
            yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, _LIBRARIES))]
        place = f" in {dimension}D" if dimension else ""
        if own := [frame for frame in own if Path(frame.filename).name != "contextlib.py"]:
            place += f" at line {own[-1].lineno} of {Path(own[-1].filename).name}"
        cures = (cure for words, cure in _CURES.items() if words in str(error))
        cause = next(cures, f"{type(error).__name__}: {error}").rstrip(".")
        raise InputError(f"model: its `{method}` fails{place}. {cause}.") from error


def check_names(pde: PDE) -> None:
    """Refuse states, controls and parameters that are not declared as `PDE` describes, or that share a name."""
    for attribute in ("states", "controls"):
        if not are_names(getattr(pde, attribute)):
            raise InputError(f'model: `{attribute}` must be a tuple of names, such as ("u",), with the comma')
    parameters = pde.parameters
    is_table = isinstance(parameters, Mapping) and all(isinstance(value, Real) for value in parameters.values())
    if not (is_table and are_names(list(parameters))):
        raise InputError('model: `parameters` must give a number for each name, such as {"alpha": 0.01}')
    if not pde.states:
        raise InputError("model: it needs at least one state")
    in_c = [*Parameters.__annotations__, *parameters, *pde.controls]
    for names, where in ((in_c, "c"), ([*pde.states, *pde.controls], "a result")):
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"model: the name {repeated[0]!r} would stand for two things in {where}; rename one")


def are_names(names: object) -> bool:
    """Tell whether this is a list or a tuple of words that can be attributes."""
    if not isinstance(names, list | tuple):
        return False
    return all(isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) for name in names)


def checked_scalar(method: str, value: Any) -> Any:
    """The value that a method has returned, if it is one number at each point. A comparison alone counts as 1 or 0."""
    if isinstance(value, classes.Condition):
        value = ufl.conditional(value, 1, 0)
    try:
        expression = ufl.as_ufl(value)
    except (TypeError, ValueError):
        expression = None
    if not isinstance(expression, classes.Expr) or expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(
            f"model: its `{method}` gives a {type(value).__name__} in place of a number or a scalar UFL expression"
        )
    _check_conditions(method, expression)
    return value


def check_form(method: str, form: Any, arguments: Sequence[Any]) -> None:
    """Every term must be linear in each of the `arguments`: the test function, or none for a functional."""
    wanted = "linear in v, such as y[0] * v[0] * ufl.dx" if arguments else "free of v, such as y[0]**2 * ufl.dx"
    if not isinstance(form, ufl.Form):
        raise InputError(f"model: `{method}` must return a UFL form that is {wanted}")
    for integral in form.integrals():
        _check_conditions(method, integral.integrand())
    try:
        if len(form.arguments()) != len(arguments):
            raise ArityMismatch
        check_form_arity(expand_derivatives(form), form.arguments())
    except ArityMismatch:
        cure = ". Multiply each term by the test function, once" if arguments else ""
        raise InputError(f"model: `{method}` must return a UFL form whose every term is {wanted}{cure}") from None


def notes_on_second_derivatives(
    method: str, integrands: Sequence[Any], states: Collection[Any], degree: int
) -> list[str]:
    """Continuous elements have second derivatives only inside cells, and P1 elements have 0 there.

    A term that needs those of the state is refused. Beside a derivative of v, they may be part of a stabilisation.
    """
    terms = {term for integrand in integrands for term in _orders(integrand, states)}
    if any(of_state > 1 and of_test == 0 for of_state, _, of_test in terms):
        raise InputError(
            f"model: its `{method}` holds a second derivative of the state, which these elements do not have. "
            "Integrate by parts: for -ufl.div(ufl.grad(y[0])) * v[0], write ufl.dot(ufl.grad(y[0]), ufl.grad(v[0]))."
        )
    if all(max(term) < 2 for term in terms):
        return []
    loss = "miss the kinks between cells, and are 0 for fields" if degree > 1 else "are 0 in P1 cells"
    return [
        f"The model's `{method}` holds second derivatives, which {loss}. That is usual in a term that stabilises; "
        "any other must be integrated by parts."
    ]


def _check_conditions(method: str, expression: Any) -> None:
    for node in unique_pre_traversal(expression):
        numbers = node.ufl_operands[1:] if isinstance(node, classes.Conditional) else node.ufl_operands
        if not isinstance(node, classes.Condition) and any(isinstance(each, classes.Condition) for each in numbers):
            raise InputError(f"model: its `{method}` fails. {_USE_CONDITIONAL}.")


def _orders(integrand: Any, states: Collection[Any]) -> Orders:
    """The derivatives must have been expanded, so that each gradient is one of a function or of another gradient."""

    def of_node(node: Any, *operands: Orders) -> Orders:
        if isinstance(node, classes.Grad):
            order = 0
            while isinstance(node, classes.Grad):
                node, order = node.ufl_operands[0], order + 1
            is_state, is_test = any(node is state for state in states), isinstance(node, classes.Argument)
            return frozenset({(order * is_state, order * (not is_state and not is_test), order * is_test)})
        if isinstance(node, classes.Sum | classes.ListTensor):
            return frozenset().union(*operands)
        products = itertools.product({(0, 0, 0)}, *operands)
        return frozenset(tuple(map(max, zip(*factors, strict=True))) for factors in products)

    return frozenset(map_expr_dag(of_node, integrand, compress=False))
