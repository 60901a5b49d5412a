"""The one evaluator: from plans and runs to J, the constraints, the outputs, and their derivatives.

It is "reduced" because the states are eliminated by solving the PDE, which leaves a function of the plan alone.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from wolbfem.core.control.objective import Penalty
from wolbfem.core.control.risk import Mean, Risk
from wolbfem.core.pde.batch import Batch, Scheme
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import Gradient
from wolbfem.core.pde.functional import Functional, Misfit
from wolbfem.core.pde.schedule import Schedule
from wolbfem.core.pde.stepper import Task
from wolbfem.support.arrays import CACHE_LINE, Array
from wolbfem.support.parallel import reduced
from wolbfem.support.teams import Teams

_NO_PENALTY = (0.0, np.zeros(0), np.zeros(0))
MOST_LANES = CACHE_LINE // np.dtype(np.float32).itemsize


class Simulation(NamedTuple):
    objectives: Array  # J, with the shape (plans, runs)
    observed: Array  # (plans, runs, frames, ...)
    constraints: Array  # (plans, runs, constraints)


class ReducedFunctional:
    """J as a function of the plan, for runs on one mesh and schedule, under a risk measure over those runs.

    A plan has a row of nodal values for each date of an impulse, and then for each piece of each control. A gradient
    has the same shape, and is a density: a change h of the plan changes J by the sum over the rows of ∫ gradient·h.

    `risks` has a measure for J and then for each constraint; those that are left out are means. With `teams`, each team
    solves its share of the `runs` on its own copy of the mesh, and plans stay in the partition of all ranks.
    `single_precision` is for numbers that are not reported. Every method is collective.
    """

    def __init__(
        self,
        scheme: Scheme,
        equation: Equation,
        runs: Sequence[Run],
        schedule: Schedule,
        risks: Sequence[Risk] = (),
        teams: Teams | None = None,
        single_precision: bool = False,
    ) -> None:
        self.schedule, self._scheme, self._equation = schedule, scheme, equation
        self._single_precision = single_precision
        self._teams, self._run_count = teams or Teams(runs[0].laplacian.comm), len(runs)
        self._runs = tuple(runs[self._teams.share(len(runs))])
        self._risks = [*risks, *[Mean()] * (1 + len(equation.system.constraints) - len(risks))]
        self._penalty: Penalty | None = None
        self._batches: dict[tuple[int, tuple[int, ...], tuple[str, ...]], Batch] = {}
        self._latest_gradients: tuple[Array, Array, dict[int, Array]] | None = (
            None  # a plan, its quantities and gradients
        )

    def penalized(self, penalty: Penalty) -> Self:
        """Give the functional that adds a function of the constraints to J. The two share their solvers."""
        other = copy.copy(self)
        other._penalty = penalty
        return other

    @property
    def has_constraints(self) -> bool:
        """Tell whether there are constraints for an optimiser to meet, which no penalty takes care of yet."""
        return bool(self._equation.system.constraints) and not self._penalty

    # One plan, as the optimisers ask.

    def value(self, plan: Array) -> float:
        return self._combined(self.quantities(plan))[0]

    def constraints(self, plan: Array) -> Array:
        """Give the value of each constraint, under its risk measure."""
        columns = self.quantities(plan).T[1:]
        return np.array([risk(column)[0] for risk, column in zip(self._risks[1:], columns, strict=True)])

    def constraint_gradient(self, plan: Array, factors: Array) -> Array:
        """Give the gradient of the sum of the constraints times these factors."""
        weights = np.column_stack(
            [risk(each)[1] for risk, each in zip(self._risks, self.quantities(plan).T, strict=True)]
        )
        team_plan = self._teams.to_team(plan)
        with self._teams.working():
            gradient = self._batch().gradient(team_plan, self._functional(weights * [0.0, *factors]))
        return self._weighted(np.ones(self._run_count), gradient.maps)

    def quantities(self, plan: Array) -> Array:
        """Give each run's J and constraints, with the shape (runs, 1 + constraints)."""
        plan = self._teams.to_team(plan)
        with self._teams.working():
            quantities, _ = self._batch().simulate(plan)
        return self._joined(quantities)

    def gradient(self, plan: Array) -> tuple[float, Array]:
        value, factors, gradient = self._differentiated(plan)
        return value, self._weighted(factors, gradient.maps)

    def date_gradient(self, plan: Array) -> Array:
        """Give the derivative by each date, for a schedule that is movable."""
        _, factors, gradient = self._differentiated(plan)
        return np.asarray(factors @ self._joined(gradient.dates))

    def adjoints(self, plan: Array, frames: Sequence[int]) -> Array:
        """Give the derivative by the states of all runs together, as a density: (frames, states, nodes)."""
        _, factors, gradient = self._differentiated(plan, frames)
        runs, _, states, nodes = gradient.adjoints.shape
        fields = self._weighted(factors, gradient.adjoints.reshape(runs, len(frames) * states, nodes))
        return fields.reshape(len(frames), states, fields.shape[1])

    def hessian(self, plan: Array, direction: Array) -> Array:
        """Give the gradient's change in a direction."""
        team_plan, direction = self._teams.to_team(plan), self._teams.to_team(direction)
        if self._penalty or not isinstance(self._risks[0], Mean):
            quantities, gradients = self._linearization(plan)
            weights = self._combined(quantities)[1]
        else:
            gradients, weights = {}, np.full((self._run_count, 1), 1 / self._run_count)
        with self._teams.working():
            actions = self._batch().hessian(team_plan, direction, self._functional(weights))
        action = self._weighted(np.ones(self._run_count), actions)
        if gradients:  # the weights change too
            changes = np.column_stack([self._integrals((maps * direction).sum(axis=1)) for maps in gradients.values()])
            for weight_changes, maps in zip(self._weight_changes(quantities, changes), gradients.values(), strict=True):
                action += self._weighted(weight_changes, maps)
        return action

    def cost_density(self, plan: Array) -> Array:
        """Give the final cost's integrand at the nodes, which shows where the plan fails."""
        plan = self._teams.to_team(plan)
        with self._teams.working():
            densities = self._batch().cost_density(plan)
        return np.asarray(self._weighted(self._risks[0](self._integrals(densities))[1], densities[:, None])[0])

    # Many plans side by side, or many outputs. These are for one team.

    @functools.cached_property
    def width(self) -> int:
        """Give the number of plans that cost about as much as one."""
        many = self._runs[:1] * MOST_LANES
        lanes = len(self._scheme.groups(self._equation, many, Task(self.schedule), self._single_precision)[0])
        return max(1, lanes // len(self._runs))

    def values(self, plans: Sequence[Array]) -> Array:
        """Give J for each plan. The lanes are always filled up, so no plan's J depends on those that come with it."""
        by_plan = [each for some in itertools.batched(plans, self.width) for each in self._side_by_side(some)]
        return np.array([self._combined(quantities)[0] for quantities in by_plan[: len(plans)]])

    def gradients(self, plans: Sequence[Array]) -> list[tuple[float, Array]]:
        """Give J and its gradient for each plan, in the manner of `values`."""
        answers = []
        for some in itertools.batched(plans, self.width):
            functional = Functional()
            if self._penalty:
                functional = Functional(np.vstack([self._combined(each)[1] for each in self._side_by_side(some)]))
            gradient = self._batch(self.width).gradient(self._by_run(some, self.width), functional)
            for first in range(0, len(some) * self._run_count, self._run_count):
                own = slice(first, first + self._run_count)
                value, weights = self._combined(gradient.quantities[own])
                factors = np.ones(self._run_count) if self._penalty else weights[:, 0]
                answers.append((value, self._weighted(factors, gradient.maps[own])))
        return answers

    def simulate(
        self, plans: Sequence[Array], frames: Sequence[int] = (), observe: Callable[[Array], Array] = np.asarray
    ) -> Simulation:
        """Run each plan in each run, and keep what `observe` makes of the outputs at the frames.

        `observe` maps outputs of the shape (some runs, outputs, nodes) to an array with those runs first.
        """
        at_once = len(plans) if len(self._runs) < MOST_LANES / 2 else 1  # more runs fill the lanes by themselves
        parts = [
            self._batch(at_once, frames).simulate(self._by_run(some, at_once), frames, observe)
            for some in itertools.batched(plans, at_once)
        ]
        quantities, observed = map(np.concatenate, zip(*parts, strict=True)) if len(parts) > 1 else parts[0]
        shape = (len(plans), len(self._runs))
        quantities = quantities.reshape(*shape, -1)
        return Simulation(quantities[..., 0], observed.reshape(*shape, *observed.shape[1:]), quantities[..., 1:])

    def outputs_at_dofs(self, plan: Array, frames: Sequence[int]) -> tuple[Array, Array]:
        """Give the first run's dofs, (dofs, 3), and its outputs there, (frames, outputs, dofs), in the weak scheme."""
        evolution = self._batch(1, frames).evolutions[0]
        _, outputs = evolution.simulate(plan, frames, lambda by_run: by_run[0], at_dofs=True)
        return evolution.stepper.points, np.array(outputs)

    def misfit_gradient(
        self, plan: Array, frames: Sequence[int], misfit: Misfit, by: Sequence[str]
    ) -> tuple[float, dict[str, Array]]:
        """Give a misfit of a single run's observed output, and its derivatives by these parameters at each node."""
        gradient = self._batch(1, frames, by).gradient(plan, Functional((), misfit, frames))
        return gradient.misfit, {name: derivative[0] for name, derivative in gradient.parameters.items()}

    def _batch(self, copies: int = 1, frames: Sequence[int] = (), by: Sequence[str] = ()) -> Batch:
        if (key := (copies, tuple(frames), tuple(by))) not in self._batches:
            task = Task(self.schedule, *key[1:])
            self._batches[key] = Batch(self._scheme, self._equation, self._runs * copies, task, self._single_precision)
        return self._batches[key]

    def _side_by_side(self, plans: Sequence[Array]) -> Array:
        """Give the quantities of plans that fill the lanes once, with the shape (width, runs, quantities)."""
        quantities, _ = self._batch(self.width).simulate(self._by_run(plans, self.width))
        return quantities.reshape(self.width, self._run_count, -1)

    def _by_run(self, plans: Sequence[Array], copies: int) -> Array:
        """Give each run of so many copies its plan. The first plan stands in for any that are lacking."""
        if copies == 1:
            return plans[0]
        filled = [*plans, *[plans[0]] * (copies - len(plans))]
        return np.array([plan for plan in filled for _ in self._runs], np.float32 if self._single_precision else float)

    def _differentiated(self, plan: Array, frames: Sequence[int] = ()) -> tuple[float, Array, Gradient]:
        """Give the value; a factor for each run; and this team's runs' derivatives, which those factors add up.

        The weights of J alone can be applied afterwards. Those of several quantities need a sweep of their own first.
        """
        team_plan, functional = self._teams.to_team(plan), Functional()
        if self._penalty:
            functional = self._functional(self._combined(self.quantities(plan))[1])
        with self._teams.working():
            gradient = self._batch(1, frames).gradient(team_plan, functional, frames)
        value, weights = self._combined(self._joined(gradient.quantities))
        return value, np.ones(self._run_count) if self._penalty else weights[:, 0], gradient

    def _combined(self, quantities: Array) -> tuple[float, Array]:
        """Give the one number that is minimised, and its derivative by each run's quantities."""
        count = quantities.shape[1] if self._penalty else 1
        values, weights = zip(*(self._risks[k](quantities[:, k]) for k in range(count)), strict=True)
        penalty, multipliers, _ = self._penalty(np.array(values[1:])) if self._penalty else _NO_PENALTY
        return values[0] + penalty, np.column_stack(weights) * np.append(1.0, multipliers)

    def _weight_changes(self, quantities: Array, changes: Array) -> list[Array]:
        """Give the change of the weights in `_combined`, for each quantity that counts, from that of the quantities."""
        values, weights = zip(*(self._risks[k](quantities[:, k]) for k in range(changes.shape[1])), strict=True)
        _, multipliers, curvatures = self._penalty(np.array(values[1:])) if self._penalty else _NO_PENALTY
        by_constraints = np.diag(curvatures) if np.ndim(curvatures) == 1 else np.asarray(curvatures)
        multiplier_changes = by_constraints @ (np.column_stack(weights) * changes).sum(axis=0)[1:]
        return [
            multiplier * self._risks[k].hessian(quantities[:, k]) @ changes[:, k] + change * weights[k]
            for k, (multiplier, change) in enumerate(zip([1.0, *multipliers], [0.0, *multiplier_changes], strict=True))
        ]

    def _linearization(self, plan: Array) -> tuple[Array, dict[int, Array]]:
        """Give the quantities, and the gradients of those that count. They are kept for one plan's Hessian actions."""
        if self._latest_gradients is None or self._teams.everyone.allreduce(
            not np.array_equal(self._latest_gradients[0], plan)
        ):
            self._latest_gradients = (plan.copy(), self.quantities(plan), {})
        _, quantities, gradients = self._latest_gradients
        counted = range(quantities.shape[1] if self._penalty else 1)
        for number in (number for number in counted if number not in gradients):
            team_plan = self._teams.to_team(plan)
            with self._teams.working():
                gradients[number] = self._batch().gradient(team_plan, Functional(np.eye(len(counted))[number])).maps
        return quantities, {number: gradients[number] for number in counted}

    def _functional(self, weights: Array) -> Functional:
        return Functional(weights[self._teams.share(self._run_count)])

    def _joined(self, by_run: Array) -> Array:
        return self._teams.joined(by_run, self._run_count)

    def _integrals(self, by_run: Array) -> Array:
        """Integrate a field for each of the team's runs, and give the integrals of all runs."""
        return self._joined(reduced(self._runs[0].laplacian.comm, by_run @ self._equation.mass))

    def _weighted(self, factors: Array, maps: Array) -> Array:
        own = factors[self._teams.share(self._run_count)]
        return self._teams.summed(own[0] * maps[0] if len(own) == 1 else np.tensordot(own, maps, axes=1))
