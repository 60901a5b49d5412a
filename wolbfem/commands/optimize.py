"""The best release, and the best values of any other controls."""

import numpy as np

from wolbfem.commands.given_plans import open_with_start
from wolbfem.commands.inputs import Inputs, checked_settings
from wolbfem.commands.odds import alternatives_to_optimum
from wolbfem.commands.past_dates import notes_on_past_dates
from wolbfem.commands.plan_result import plan_result
from wolbfem.commands.plan_summary import LeastStock, PlanSummary
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.pde.pde import PDE
from wolbfem.planning.baselines import beside_baselines, with_fragility
from wolbfem.planning.optimization import Optimization, find_optimum
from wolbfem.planning.outcome import Outcome, cost_of
from wolbfem.planning.restart import Restart
from wolbfem.problem.discretization import Discretization
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.parallel import WORLD, Comm
from wolbfem.support.stopping import Clock


def optimize(
    scenario: Scenario,
    start: Result | Array | None = None,
    *,
    model: PDE | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Find the plan that minimises J within the scenario's bounds and budgets, and the model's constraints.

    The search returns the best local minimum that it finds. A run that is stopped saves its best plan so far.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        start: An earlier result, or a plan as `Problem` takes them, to start from beside the search's own starts.
        model: A `PDE` or a `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the state that a stopped run left in that folder.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        The plan, its states and its outcome. `Result.converged` tells whether it is a minimum to the tolerance.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> stock = line.replace({"release.budget": 0.8, "release.max_density": 0.04, "optimizer.starts": 2})
        >>> result = wolbfem.optimize(stock)
        >>> result.converged, round(result.summary["budget_used"], 3)
        (True, 0.8)
    """
    settings, place = checked_settings(scenario, "optimize", model), Output(output, overwrite, resume)

    def work(clock: Clock) -> Result:
        inputs = open_with_start(place.on_saved_mesh(scenario, "optimize", comm), start, model, comm)
        return run_optimization(inputs, clock, place.restart(inputs))

    return run_command("optimize", work, comm, place, settings.optimizer)


def run_optimization(inputs: Inputs, clock: Clock, restart: Restart) -> Result:
    if (
        inputs.problem.has_release and not inputs.settings.release.move_dates
    ):  # said before the long wait, since the dates are known
        inputs.notes.add(*notes_on_past_dates(inputs, inputs.problem.timing.dates))
    found = find_optimum(inputs.hierarchy, inputs.settings.optimizer, clock, restart, inputs.notes)
    return optimum_result(inputs, "optimize", found, found.optimum.discretization, clock)


def optimum_result(
    inputs: Inputs,
    command: str,
    found: Optimization,
    discretization: Discretization,
    clock: Clock,
    least_stock: LeastStock | None = None,
) -> Result:
    """Make an optimum's result, in which it is judged by the objective of `discretization` beside other plans."""
    stage("Judging the plan")
    optimum = found.optimum
    plan, dates = optimum.point.plan, optimum.dates
    if inputs.problem.has_release:
        inputs.notes.add(*notes_on_past_dates(inputs, dates))
        outcome, setbacks = with_fragility(discretization, dates, plan, inputs.set_names)
        summary = PlanSummary(outcome, setbacks, _baselines(discretization, found))
    else:
        summary = PlanSummary(cost_of(discretization, plan, inputs.set_names))
    summary.convergence, summary.least_stock = found.convergence, least_stock
    alternatives = alternatives_to_optimum(inputs, found, clock)
    return plan_result(inputs, command, discretization, plan, dates, clock, summary, found, alternatives)


def _baselines(discretization: Discretization, found: Optimization) -> dict[str, Outcome]:
    """Give the outcomes of simpler releases, beside the optimum's other controls."""
    optimum, fields, count = found.optimum, discretization.fields, len(discretization.timing.dates)
    plan, even = optimum.point.plan, optimum.feasible.even()
    if fields.limits.price:  # the stock is then the optimiser's choice
        even = fields.feasible(budget=fields.nodes.integral(plan[:count])).even()
    even, *lattices = (np.vstack([each[:count], plan[count:]]) for each in (even, *found.lattices))
    return beside_baselines(discretization, optimum.dates, even, lattices)
