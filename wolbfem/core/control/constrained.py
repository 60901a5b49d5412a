"""The method of multipliers, for constraints c ≤ 0 that depend on the states.

Each round minimises the augmented Lagrangian J + Σ (max(0, λ + ρc)² − λ²) / 2ρ over the feasible set, and then takes
max(0, λ + ρc) for the new multipliers λ. One backward sweep gives its gradient, however many constraints there are.
"""

from dataclasses import dataclass, field

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Constrained, Penalty
from wolbfem.core.control.scaling import InProduct, scaled
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError

_LEAST_SIZE = 0.01  # of the largest violation so far: the size of a constraint that is about 0 without any control


@dataclass(frozen=True)
class MultiplierOptions:
    """The options of the method of multipliers."""

    #: The first penalty for a violation, as a multiple of what it costs in J to mend it.
    first_penalty: float = 10.0
    #: A penalty grows by `penalty_growth`, unless the round has cut its constraint's error by `wanted_decrease`.
    wanted_decrease: float = 0.25
    penalty_growth: float = 5.0
    #: The constraints cannot be met if this many rounds in a row each leave over `stalled` of the largest error.
    stalls: int = 6
    stalled: float = 0.9
    #: A constraint's error, over its size, must be within this share of the descent's tolerance.
    tightening: float = 0.1
    #: The loosest tolerance for a round. While the multipliers are far off, a closer minimum would be wasted.
    loosest: float = 0.03


@dataclass
class Multipliers:
    """The state of the method, with an entry for each constraint. It is empty until `begin` has been called."""

    estimates: list[float] = field(default_factory=list)
    penalties: list[float] = field(default_factory=list)
    #: What each constraint's error is measured against: its value without any control.
    sizes: list[float] = field(default_factory=list)
    #: The constraints after the last round.
    values: list[float] = field(default_factory=list)
    #: Over its size, how far each is then from being met, or from 0 if it has a multiplier.
    errors: list[float] = field(default_factory=list)

    def begin(self, objective: Constrained, feasible: Feasible, plan: Array, options: MultiplierOptions) -> None:
        """Choose penalties that do not depend on the units of J, of the constraints or of the controls."""
        values = objective.constraints(plan)
        try:
            sizes = np.abs(objective.constraints(feasible.project(0 * plan)))
        except SolverError:
            sizes = np.abs(values)
        feasible, point = scaled(feasible, objective, plan)
        self.penalties = []
        for unit, size in zip(np.eye(len(values)), np.maximum(sizes, np.abs(values)), strict=True):
            normal = feasible.riesz(objective.constraint_gradient(plan, unit))
            move = normal / (feasible.inner(normal, normal) or 1.0)  # changes this constraint by 1
            cost = abs(feasible.inner(move, InProduct(objective, feasible).hessian(plan, move))) / 2
            cost += abs(feasible.inner(move, point.gradient)) / size if size else 0.0
            self.penalties.append(float(options.first_penalty * (cost or (abs(point.value) or 1) / (size or 1) ** 2)))
        self.estimates, self.sizes, self.values = [0.0] * len(values), sizes.tolist(), values.tolist()
        self.errors = [1.0] * len(values)

    def augmented(self) -> Penalty:
        """Give the terms that the augmented Lagrangian adds to J."""
        estimates, penalties = np.array(self.estimates), np.array(self.penalties)

        def penalty(values: Array) -> tuple[float, Array, Array]:
            counted = np.maximum(values, -estimates / penalties)
            ascended = np.maximum(0, estimates + penalties * values)
            return float(counted @ (estimates + penalties * counted / 2)), ascended, penalties * (ascended > 0)

        return penalty

    def update(self, values: Array, wanted_error: float, options: MultiplierOptions) -> None:
        """End a round at whose minimum the constraints have these values."""
        estimates, penalties = np.array(self.estimates), np.array(self.penalties)
        sizes = np.maximum(self.sizes, _LEAST_SIZE * values)
        distances = np.abs(np.maximum(values, -estimates / penalties))
        errors = np.divide(distances, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        is_slow = errors > np.maximum(options.wanted_decrease * np.array(self.errors), wanted_error)
        self.estimates = self.augmented()(values)[1].tolist()
        self.penalties = np.where(is_slow, options.penalty_growth * penalties, penalties).tolist()
        self.sizes, self.values, self.errors = sizes.tolist(), values.tolist(), errors.tolist()


def lagrangian_terms(multipliers: Array) -> Penalty:
    """Give the terms that the plain Lagrangian adds to J."""
    return lambda values: (float(multipliers @ values), multipliers, 0 * multipliers)
