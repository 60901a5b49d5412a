"""Recognising a linear-quadratic problem, whose Hessian is the same everywhere, and telling whether it is convex."""

import numpy as np
import ufl

from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.symbols import STEP_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.support.parallel import least

_ROUNDING = 1e-12  # of the largest eigenvalue: one this far below 0 is 0


def is_linear_quadratic(system: System) -> bool:
    """Tell whether the states are affine in the plan, and all costs and constraints are pointwise and quadratic."""
    variables = (*system.states, *system.controls)
    if not system.is_linear or any(form.general for form in system.integrals.values()):
        return False
    held = {*system.program("impulse").symbols}
    for name in ("rates", "initial", "boundary values"):
        held.update(system.program(name, variables).symbols)
    for name in system.integrals:
        held.update(system.program(name, variables, change=True).symbols)
    controls = [system.symbols[name] for name in system.controls]
    changes = [system.symbols[f"change of {name}"] for name in system.controls]
    for term in system.form.general if controls else ():
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(term.integrand, controls, changes))
        held.update(system.symbols.used_in(derivative))
    return held.isdisjoint(variables)


def is_convex(system: System, run: Run) -> bool:
    """Tell whether J and the constraints have no negative curvature, kinks aside, for one run. Collective."""
    variables, comm = (*system.states, *system.controls), run.laplacian.comm
    if not is_linear_quadratic(system):
        return False
    state = np.zeros((system.size, len(run.laplacian.mass)))
    for name in system.integrals:
        if not {*STEP_SYMBOLS}.isdisjoint(system.program(name, variables, change=True).symbols):
            return False
        columns = [evaluate(system, name, run.values, state, variables, unit) for unit in np.eye(len(variables))]
        eigenvalues = np.linalg.eigvalsh(np.transpose(columns))
        if least(comm, eigenvalues + _ROUNDING * np.abs(eigenvalues).max(axis=1, keepdims=True)) < 0:
            return False
    return True
