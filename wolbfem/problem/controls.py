"""A PDE's own controls as a scenario states them, and their supports, bounds and values on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.mesh import parts
from wolbfem.core.pde.schedule import count_steps
from wolbfem.problem.fields import Fields
from wolbfem.results.maps import piece_means
from wolbfem.scenario.fields import FieldSpec, at_time, depends_on_time
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import total


@dataclass(frozen=True)
class EarlierControl:
    """A control of an earlier result, which can be applied on any mesh."""

    edges: Array  # the times between which it is constant
    at: Callable[[Array], Array]  # from points to its values there, (pieces, points)


@dataclass(frozen=True)
class ControlSpec:
    """One control, apart from any mesh. Its number of pieces is the timing's."""

    name: str
    lower: FieldSpec
    upper: FieldSpec
    value: FieldSpec | EarlierControl | None
    budget: float
    is_uniform: bool
    support: tuple[str, ...]  # the regions or boundaries that the scenario names, if any


def control_on(spec: ControlSpec, fields: Fields, mass: Array, rows: range, horizon: float, step: float) -> Control:
    """Evaluate a control's bounds and value for each of its pieces. Collective.

    A field that changes with time is taken at the middle of each time step. A piece of several steps has the mean of
    its value, and the tightest of its bounds.
    """
    domain, length = fields.domain, horizon / len(rows)
    steps = count_steps(length, step)
    middles = length * (np.arange(len(rows))[:, None] + (np.arange(steps) + 0.5) / steps)
    cells = parts.cells_in(domain, spec.support) if spec.support else np.ones(len(domain.cell_ids), dtype=bool)
    is_on_boundary = total(domain.comm, ~np.isclose(mass, domain.node_means(cells.astype(float)) * domain.mass, atol=0))

    def by_piece(key: str, field: FieldSpec, combine: Callable[..., Any]) -> Array | float:
        def at_nodes(at_one_time: FieldSpec) -> Array:
            name, support = f"control.{spec.name}.{key}", None if is_on_boundary else cells
            return fields.on_support(name, at_one_time, mass > 0, support, as_means=key == "value")

        if not depends_on_time(field):
            return float(field) if isinstance(field, float) else at_nodes(field)
        return np.array([combine([at_nodes(at_time(field, time)) for time in times], axis=0) for times in middles])

    start: Array | float
    if isinstance(spec.value, EarlierControl):
        start = piece_means(spec.value.edges, np.linspace(0, horizon, len(rows) + 1)) @ spec.value.at(domain.x)
    else:
        start = 0.0 if spec.value is None else by_piece("value", spec.value, np.mean)
    lower, upper = by_piece("lower", spec.lower, np.max), by_piece("upper", spec.upper, np.min)
    return Control(
        spec.name, domain.comm, rows, mass, length, lower, upper, spec.budget, np.inf, spec.is_uniform, start
    )
