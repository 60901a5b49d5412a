"""Rates that are rational in one state, rewritten for Horner's rule.

The coefficients hold only parameters, so a kernel finds them once, and a stage then takes under half the operations.
"""

import functools
import itertools
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients

from wolbfem.core.pde.pde import Expr
from wolbfem.core.pde.program import whole_number

Polynomial = tuple[Expr, ...]  # the coefficients, from the constant up
_ZERO, _ONE = ufl.as_ufl(0.0), ufl.as_ufl(1.0)
_HIGHEST_DEGREE = 5  # past this, multiplying out saves little and loses digits


class _Quotient(NamedTuple):
    numerator: Polynomial
    denominator: Polynomial = (_ONE,)


class _NotRationalError(Exception):
    pass


def in_horner_form(expression: Expr, state: Expr, factor: Expr = _ONE) -> Expr:
    """`factor` times the expression, which is left as it is unless it is a quotient of low polynomials in `state`."""

    @functools.cache
    def quotient(node: Expr) -> _Quotient:
        if state not in extract_coefficients(node):
            return _Quotient((node,))
        if node == state:
            return _Quotient((_ZERO, _ONE))
        if isinstance(node, classes.Power) and (exponent := whole_number(node.ufl_operands[1])):
            base = quotient(node.ufl_operands[0])
            factors = itertools.repeat(base if exponent > 0 else _inverse(base), abs(exponent))
            return functools.reduce(_product, factors)
        if not isinstance(node, classes.Sum | classes.Product | classes.Division):
            raise _NotRationalError
        left, right = map(quotient, node.ufl_operands)
        if isinstance(node, classes.Sum):
            return _sum(left, right)
        return _product(left, right if isinstance(node, classes.Product) else _inverse(right))

    try:
        numerator, denominator = _product(quotient(expand_derivatives(ufl.as_ufl(expression))), _Quotient((factor,)))
    except _NotRationalError:
        return factor * expression
    return _horner(numerator, state) / _horner(denominator, state)


def _inverse(a: _Quotient) -> _Quotient:
    if len(a.numerator) == 1:  # a parameter divides the coefficients, and not each stage's value
        return _Quotient(tuple(coefficient / a.numerator[0] for coefficient in a.denominator))
    return _Quotient(a.denominator, a.numerator)


def _product(a: _Quotient, b: _Quotient) -> _Quotient:
    return _Quotient(_times(a.numerator, b.numerator), _times(a.denominator, b.denominator))


def _sum(a: _Quotient, b: _Quotient) -> _Quotient:
    if a.denominator == b.denominator:
        return _Quotient(_plus(a.numerator, b.numerator), a.denominator)
    numerator = _plus(_times(a.numerator, b.denominator), _times(b.numerator, a.denominator))
    return _Quotient(numerator, _times(a.denominator, b.denominator))


def _plus(a: Polynomial, b: Polynomial) -> Polynomial:
    return tuple(x + y for x, y in itertools.zip_longest(a, b, fillvalue=_ZERO))


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) + len(b) - 2 > _HIGHEST_DEGREE:
        raise _NotRationalError
    return functools.reduce(_plus, ((*[_ZERO] * power, *(x * y for y in b)) for power, x in enumerate(a)))


def _horner(polynomial: Polynomial, state: Expr) -> Expr:
    return functools.reduce(lambda higher, coefficient: higher * state + coefficient, reversed(polynomial))
