"""Taking a form apart into terms, and sorting them by the cheapest way in which each can be evaluated."""

import functools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.expand_indices import IndexExpander
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.transformer import strip_variables

from wolbfem.core.pde.pde import Expr, Form
from wolbfem.core.pde.program import OPERATIONS, Program
from wolbfem.core.pde.symbols import Symbols
from wolbfem.support.errors import InputError

CELL, FACET = "cell", "exterior_facet"  # UFL's names for the integrals dx and ds
_DIGITS = 12  # of the largest multiple that is found by least squares; the rest is rounding


@dataclass(frozen=True)
class Term:
    """One integral of a scalar expression, in which all derivatives and indices have been written out."""

    integrand: Expr
    kind: str = CELL
    parts: tuple[str, ...] = ()  # the regions or boundaries, if it is not over all
    quadrature: Any = None  # the UFL metadata, if the form chooses its own rule


def pointwise_and_rest(
    integrals: Iterable[Term], symbols: Symbols, set_apart: Collection[str] = ()
) -> tuple[list[Term], list[Term]]:
    """Split integrals into their pointwise terms and all others.

    A term is pointwise if it is an integral over cells, by the scheme's own rule, of values without derivatives.
    Products are multiplied out only as far as it takes to part those from the others, and to part the symbols that
    are `set_apart` from the rest. So a reaction keeps the shape in which it was written.
    """
    leaves, apart = {*symbols.names, *symbols.test}, {symbols[name] for name in set_apart}

    @functools.cache
    def is_pointwise(node: Expr) -> bool:
        if node in leaves or isinstance(node, classes.ScalarValue | classes.Zero):
            return True
        return type(node).__name__ in (*OPERATIONS, "Division") and all(map(is_pointwise, node.ufl_operands))

    def summands(node: Expr) -> list[Expr]:
        if is_pointwise(node) and not (apart and apart & set(extract_coefficients(node))):
            return [node]
        if isinstance(node, classes.Sum):
            return [each for operand in node.ufl_operands for each in summands(operand)]
        if isinstance(node, classes.Product):
            return [a * b for a in summands(node.ufl_operands[0]) for b in summands(node.ufl_operands[1])]
        if isinstance(node, classes.Division):
            return [a / node.ufl_operands[1] for a in summands(node.ufl_operands[0])]
        return [node]

    pointwise: list[Term] = []
    others: list[Term] = []
    for whole in integrals:
        for summand in summands(whole.integrand):
            is_nodal = whole.kind == CELL and not whole.quadrature and is_pointwise(summand)
            (pointwise if is_nodal else others).append(replace(whole, integrand=summand))
    return pointwise, others


def linear_and_rest(
    terms: Iterable[Term], symbols: Symbols, states: Sequence[str], changing: Collection[str]
) -> tuple[list[Term], list[Term]]:
    """Split terms into what is linear in the states, with coefficients free of the `changing` symbols, and the rest.

    A term such as (y − g)·v gives a part to each.
    """
    y = [symbols[name] for name in states]
    changes = [symbols[f"change of {name}"] for name in states]
    linear, rest = [], []
    for term in terms:
        derivative = expand_derivatives(ufl.derivative(term.integrand, y, changes))
        if is_zero(derivative) or symbols.used_in(derivative) & {*states, *changing}:
            rest.append(term)
            continue
        linear.append(replace(term, integrand=substituted(derivative, dict(zip(changes, y, strict=True)))))
        if not is_zero(at_zero := substituted(term.integrand, dict.fromkeys(y, 0))):
            rest.append(replace(term, integrand=at_zero))
    return linear, rest


def multiples_of(patterns: Sequence[Expr], expression: Expr, symbols: Symbols) -> tuple[float, ...] | None:
    """Find the numbers by which the patterns add up to the expression, if there are any.

    Two ways of writing one thing differ as trees, so they are compared at random values of all that they hold.
    """
    expressions = [*map(written_out, patterns), expression]
    entries = {entry for each in expressions for entry in extract_type(each, classes.Indexed)}
    try:
        program = Program(expressions, {entry: repr(entry) for entry in entries} | symbols.names)
    except ValueError:
        return None
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        rows = program({name: random.uniform(0.1, 2, 8 * len(expressions)) for name in program.symbols})
    if not np.isfinite(rows).all():
        return None
    multiples = np.linalg.lstsq(rows[:-1].T, rows[-1])[0]
    multiples = multiples.round(_DIGITS - math.ceil(math.log10(np.abs(multiples).max() or 1))) + 0.0  # no −0
    is_same = np.allclose(multiples @ rows[:-1], rows[-1], rtol=0, atol=1e-9 * np.abs(rows[-1]).max())
    return tuple(multiples.tolist()) if is_same else None


def tested_with(integrand: Expr, test: Expr, number: int) -> Expr:
    """Give the factor of one entry of the test function in a pointwise integrand."""
    return ufl.replace(integrand, {entry: int(i == number) for i, entry in enumerate(test)})


def states_tested(term: Term, test: Expr) -> set[int]:
    """Give the numbers of the entries of the test function that a term holds, with or without derivatives."""
    entries = extract_type(term.integrand, classes.Indexed)
    return {int(entry.ufl_operands[1][0]) for entry in entries if test in extract_type(entry, classes.Argument)}


def substituted(expression: Expr, values: dict[Expr, Expr]) -> Expr:
    """Replace symbols, also under derivatives."""
    return written_out(ufl.replace(expression, values))


def written_out(expression: Expr) -> Expr:
    """Write a scalar expression with scalars alone: no vector algebra, and derivatives only of symbols."""
    expanded = remove_complex_nodes(expand_derivatives(ufl.as_ufl(expression)))
    return _SharingExpander().visit(strip_variables(expanded))


def is_zero(expression: Expr) -> bool:
    return isinstance(ufl.as_ufl(expression), classes.Zero)


class _SharingExpander(IndexExpander):
    """UFL's expansion of indices, which here visits a shared scalar only once."""

    def __init__(self) -> None:
        super().__init__()
        self._scalars: dict[Expr, Expr] = {}

    def visit(self, node: Expr) -> Expr:
        if isinstance(node, classes.MultiIndex | classes.Condition) or node.ufl_shape or node.ufl_free_indices:
            return super().visit(node)
        if node not in self._scalars:
            self._scalars[node] = super().visit(node)
        return self._scalars[node]


def integrals_of(form: Form, symbols: Symbols) -> Iterator[Term]:
    """Give each of a form's integrals as one term."""
    for integral in form.integrals():
        kind, parts, integrand = integral.integral_type(), symbols.parts_of(integral), integral.integrand()
        if kind not in (CELL, FACET):
            raise InputError(f"model: its form has an integral of the type {kind}; only dx and ds are supported")
        if parts and integral.subdomain_data() is not None:
            raise InputError('model: its form brings tags of its own; write c.dx("name") or c.ds("name") instead')
        # A DOLFINx Constant on the placeholder for the mesh was made in the method, and is only its value.
        constants = [c for c in extract_type(integrand, classes.Constant) if not c.ufl_domain().ufl_cargo()]
        values = {c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else float(c.value) for c in constants}
        if not is_zero(
            integrand := written_out(ufl.replace(expand_derivatives(integrand), values) if values else integrand)
        ):
            yield Term(integrand, kind, parts, integral.metadata() or None)
