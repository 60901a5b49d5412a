"""Telling one PDE from another, for the saved states and the fits that were made with it."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from wolbfem.core.pde.pde import PDE, Expr
from wolbfem.core.pde.symbols import Symbols, placeholder_mesh
from wolbfem.core.pde.system import System
from wolbfem.support.errors import InputError

_LENGTH = 16  # hexadecimal digits: ample to tell an edited model from its original


def fingerprints(pde: PDE, system_on: Callable[[Any], System]) -> dict[str, str]:
    """Describe all of a PDE that can change a result, with a short text for each part, by the part's name.

    The parts are what its methods give, in each dimension that they are written for, and each attribute that its base
    classes in this package declare. `system_on` makes its system on a UFL domain.
    """
    digests: dict[str, list[Any]] = {}
    for dimension in (1, 2, 3):
        try:
            system = system_on(placeholder_mesh(dimension))
        except InputError as error:
            digests.setdefault("form", []).append(error.problems[0].partition(" at line")[0])
            continue
        for method, expressions in system.by_method.items():
            by_label = [(label, _tree_digest(expression, system.symbols)) for label, expression in expressions]
            digests.setdefault(method, []).append(by_label)
    parts = {method: digest(by_dimension) for method, by_dimension in digests.items()}
    bases = [base for base in type(pde).__mro__ if base.__module__.startswith("wolbfem.")]
    for name in {name for base in bases for name in vars(base).get("__annotations__", ())}:
        parts[name] = _plain(getattr(pde, name))
    return dict(sorted(parts.items()))


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_LENGTH]


def _tree_digest(expression: Expr, symbols: Symbols) -> str:
    """Digest an expression from its leaves up. UFL orders operands by when symbols were made, which must not count."""

    def of_node(node: Expr, *operands: str) -> str:
        if node in symbols.names:
            return symbols.names[node]
        if isinstance(node, classes.ScalarValue | classes.MultiIndex):
            return str(node)
        ordered = sorted(operands) if isinstance(node, classes.Sum | classes.Product) else operands
        return digest((type(node).__name__, ordered))

    return str(map_expr_dag(of_node, expression, compress=False))


def _plain(value: object) -> str:
    """Write an attribute's value alike whether it is a list, a tuple or an array, of whole numbers or of floats."""
    if isinstance(value, Mapping):
        return repr(sorted((str(key), _plain(entry)) for key, entry in value.items()))
    if isinstance(value, list | tuple | np.ndarray):
        return repr([_plain(entry) for entry in value])
    if isinstance(value, int | float | np.number):
        return repr(float(value))
    return value if isinstance(value, str) else type(value).__name__
