"""Whether the mesh and the steps resolve the convection in a model's own form."""

from dataclasses import replace

import numpy as np

from wolbfem.core.pde.equation import step_values
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.discretization import Discretization
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest
from wolbfem.wolbachia.system import ModelSystem

_TIMES = np.array([0.0, 0.23, 0.41, 0.67, 0.89])  # of the horizon; uneven, so that no periodic wind is calm at all
_SHARE = 0.5  # infected, as in the middle of a front
_MOST_PECLET = 1.0  # past this, Galerkin's method makes ripples
_MOST_TRAVEL = 1.0  # in one step, in front lengths: past this a front is carried at the wrong speed


def convection_notes(discretization: Discretization, degree: int) -> list[str]:
    """Give notes if the cells or the steps are too long for the convection. Collective."""
    system, fields, step = discretization.system, discretization.fields, discretization.time_steps.step
    if not system.has_form_operator:
        return []
    spacing = fields.nodes.mass ** (1 / fields.nodes.dimension) / degree
    peclet = travel = 0.0
    for run in fields.sets:
        if isinstance(system, ModelSystem):
            mobility = np.array([each or 1.0 for each in system.model.mobility or [1]])[:, None]
            speeds = _speeds(discretization, run)
            peclet = max(peclet, largest(fields.comm, speeds * spacing / (2 * mobility * run.values["diffusion"])))
            travel = max(travel, largest(fields.comm, speeds) * step / run.front_length)
        elif not system.obstacle_to_splitting:  # a plain PDE names no D, so that is read from its operator
            scheme = discretization.scheme
            if not isinstance(scheme, SplitScheme):
                scheme = SplitScheme(fields.comm, step, "auto", {}, 0.0, fields.forms(1))
            peclet = max(peclet, largest(fields.comm, scheme.inverse_layer_width(system, run) * spacing / 2))
    notes = []
    if peclet > _MOST_PECLET:
        notes.append(
            f"The mesh is too coarse for the convection in the model's form: the cell Péclet number reaches "
            f"{peclet:.3g}, and above {_MOST_PECLET:g} the state may ripple. Refine the mesh, or stabilise the form."
        )
    if travel > _MOST_TRAVEL:
        notes.append(
            f"time.step is long for the convection in the model's form, which carries the state {travel:.3g} front "
            "lengths in one step; J may be inaccurate."
        )
    return notes


def _speeds(discretization: Discretization, run: Coefficients) -> Array:
    """Give the largest speeds over time, (states, nodes). The drift by an uneven capacity makes no ripples."""
    scheme, capacity, step = discretization.scheme, run.values["capacity"], discretization.time_steps.step
    even = replace(
        run,
        operator_weight=None,
        values={
            **run.values,
            "capacity": 0 * capacity + largest(run.laplacian.comm, capacity),
            "initial_infected": _SHARE,
        },
    )
    starts = _TIMES * (discretization.timing.horizon - step)
    moments = [step_values(Step(start, step, step), run.modulation) for start in starts.clip(min=0)]
    speeds = np.array([scheme.convection_speeds(discretization.system, even, at) for at in moments])
    return np.asarray(speeds.max(axis=0), dtype=float)
