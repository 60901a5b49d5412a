"""The uniform one-field model that stands for a problem in the theory."""

from typing import TYPE_CHECKING

import numpy as np

from wolbfem.core.mesh.nodes import Nodes, mean_over
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.system import System
from wolbfem.wolbachia.equations import MODELS, TwoCompartment
from wolbfem.wolbachia.system import ModelSystem

if TYPE_CHECKING:
    from wolbfem.wolbachia.theory.kinetics import Kinetics


def mean_kinetics(system: System, run: Run, nodes: Nodes) -> "tuple[Kinetics, float] | None":
    """Give f and g, and D, with every field at its mean and no season. Of systems only two compartments have them."""
    from wolbfem.wolbachia.theory.kinetics import Kinetics

    if isinstance(system.pde, TwoCompartment):
        system = ModelSystem.of_builtin(MODELS["reduced"])
    if system.size > 1 or not isinstance(system, ModelSystem):
        return None
    values = {**run.values, **values_at(0.0, None), "capacity_curvature": 0.0}
    means = {name: mean_over(nodes, value) if np.ndim(value) else float(value) for name, value in values.items()}
    return Kinetics.of(system, means), means["diffusion"]
