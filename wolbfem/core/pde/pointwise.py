"""Evaluating a system's pointwise expressions and their derivatives by NumPy."""

from collections.abc import Collection
from typing import Any

import numpy as np

from wolbfem.core.pde.program import Program
from wolbfem.core.pde.system import System, Values
from wolbfem.support.arrays import Array


class Pointwise:
    """A system's pointwise expressions for given `constants`. What follows from those alone is computed only once."""

    def __init__(self, system: System, constants: Values) -> None:
        self._system, self._constants = system, constants
        self._programs: dict[Program, Program] = {}

    def __call__(self, name: str, values: Values, state: Any, by: tuple[str, ...] = (), change: Any = None) -> Array:
        """Run one of the system's programs. Each row of the result has the shape of one state."""
        program = self._system.program(name, by, change is not None)
        if program not in self._programs:
            self._programs[program] = program.with_constants(self._constants) if self._constants else program
        symbols = {**values, **dict(zip(self._system.states, state, strict=False))}
        if change is not None:
            symbols |= {f"change {i}": entry for i, entry in enumerate(change)}
        rows, shape = self._programs[program](symbols), np.shape(state[0])
        if rows.shape[1:] == shape:
            return rows
        filled = np.empty((len(rows), *shape))
        for whole, row in zip(filled[:, None], rows, strict=True):
            whole[:] = row
        return filled

    def jacobian(self, name: str, values: Values, state: Any, by: tuple[str, ...], change: Any = None) -> Array:
        """Give the derivatives, or their change, with an axis for the expressions and then one for `by`."""
        rows = self(name, values, state, by, change)
        return rows.reshape(len(rows) // len(by), len(by), *rows.shape[1:])  # not −1, as a rank may have no nodes

    def gradient(
        self, name: str, values: Values, state: Array, weights: Any, by: Collection[str], change: Values | None = None
    ) -> dict[str, Array]:
        """Differentiate the weighted sum of the named expressions, point by point, by those of `by` that they hold.

        With the `change` of some of those symbols, give the change of these derivatives instead.
        """
        held = self._system.program(name).symbols
        names = tuple(symbol for symbol in dict.fromkeys([*by, *(change or ())]) if symbol in held)
        if not any(symbol in by for symbol in names):
            return {}
        direction = None if change is None else [change.get(symbol, 0.0) for symbol in names]
        rows = self.jacobian(name, values, state, names, direction)
        weighted: Any = sum(weight * row for weight, row in zip(weights, rows, strict=True))
        return {symbol: derivative for symbol, derivative in zip(names, weighted, strict=True) if symbol in by}


def evaluate(
    system: System, name: str, values: Values, state: Any, by: tuple[str, ...] = (), change: Any = None
) -> Array:
    """Run one of a system's programs once, at the given states. A control that has no value is 0."""
    return Pointwise(system, {})(name, dict.fromkeys(system.controls, 0.0) | dict(values), state, by, change)
