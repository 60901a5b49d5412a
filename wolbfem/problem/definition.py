"""The control problem, apart from any mesh. `commands/inputs.py` resolves a scenario into these."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wolbfem.core.control.risk import Risk
from wolbfem.core.mesh.barriers import Barrier
from wolbfem.core.pde.equation import Modulation
from wolbfem.core.pde.schedule import Timing
from wolbfem.core.pde.system import System
from wolbfem.problem.controls import ControlSpec
from wolbfem.problem.logged import LoggedReleases
from wolbfem.problem.source import Source
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.scenario.fields import FieldSpec, GisFile
from wolbfem.support.arrays import Array
from wolbfem.towns.stops.sites import Sites
from wolbfem.wolbachia.system import ModelSystem


@dataclass(frozen=True)
class ParameterSet:
    name: str
    values: Mapping[str, FieldSpec]  # by the name that the model knows, with the diffusion and the capacity
    initial_infected: FieldSpec
    capacity_smoothing: float | None
    survival: float
    season: Modulation | None


@dataclass(frozen=True)
class ReleaseLimits:
    budget: float  # infinite where there is none, like the caps on the dates
    date_caps: Array
    max_density: FieldSpec | tuple[FieldSpec, ...] | None  # a tuple has one for each date
    forbidden: Path | GisFile | None
    min_gap: float | None  # between dates, if they are free to move
    price: float = 0.0  # what J gains for each mosquito planned
    sites: Sites | None = None  # the only places for a stop
    point_spacing: float | None = None  # None for the default
    container: int = 1
    stops: float = math.inf  # the most on one date, for all teams together


@dataclass(frozen=True)
class Numerics:
    """How to discretise. A mesh size or step of None is chosen from the model, and refined until J is accurate."""

    mesh_size: float | None
    step: float | None
    max_nodes: int
    max_steps: int
    degree: int
    diffusion_method: str
    petsc_options: Mapping[str, Any]
    memory_limit: float
    max_draws: int | None  # that an optimiser sees: None leaves it to the problem's size, and 0 gives the middle values
    scheme: str = "split"  # `method.py` chooses it, and says why
    scheme_reason: str = ""


@dataclass(frozen=True)
class ControlProblem:
    system: System
    source: Source
    barriers: tuple[Barrier, ...]
    parameter_sets: tuple[ParameterSet, ...]  # under uncertainty, the one of the middle values
    uncertainty: Uncertainty | None
    risk: Callable[[float], Risk]  # over the sets or the draws, given the size of J
    weight: FieldSpec
    timing: Timing
    limits: ReleaseLimits
    given_densities: tuple[FieldSpec, ...]  # none, one for all dates, or one for each
    logged: LoggedReleases | None
    log_radius: float | None  # of any release at a point, logged or planned; None for the default
    controls: tuple[ControlSpec, ...] = ()  # the system's own, beside any release
    people: FieldSpec | None = None
    each_neighbourhood: bool = False  # whether a target holds in each, and not for the mean

    @property
    def has_release(self) -> bool:
        """Tell a model of an infection from a plain PDE, which has no dates and no built-in parameters."""
        return isinstance(self.system, ModelSystem)
