"""What the theory says of a scenario."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.model_notes import model_notes
from wolbfem.commands.record import recorded
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.control.curvature import CurvatureOptions, least_curvature
from wolbfem.core.control.objective import Point
from wolbfem.core.pde.lanczos import least_eigenpair, noise
from wolbfem.core.pde.resolvent import Resolvent
from wolbfem.problem.accuracy import settle_on
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.kinetics import mean_kinetics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import WORLD, Comm, largest, least
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.model import Model, has_own
from wolbfem.wolbachia.system import ModelSystem
from wolbfem.wolbachia.theory.bubbles import bubble, cheapest_bubble
from wolbfem.wolbachia.theory.kinetics import Kinetics
from wolbfem.wolbachia.theory.uniform import mode_curvature

_ALPHAS = (0.65, 0.8, 0.95, 0.99)  # heights of the bubbles in the table, as parts of the upper equilibrium
_MODES = 5  # past these, the curvature is near its limit
_CURVATURE = CurvatureOptions(steps=80, tolerance=1e-6)  # the value is reported, not only its sign
_MODE_STEPS, _MODE_TOLERANCE = 40, 1e-9  # likewise, for an eigenvalue of the inverse, which stands well apart
_FASTEST_DECAY = 1e9  # over the horizon: such a mode is gone at once, and gives the limit of the curvature
_UNIFORM = 1 - 1e-9  # a field whose least value is this near its largest differs only by rounding
_THRESHOLD_KEYS = ("theta", "theta_c", "upper_equilibrium", "front_speed", "blocking_resistance")


def analyze(
    scenario: Scenario,
    *,
    model: Model | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Work out what theory says of a model: its threshold, its front's speed and the least patches that spread.

    Where the theory applies, it also tells whether the even release is a local minimum.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        model: A `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        A result that has these numbers in its summary.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> round(wolbfem.analyze(line).summary["theta"], 3)  # the threshold
        0.361
    """
    checked_settings(scenario, "analyze", model)

    def work(clock: Clock) -> Result:
        return _analysis(open_inputs(scenario, model, comm), clock)

    return run_command("analyze", work, comm, Output(output, overwrite))


def _analysis(inputs: Inputs, clock: Clock) -> Result:
    discretization = inputs.hierarchy.discretization(Resolution(), lambda fields: _even(fields).max(axis=0))
    settle_on(inputs.hierarchy, discretization, inputs.notes)
    fields, system, notes = discretization.fields, discretization.system, inputs.notes
    facts: dict[str, Any] = dict.fromkeys((*_THRESHOLD_KEYS, "uniform_curvature", "uniform_curvature_formula"))
    even = _even(fields)
    notes.add(*model_notes(inputs, fields, even))
    if kinetics := mean_kinetics(system, fields.sets[0], fields.nodes):
        facts |= _thresholds(*kinetics) | _bubbles(fields, *kinetics)
        if system.size > 1 or _varies(discretization):
            notes.add("Thresholds, speed and bubbles are those of the one-field model, with every field at its mean.")
        if has_own(system.pde, "form"):
            notes.add("Thresholds, speed and bubbles follow from the model's reaction and D, not from its own form.")
    else:
        notes.add("Thresholds, speed and bubbles are defined only for a model of one field.")
    if discretization.controls:
        notes.add("The model's other controls are taken as 0, and the curvature of the uniform release is left out.")
    elif largest(fields.comm, even) > 0:
        facts |= _uniform(discretization, even, kinetics)
    else:
        notes.add("Give release.budget to get the curvature of the uniform release.")
    return recorded(inputs, fields, "analyze", clock, facts, {"bubbles": facts.get("bubbles", [])})


def _even(fields: MeshFields) -> Array:
    """The stock spread evenly, or no release if the scenario states no stock."""
    has_stock = math.isfinite(min(fields.limits.budget, fields.limits.date_caps.sum()))
    return fields.feasible().even() if has_stock else np.zeros((1, len(fields.weight)))


def _varies(discretization: Discretization) -> bool:
    """Whether the model differs from place to place, or from time to time."""
    system, run = discretization.system, discretization.fields.sets[0]
    assert isinstance(system, ModelSystem)
    used = {"diffusion", *system.scale_parameters, *system.program("cost").symbols}
    return bool(run.modulation) or "t" in used or any(np.ndim(run.values.get(name, 0.0)) for name in used)


def _thresholds(kinetics: Kinetics, diffusion: float) -> dict[str, Any]:
    return {
        "theta": kinetics.theta,
        "theta_c": kinetics.theta_c,
        "threshold_density": kinetics.theta and float(kinetics.G(kinetics.theta)),
        "upper_equilibrium": kinetics.upper_equilibrium,
        "front_speed": kinetics.front_speed(diffusion),
        "blocking_resistance": kinetics.blocking_resistance(diffusion),
        "hypotheses": kinetics.hypotheses(),
    }


