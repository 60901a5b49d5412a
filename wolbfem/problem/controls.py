"""A PDE's own controls as a scenario states them, and their supports, bounds and values on a mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.pde.schedule import count_steps
from wolbfem.problem.fields import Fields
from wolbfem.results.maps import piece_means
from wolbfem.scenario.fields import FieldSpec, at_time, depends_on_time
from wolbfem.support.arrays import Array


@dataclass(frozen=True)
class EarlierControl:
    """A control of an earlier result, which can be applied on any mesh."""

    edges: Array  # the times between which it is constant
    at: Callable[[Array], Array]  # from points to its values there, (pieces, points)


@dataclass(frozen=True)
class ControlSpec:
    """One control, apart from any mesh. Its support is the system's, and its number of pieces the timing's."""

    name: str
    lower: FieldSpec
    upper: FieldSpec
    value: FieldSpec | EarlierControl | None
    budget: float
    is_uniform: bool


def control_on(spec: ControlSpec, fields: Fields, mass: Array, rows: range, horizon: float, step: float) -> Control:
    """Evaluate a control's bounds and value for each of its pieces, and refuse bounds that cross. Collective.

    A field that changes with time is taken at the middle of each time step. A piece of several steps has the mean of
    its value, and the tightest of its bounds.
    """
    length, is_inside = horizon / len(rows), mass > 0
    steps = count_steps(length, step)
    middles = length * (np.arange(len(rows))[:, None] + (np.arange(steps) + 0.5) / steps)

    def by_piece(key: str, field: FieldSpec, combine: np.ufunc) -> Array | float:
        if isinstance(field, float):
            return field * steps if combine is np.add else field
        key = f"control.{spec.name}.{key}"
        if not depends_on_time(field):
            return fields.on_support(key, field, is_inside) * (steps if combine is np.add else 1)
        samples = ((fields.on_support(key, at_time(field, time), is_inside) for time in times) for times in middles)
        return np.array([functools.reduce(combine, of_piece) for of_piece in samples])

    start: Array | float
    if isinstance(spec.value, EarlierControl):
        start = piece_means(spec.value.edges, np.linspace(0, horizon, len(rows) + 1)) @ spec.value.at(fields.domain.x)
    else:
        start = 0.0 if spec.value is None else by_piece("value", spec.value, np.add) / steps
    lower, upper = by_piece("lower", spec.lower, np.maximum), by_piece("upper", spec.upper, np.minimum)
    control = Control(
        spec.name, fields.domain.comm, rows, mass, length, lower, upper, spec.budget, np.inf, spec.is_uniform, start
    )
    control.check()
    return control
