"""A framework for PDE-constrained optimisation, which finds where to release a limited stock of Wolbachia mosquitoes.

The names below are the public interface. The modules under them are internal, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from wolbfem.support import installation as _installation

if TYPE_CHECKING:
    from wolbfem.commands.about import info, init
    from wolbfem.commands.analyze import analyze
    from wolbfem.commands.fit import fit
    from wolbfem.commands.least_budget import least_budget
    from wolbfem.commands.mesh import mesh
    from wolbfem.commands.optimize import optimize
    from wolbfem.commands.place_traps import place_traps
    from wolbfem.commands.problem import Problem
    from wolbfem.commands.simulate import simulate
    from wolbfem.commands.sweep import sweep
    from wolbfem.commands.verify import verify
    from wolbfem.core.pde.pde import PDE
    from wolbfem.results.result import Result, load
    from wolbfem.scenario.scenario import Scenario
    from wolbfem.support.errors import InputError, SolverError
    from wolbfem.wolbachia.equations import Reduced, TwoCompartment
    from wolbfem.wolbachia.model import Model, ScalarModel

# Each is imported at its first use: importing the package, or reading a scenario, starts neither MPI nor DOLFINx.
_HOMES = {
    "InputError": "support.errors",
    "Model": "wolbachia.model",
    "PDE": "core.pde.pde",
    "Problem": "commands.problem",
    "Reduced": "wolbachia.equations",
    "Result": "results.result",
    "ScalarModel": "wolbachia.model",
    "Scenario": "scenario.scenario",
    "SolverError": "support.errors",
    "TwoCompartment": "wolbachia.equations",
    "analyze": "commands.analyze",
    "fit": "commands.fit",
    "info": "commands.about",
    "init": "commands.about",
    "least_budget": "commands.least_budget",
    "load": "results.result",
    "mesh": "commands.mesh",
    "optimize": "commands.optimize",
    "place_traps": "commands.place_traps",
    "simulate": "commands.simulate",
    "sweep": "commands.sweep",
    "verify": "commands.verify",
}
__all__ = [
    "PDE",
    "InputError",
    "Model",
    "Problem",
    "Reduced",
    "Result",
    "ScalarModel",
    "Scenario",
    "SolverError",
    "TwoCompartment",
    "analyze",
    "fit",
    "info",
    "init",
    "least_budget",
    "load",
    "mesh",
    "optimize",
    "place_traps",
    "simulate",
    "sweep",
    "verify",
]
_installation.load_mpi_before_dolfinx()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wolbfem' has no attribute {name!r}")
    if _HOMES[name] != "support.errors":  # those are needed to catch its refusal
        _installation.prepare_imports()
    globals()[name] = getattr(importlib.import_module(f"wolbfem.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