def _bubbles(fields: MeshFields, kinetics: Kinetics, diffusion: float) -> dict[str, Any]:
    from scipy.spatial import cKDTree

    rows = []
    for alpha in (part * (kinetics.upper_equilibrium or 1.0) for part in _ALPHAS):
        for dimension in (1, 2, 3):
            found = bubble(kinetics, diffusion, dimension, alpha)
            size = {"radius": found and found.radius, "cost": found and found.cost}
            rows.append({"alpha": alpha, "dimension": dimension, **size})
    nodes, budget, walls = fields.nodes, fields.limits.budget, fields.nodes.wall_places()
    inradius = largest(fields.comm, cKDTree(walls).query(nodes.x.T)[0]) if len(walls) else math.inf
    best = cheapest_bubble(kinetics, diffusion, nodes.dimension, largest(fields.comm, fields.max_density))
    cheapest = best and {
        "alpha": best.alpha,
        "radius": best.radius,
        "cost": best.cost,
        "fits_domain": best.radius < inradius,
        "fits_budget": best.cost <= budget if math.isfinite(budget) else None,
    }
    return {"bubbles": rows, "cheapest_bubble": cheapest, "inradius": inradius}


def _uniform(discretization: Discretization, even: Array, kinetics: tuple[Kinetics, float] | None) -> dict[str, Any]:
    fields, objective = discretization.fields, discretization.objective()
    point, feasible = Point.at(objective, even), fields.feasible()
    # The question is about changes of either sign that keep what is spent, even where the plan is at its cap.
    release = replace(feasible.controls[0], upper=2 * feasible.cap, budget=float(feasible.spent(even).sum()))
    feasible = replace(feasible, controls=(release,))
    curvature = least_curvature(objective, feasible, point, fields.nodes.ids, _CURVATURE)
    facts = {"uniform_objective": point.value, "uniform_curvature": curvature.least}
    if not (kinetics and _is_the_papers(discretization, even)):
        return facts
    density, weight = largest(fields.comm, even), largest(fields.comm, fields.weight)
    survival, horizon = fields.sets[0].values["survival"], discretization.timing.horizon

    def along(decay: float, sign: float = 1.0) -> float:
        return weight * survival**2 * mode_curvature(kinetics[0], survival * density, horizon, decay, sign)

    decays = [decay * discretization.system.mobility[0] for decay in _slowest_decays(fields, kinetics[1])]
    modes = [{"decay": decay, "curvature": along(decay), "paper": along(decay, -1.0)} for decay in decays]
    finest = along(_FASTEST_DECAY / horizon)
    return facts | {"modes": modes, "uniform_curvature_formula": min(finest, *(mode["curvature"] for mode in modes))}


def _is_the_papers(discretization: Discretization, even: Array) -> bool:
    """Whether the state stays uniform under one instant release, as the formula by eigenmodes assumes."""
    fields, timing = discretization.fields, discretization.timing
    is_uniform = [least(fields.comm, f) >= _UNIFORM * largest(fields.comm, f) for f in (even, fields.weight)]
    is_wild = largest(fields.comm, fields.sets[0].values["initial_infected"]) == 0
    is_one_release = timing.dates == (0,) and not (timing.duration or timing.logged_dates) and timing.since is None
    is_one_field = discretization.system.size == len(fields.sets) == 1
    return all(is_uniform) and is_wild and is_one_release and is_one_field and not _varies(discretization)


def _slowest_decays(fields: MeshFields, diffusion: float) -> list[float]:
    """The least eigenvalues of the diffusion operator after the constant's, each from the inverse with those before
    it taken out.
    """
    nodes, run, measure = fields.nodes, fields.sets[0], fields.domain.measure
    shift = measure ** (2 / nodes.dimension) / diffusion / math.pi**2  # about the slowest mode's time
    inverse = Resolvent(run.laplacian, shift * run.diffusion_factor)
    known, decays = [np.full_like(nodes.mass, measure**-0.5)], []

    def confined(y: Array) -> Array:
        return np.asarray(y - sum(nodes.integral(y * mode) * mode for mode in known))

    for number in range(min(_MODES, nodes.size - 1)):
        start, steps = confined(noise(nodes.ids * _MODES + number)), min(_MODE_STEPS, nodes.size - len(known))
        value, mode = least_eigenpair(
            nodes.comm, lambda y: -inverse.solve(y), start, nodes.mass, steps, _MODE_TOLERANCE, confined
        )
        known.append(mode)
        decays.append(max(0.0, (-1 / value - 1) / shift))
    return decays
