"""A plan that is passed to `simulate` or `optimize` as arrays, or as DOLFINx Functions."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wolbfem.commands.control_facts import control_maps
from wolbfem.commands.given_objects import with_plain_functions
from wolbfem.commands.inputs import Inputs, open_inputs
from wolbfem.commands.plan_maps import shared_maps
from wolbfem.core.mesh.functions import as_field, is_function
from wolbfem.core.pde.checks import without_evaluation
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.controls import EarlierControl
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.maps import Maps
from wolbfem.scenario.scenario import Scenario
from wolbfem.scenario.values import ANY_SIGN
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, least, shared_failure
from wolbfem.wolbachia.model import has_release

_ROUGHER = 3.0  # by squared differences along edges: noise gives about 1, and a lone spike seldom over 2


def is_functions(plan: object) -> bool:
    """Tell whether a plan is one DOLFINx Function, or a list with one for each row."""
    return is_function(plan) or (isinstance(plan, list | tuple) and any(map(is_function, plan)))


def is_array(plan: object) -> bool:
    return isinstance(plan, np.ndarray | np.number | list | tuple | float | int) and not is_functions(plan)


def checked_array(discretization: Discretization, plan: ArrayLike, key: str) -> Array:
    """Give a plan's rows on this rank's nodes. A DOLFINx Function is taken at those nodes. Collective.

    A control is made 0 off its support, and one that varies only in time gets its mean.
    """
    if is_functions(plan):
        plan = _at_nodes(discretization, plan, key)
    fields, controls = discretization.fields, discretization.controls
    shape = (controls[-1].rows.stop if controls else len(discretization.timing.dates), len(fields.weight))
    rows = "the plan's rows" if controls else "dates"
    with shared_failure(fields.comm):
        try:
            with without_evaluation():
                values = np.broadcast_to(np.asarray(plan, dtype=float), shape)
        except (TypeError, ValueError, NotImplementedError):
            raise InputError(f"{key}: expected an array of shape {shape}: {rows} by this rank's nodes") from None
        if not np.isfinite(values).all():
            raise InputError(f"{key}: holds a value that is not finite")
    values = np.array(values)
    for control in controls:
        values[control.block] = control.levelled(values[control.block] * (control.mass > 0))
    return values


def _at_nodes(discretization: Discretization, plan: Any, key: str) -> list[Array]:
    """Evaluate a plan's Functions at the nodes. They may be negative, since they may be a change of a plan."""
    evaluator, maps = discretization.fields.evaluator, []
    assert evaluator
    for each in plan if isinstance(plan, list | tuple) else [plan]:
        if not is_function(each):
            maps.append(checked_array(discretization, each, key)[0])
            continue
        try:
            field = as_field(each)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        maps.append(evaluator.at_nodes(key, field, ANY_SIGN))
    return maps


def checked_plan(discretization: Discretization, plan: ArrayLike, key: str, notes: Notes) -> Array:
    """Give a plan that can be run, as `checked_array` does."""
    fields, values = discretization.fields, checked_array(discretization, plan, key)
    if (lowest := least(fields.comm, discretization.release_of(values))) < 0:
        raise InputError(f"{key}: holds the density {lowest:.3g}, and none may be negative; see Problem.project")
    if fields.comm.size == 1 and _is_in_result_order(fields, values):
        notes.add(
            f"{key}: the array is taken in the order of Problem.x, but it looks like one in the order of "
            "Result.points. If so, the outcome is wrong: pass the result itself."
        )
    return values


def _is_in_result_order(fields: MeshFields, plan: Array) -> bool:
    """Tell whether an array would be far smoother if its nodes were in a result's order. This is for one rank."""
    node, neighbour, _ = fields.sets[0].laplacian.edges()
    place = np.argsort(np.argsort(fields.nodes.ids))
    as_given, as_result = (np.sum((maps[:, node] - maps[:, neighbour]) ** 2) for maps in (plan, plan[:, place]))
    return bool(as_given > _ROUGHER * as_result)


def open_with_start(scenario: Scenario, start: Any, model: PDE | None, comm: Comm) -> Inputs:
    """Open the inputs of an optimisation, with a start in any form that `optimize` takes."""
    if is_functions(start) and not has_release(model):
        raise InputError("start: give a function as control.NAME.value, which says what control it is for")
    if is_functions(start):
        return open_inputs(scenario.replace({"release.density": start}), model, comm, is_start=True)
    if not is_array(start):
        return open_inputs(scenario, model, comm, start, is_start=True)

    # The array is for a mesh that is known only once the inputs are open. No density is evaluated before that.
    densities: list[Callable[[Array], Array]] = []

    def density(date: int, x: Array) -> Array:
        return densities[date](x)

    scenario, dates = with_plain_functions(scenario), scenario.release.dates if has_release(model) else ()
    by_date = [functools.partial(density, date) for date in range(len(dates))]
    inputs = open_inputs(scenario.replace({"release.density": by_date or None}), model, comm, is_start=True)
    discretization = inputs.hierarchy.discretization(Resolution(), lambda fields: 0 * fields.weight)
    domain, plan = discretization.fields.domain, checked_plan(discretization, start, "start", inputs.notes)
    maps = Maps(domain.own_cells()[0], np.array(dates), discretization.release_of(plan), np.empty(0), {}, {}, {})
    shared = shared_maps(domain, replace(maps, controls=control_maps(discretization, plan)), may_be_parts=True)
    densities += shared.functions(comm, [("release", [date], "start") for date in range(len(dates))])
    starts = {name: EarlierControl(at, shared.control(comm, name, at, "start")) for name, at in shared.edges.items()}
    controls = tuple(replace(spec, value=starts[spec.name]) for spec in inputs.problem.controls)
    return replace(inputs, stated=scenario._settings, hierarchy=inputs.hierarchy.variant(controls=controls))


def stating_release(inputs: Inputs, plan: Array) -> Inputs:
    """Give inputs whose result will state this release as its `release.density`, for this mesh alone."""
    if not len(plan):
        return inputs
    density = tuple(lambda _, values=values: values for values in plan)
    release = inputs.stated.release.model_copy(update={"density": density})
    return replace(inputs, stated=inputs.stated.model_copy(update={"release": release}))
