"""The error of an optimum's controls themselves, from optima on finer meshes and steps that start at it."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.core.control.controls import resampled
from wolbfem.core.mesh.domain import Domain
from wolbfem.planning.finish import Optimum
from wolbfem.planning.optimization import find_optimum
from wolbfem.planning.restart import Restart
from wolbfem.problem.discretization import Discretization, carried
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes, stage
from wolbfem.support.parallel import Comm, total
from wolbfem.support.stopping import Clock

_MOST_WORK = 1e7  # nodes times steps on the finest level; past it, each level is finer by √2 and not by 2
_TIGHTENING = 30.0  # divides the tolerance, so that the optimiser's own error does not hide that of the mesh
_LEAST_ORDER = 0.5  # that of a control with jumps; the extrapolation assumes no less
_NO_CHANGE = 1e-9  # a smaller change between levels is rounding, and shows no order


def optimum_errors(
    inputs: Inputs, discretization: Discretization, plan: Array, clock: Clock
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Give the summary's `control_errors` and the table `convergence` for a `plan`, which `inputs` hold as their start.

    The problem is solved again on the plan's own level and on two finer ones. The changes between these give the
    order. The plan's distance from the finest, extrapolated by that order, is its error. Collective.
    """
    fields, step, source = discretization.fields, discretization.time_steps.step, inputs.problem.source
    dimension = 0 if source.is_fixed else source.dimension
    is_affordable = fields.nodes.size * discretization.schedule().step_count * 4 ** (dimension + 1) <= _MOST_WORK
    ratio = 2.0 if is_affordable else math.sqrt(2)
    if source.is_fixed or source.has_fixed_cells:
        inputs.notes.add("The mesh cannot be refined everywhere, so the errors leave out some or all of its part.")

    optima, rows = [], []
    for level in range(3):
        stage(f"Optimising again on level {level + 1} of 3")
        mesh_size, own_step = inputs.hierarchy.mesh_size / ratio**level, step / ratio**level
        optimum, is_converged = _optimum_on(inputs, ratio**-level, own_step, clock)
        optima.append(optimum)
        row = {"mesh_size": None if source.is_fixed else mesh_size, "step": own_step}
        row |= {"nodes": optimum.discretization.fields.nodes.size, "objective": optimum.point.value}
        rows.append(row | {"converged": is_converged})
    if not all(row["converged"] for row in rows):
        inputs.notes.add("An optimum on a finer level did not converge, so the errors of the controls are rough.")

    levels = [(each.discretization, each.point.plan) for each in optima]
    changes = [_distances(*coarse, *fine) for coarse, fine in itertools.pairwise(levels)]
    for row, by_name in zip(rows[1:], changes, strict=True):
        row |= {f"change.{name}": change for name, change in by_name.items()}
    errors = {}
    for name, distance in _distances(discretization, plan, *levels[-1]).items():
        first, second = (by_name[name] for by_name in changes)
        order = math.log(first / second, ratio) if min(first, second) > _NO_CHANGE else None
        errors[name] = {"error": distance / (1 - ratio ** (-2 * max(order or math.inf, _LEAST_ORDER))), "order": order}
    return errors, rows


def _optimum_on(inputs: Inputs, mesh_factor: float, step: float, clock: Clock) -> tuple[Optimum, bool]:
    """Descend from the start with no search. Also tell whether the scenario's own tolerance was met."""
    options, hierarchy = inputs.settings.optimizer, inputs.hierarchy
    source, numerics = inputs.problem.source, replace(hierarchy.numerics, mesh_size=hierarchy.mesh_size, step=step)

    def finer_domain(comm: Comm, mesh_size: float, factor: float, notes: Notes) -> Domain:
        return source.domain(comm, mesh_size, factor * mesh_factor, notes)  # a factor reaches a script's own sizes too

    finer = MeshHierarchy(replace(inputs.problem, source=replace(source, domain=finer_domain)), numerics, inputs.comm)
    tight = options.model_copy(update={"starts": 0, "tolerance": options.tolerance / _TIGHTENING})
    found = find_optimum(finer, tight, clock, Restart(), Notes(quiet=True))
    is_near = found.convergence.residual <= options.tolerance and not found.convergence.unmet_constraints
    return found.optimum, bool(found.convergence.converged or is_near)


def _distances(coarse: Discretization, coarse_plan: Array, fine: Discretization, fine_plan: Array) -> dict[str, float]:
    """Give each control's relative distance in L², between its means over the pieces of the coarser plan."""
    distances = {}
    for ours, theirs in zip(coarse.feasible().controls, fine.feasible().controls, strict=True):
        values = carried(coarse.fields.domain, ours, coarse_plan)(fine.fields.nodes.x)
        finer = resampled(fine_plan[theirs.block], len(values))
        change, *sizes = (total(theirs.comm, u**2 @ theirs.mass) for u in (values - finer, values, finer))
        distances[ours.name] = float(np.sqrt(change / (max(sizes) or 1.0)))
    return distances
