"""The DOLFINx coefficients through which the values of any run reach one compiled form."""

from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.equation import STEP_SYMBOLS, Run
from wolbfem.core.pde.evolution import DIFFUSION_FACTOR
from wolbfem.core.pde.system import SEASON, SURVIVAL, System
from wolbfem.wolbachia.model import Expr

THETA = "stage theta"
_FROM_THE_MESH = ("x", "y", "z", "diffusion")  # a form takes these from the cells, not from a run's nodal values


def run_values(run: Run) -> dict[str, Any]:
    """By the names of the `FormCoefficients`."""
    values = {name: value for name, value in run.values.items() if name not in _FROM_THE_MESH}
    return values | {SURVIVAL: run.survival, DIFFUSION_FACTOR: run.diffusion_factor}


class FormCoefficients:
    """The names in `fields` are P1 functions: those that vary in space, or that derivatives are wanted by.

    The rest share two Constants, one for the run and one for the stage. UFL orders Constants by their text, so with
    many the same form would seldom be found again among those compiled.
    """

    def __init__(self, domain: Domain, system: System, fields: Collection[str]) -> None:
        self._domain, self._system = domain, system
        of_stage = [*STEP_SYMBOLS, THETA]
        of_run = [name for name in system.parameter_names if name not in (*_FROM_THE_MESH, *of_stage)]
        of_run += [SURVIVAL, DIFFUSION_FACTOR]
        self.fields = {name: dolfinx.fem.Function(domain.space) for name in (*of_run, *of_stage) if name in fields}
        self._diffusion = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
        self._places: dict[str, tuple[Any, int]] = {}
        for names in (of_run, of_stage):
            numbers = dolfinx.fem.Constant(domain.mesh, np.zeros(len(names)))
            self._places |= {name: (numbers, place) for place, name in enumerate(names)}
        self.symbols: dict[str, Expr] = {
            name: self.fields[name] if name in self.fields else ufl.variable(numbers[place])
            for name, (numbers, place) in self._places.items()
        }
        #: The coefficients that change from stage to stage.
        self.in_time = [self.fields.get(name, self._places[name][0]) for name in of_stage]

    def model_symbols(self) -> dict[str, Expr]:
        """As a model knows them."""
        symbols = {name: self.symbols[name] for name in self._system.parameter_names if name in self.symbols}
        symbols["diffusion"] = ufl.variable(self.symbols[DIFFUSION_FACTOR] * self._diffusion)
        if self._system.seasonal:
            symbols["capacity"] *= self.symbols[SEASON]
        else:
            symbols["capacity_rate"] = ufl.as_ufl(0.0)
        return symbols

    def load(self, run: Run) -> None:
        """Collective."""
        self.assign(run_values(run))
        cells = self._diffusion.function_space.dofmap.list[: len(run.diffusion_in_cells), 0]
        self._diffusion.x.array[cells] = run.diffusion_in_cells

    def assign(self, values: Mapping[str, Any]) -> None:
        """Collective if any value is a nodal field."""
        for name, value in values.items():
            if name not in self.fields:
                numbers, place = self._places[name]
                numbers.value[place] = value
            elif np.ndim(value):
                self.fields[name].x.array[self._domain.dofs] = value
                self.fields[name].x.scatter_forward()
            else:
                self.fields[name].x.array[:] = value
