"""Bounded control of the heat equation, against an optimum that is known exactly. Usage: heat_control.py [FOLDER]

The data are made so that the state is y = t·s, the adjoint is −α·w, and the control is w within its bounds. Here s and
r are modes of the square, and w = 6(1 − t)·r.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import ufl

import wolbfem

LOWER, UPPER = -2, 3


def mode(c: Any, waves: int) -> Any:
    return ufl.sin(ufl.pi * c.x) * ufl.sin(waves * ufl.pi * c.y)


class Heat(wolbfem.PDE):
    states, controls, parameters = ("y",), ("heat",), {"alpha": 0.02}

    def form(self, y: Any, v: Any, c: Any) -> Any:
        best = ufl.max_value(LOWER, ufl.min_value(6 * (1 - c.t) * mode(c, 2), UPPER))
        source = (1 + 2 * ufl.pi**2 * c.t) * mode(c, 1) - best
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) - (source + c.heat) * v[0]) * ufl.dx

    def dirichlet(self, c: Any) -> Any:
        return {side: {"y": 0} for side in ("left", "right", "bottom", "top")}

    def running_cost(self, y: Any, c: Any) -> Any:
        target = c.t * mode(c, 1) + 6 * c.alpha * (1 + 5 * ufl.pi**2 * (1 - c.t)) * mode(c, 2)
        return ((y[0] - target) ** 2 + c.alpha * c.heat**2) / 2 * ufl.dx


is_small = "--small" in sys.argv  # a quick check, which saves nothing
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/heat_control")
cells = 20 if is_small else 60
scenario = wolbfem.Scenario(
    domain={"shape": "rectangle", "size": [1, 1], "mesh_size": 1 / cells},
    time={"horizon": 1, "step": 1 / cells},
    control={"heat": {"lower": LOWER, "upper": UPPER}},
)
result = wolbfem.optimize(scenario, model=Heat(), output=None if is_small else folder, overwrite=True)
print(result)

time = 0.25 + 0.5 / cells  # the middle of a step
heat = result.function("heat", time)
x, y, _ = heat.function_space.tabulate_dof_coordinates().T
exact = np.clip(6 * (1 - time) * np.sin(np.pi * x) * np.sin(2 * np.pi * y), LOWER, UPPER)
error = np.linalg.norm(heat.x.array - exact) / np.linalg.norm(exact)
print(f"At t = {time:.3g} the control is off by {error:.2%}.")

assert result.converged and error < 10 / cells**2
