"""The least stock that reaches a target."""

from dataclasses import replace

from wolbfem.commands.inputs import checked_settings, open_inputs, system_of
from wolbfem.commands.optimize import optimum_result
from wolbfem.commands.plan_summary import LeastStock
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.planning.least_budget import find_least_budget
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.parallel import WORLD, Comm
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.model import Model
from wolbfem.wolbachia.target import USUAL_CHANCE, Target


def least_budget(
    scenario: Scenario,
    *,
    model: Model | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Find the least stock that reaches `objective.target`, and its plan. `release.budget` is ignored.

    Under uncertainty the target must be reached with `objective.chance`, by default 0.9.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        model: A `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the state that a stopped run left in that folder.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        The plan, as from `optimize`. Its summary has the stock as `least_budget`.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> goal = line.replace({"objective.target": 0.5, "release.max_density": 0.04})
        >>> stock = wolbfem.least_budget(goal).summary["least_budget"]  # doctest: +SKIP
    """
    settings, place = checked_settings(scenario, "budget", model), Output(output, overwrite, resume)
    share = settings.objective.target
    assert share
    chance = settings.objective.chance or (USUAL_CHANCE if settings.uncertainty.is_stated else None)
    target = Target(share, chance, settings.uncertainty.outlook_draws)

    def work(clock: Clock) -> Result:
        unlimited = place.on_saved_mesh(scenario, "budget", comm).replace({"release.budget": None})
        inputs = open_inputs(unlimited, model, comm, is_start=True, linear_cost=True)
        restart = place.restart(inputs)
        least = find_least_budget(inputs.hierarchy, settings.optimizer, target, clock, restart, inputs.notes)
        # The result reports the model's own objective.
        is_seasonal = any(parameters.season for parameters in inputs.problem.parameter_sets)
        own_system = system_of(settings.model.kind, model, inputs.problem.source, (), False, is_seasonal)
        discretization = replace(
            least.optimization.optimum.discretization, system=own_system, timing=inputs.problem.timing
        )
        stock = LeastStock(least.budget, share, chance, least.would_be_enough or None)
        result = optimum_result(inputs, "budget", least.optimization, discretization, clock, stock)
        if least.chance_by_stock:
            result.tables["chance_by_stock"] = least.chance_by_stock
        return result

    return run_command("budget", work, comm, place, settings.optimizer)
