"""One run for each combination of values. Teams of ranks share them out, and each finished one is kept."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

from mpi4py.util import pkl5

from wolbfem.commands.given_objects import is_object, objects_in, plain_functions, with_plain_functions
from wolbfem.commands.identity import described, function_values, identity, is_outdated
from wolbfem.commands.input_files import input_files
from wolbfem.commands.inputs import checked_settings, open_inputs
from wolbfem.commands.optimize import run_optimization
from wolbfem.commands.record import stated_objects, stated_scenario, versions
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.commands.simulate import run_simulation
from wolbfem.commands.sweep_store import Point, SweepStore, table_row
from wolbfem.core.pde.pde import PDE
from wolbfem.planning.restart import Identity, Restart
from wolbfem.problem.source import Source, open_source
from wolbfem.results.maps import Maps
from wolbfem.results.result import Result
from wolbfem.results.stored import FORMAT_VERSION, as_json
from wolbfem.scenario.ranges import MAX_POINTS, swept_values
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes, log
from wolbfem.support.parallel import WORLD, Comm, from_root, on_root
from wolbfem.support.stopping import Clock
from wolbfem.support.teams import Teams
from wolbfem.wolbachia.model import has_release, own_controls, own_parameters

_MOST_DRAWN = 24  # points whose plans are kept, to be shown side by side
_COMPARED_CELLS = 50  # across a mesh on which Python functions are compared, unless the scenario gives a size
_MOST_NOTES, _MOST_NAMED = 20, 3  # notes in the summary, and points that one names: what fits a screen


def sweep(
    scenario: Scenario,
    values: Mapping[str, Any] | None = None,
    *,
    model: PDE | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Optimise for every combination of some keys' values; or simulate, where there is nothing to optimise.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        values: A list of values for each key, such as "release.budget". These add to the scenario's table [sweep].
        model: A `PDE` or a `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the state that a stopped run left in that folder.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        A result whose table `sweep` has a row for each combination.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> result = wolbfem.sweep(line.replace({"release.density": 0.03}), {"release.survival": [0.5, 1]})
        >>> [row["fate"] for row in result.tables["sweep"]]
        ['dies out', 'takes over']
    """
    settings, place = checked_settings(scenario, "", model), Output(output, overwrite, resume)

    def work(clock: Clock) -> Result:
        lists = plain_functions(swept_values({**scenario.sweep, **(values or {})}, own_parameters(model)))
        plain = with_plain_functions(place.on_saved_mesh(scenario, "sweep", comm))
        return _sweep(plain, lists, model, comm, clock, place)

    return run_command("sweep", work, comm, place, settings.optimizer)


def _sweep(
    scenario: Scenario, lists: dict[str, list[Any]], model: PDE | None, comm: Comm, clock: Clock, output: Output
) -> Result:
    if math.prod(map(len, lists.values())) > MAX_POINTS:
        raise InputError(f"sweep: has over {MAX_POINTS:,} combinations")
    points = [dict(zip(lists, chosen, strict=True)) for chosen in itertools.product(*lists.values())]
    scenarios = [_varied(scenario, point, model) for point in points]
    settings = scenario._settings
    # Unless it is a user's mesh, the domain need not be valid before its swept values are set.
    domain = scenarios[0].domain if settings.domain.mesh is None else settings.domain
    source = open_source(comm, domain, settings.limits)
    files, user_mesh = input_files(settings, source), source.user_mesh
    swept_meshes = _swept_meshes(scenarios, comm) if any(key.startswith("domain.") for key in lists) else []

    def whole_identity() -> Identity:
        swept = json.dumps(lists, default=lambda value: described(value) if is_object(value) else str(value))
        return identity(settings, files, model, user_mesh) | {"the swept values": swept + "".join(swept_meshes)}

    def needs_rerun(number: int, summary: Mapping[str, Any]) -> bool:
        scenario_now = stated_scenario(scenarios[number]._settings, model)["scenario"]
        return is_outdated(summary, json.loads(as_json(scenario_now)))

    keys = from_root(comm, whole_identity) | _function_values(scenarios, source, comm) if output.folder else {}
    store = SweepStore(output.folder, points, keys, needs_rerun)
    rows: dict[int, dict[str, Any]] = from_root(comm, lambda: store.open(output.resume, files))
    log.info("Sweeping %d point(s); %d are already finished", len(points), len(rows))
    waiting = [number for number in range(len(points)) if number not in rows]
    notes, new_rows, new_maps, read = from_root(comm, store.notes), {}, dict[int, Maps](), set(files)
    # Each point is solved apart from the others, so its answer does not depend on which team had which.
    teams = Teams(comm, len(waiting))
    team = teams.comm
    with teams.working():
        if team.size < comm.size:
            log.info("Teams of ranks share the points. This log follows one team; sweep.csv has the rows of all.")
        for number in (waiting[task] for task in teams.dealt(len(waiting))):
            result = _run_point(scenarios[number], model, team, clock)
            if clock.stop_reason(team) and not result.converged:
                break
            if folder := store.folder_of(number):
                result._save(folder)
            new_rows[number] = table_row(points[number], result.summary)
            notes[number] = result.summary["notes"]
            if number < _MOST_DRAWN and result._maps:
                new_maps[number] = result._maps.overview()
            read.update(result._inputs)
            on_root(team, store.write_table)
            log.info("Finished %s: J = %.6g", points[number], result.objective)
            if clock.stop_reason(team):
                break

    logged = tuple(note for number in new_rows for note in notes[number])
    for their_rows, their_notes, paths in comm.allgather((new_rows, notes, read)):
        rows |= their_rows
        notes |= their_notes
        read |= paths
    maps = {number: each for part in pkl5.Intracomm(comm).gather(new_maps) or () for number, each in part.items()}
    finished = sorted(rows)
    drawn = on_root(comm, lambda: [(maps.get(n) or store.maps_of(n)) if n < _MOST_DRAWN else None for n in finished])
    table = [rows[number] for number in finished]
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "command": "sweep",
        "keys": list(lists),
        "points": len(points),
    }
    summary["finished"] = len(table)
    summary["converged"] = len(table) == len(points) and all(row.get("converged", True) for row in table)
    summary["model"] = type(model).__name__ if model else settings.model.kind
    if not has_release(model):
        summary["has_release"] = False
    summary["notes"] = _merged_notes([(table_row(points[n], {}), notes[n]) for n in finished])
    for note in summary["notes"]:
        if not note.endswith(logged):  # it is from another team, or from before a resumption
            log.warning("%s", note)
    summary |= {**stated_scenario(settings, model), "versions": dict(versions())}
    objects = stated_objects(settings, user_mesh, user_mesh.domain(comm) if user_mesh else None)
    result = Result(summary, {"sweep": table}, None, comm, drawn or (), objects)
    result._inputs = tuple(read)
    return result


def _function_values(scenarios: list[Scenario], source: Source, comm: Comm) -> Identity:
    """Describe each Python function that some point uses, by its values on a mesh of the first point."""
    first = scenarios[0]._settings
    objects = objects_in(first)
    for number, each in enumerate(scenarios):
        own = objects_in(each._settings).items()
        objects |= {f"{place}.{number}": value for place, value in own if value is not objects.get(place)}
    size = first.domain.mesh_size or source.measure ** (1 / source.dimension) / _COMPARED_CELLS
    return function_values(objects, first.time.horizon, lambda: source.domain(comm, size, 1.0, Notes(quiet=True)))


def _swept_meshes(scenarios: list[Scenario], comm: Comm) -> list[str]:
    """Digest a user's own meshes. That also opens each on all its ranks, which must precede a team's use of it."""
    sources = (open_source(comm, each.domain, each.limits) for each in scenarios if each.domain.mesh is not None)
    return [source.user_mesh.digest() for source in sources if source.user_mesh]


def _merged_notes(notes_by_point: list[tuple[Point, list[str]]]) -> list[str]:
    """Give each note once, with the points that it is about unless those are all."""
    points_by_note: dict[str, list[str]] = {}
    for point, notes in notes_by_point:
        for note in notes:
            points_by_note.setdefault(note, []).append(", ".join(f"{key} = {value}" for key, value in point.items()))
    merged = []
    for note, points in points_by_note.items():
        more = f" and {len(points) - _MOST_NAMED} more" if len(points) > _MOST_NAMED else ""
        is_about_all = len(points) == len(notes_by_point)
        merged.append(note if is_about_all else f"At {'; '.join(points[:_MOST_NAMED])}{more}: {note}")
    if len(merged) > _MOST_NOTES:
        merged[_MOST_NOTES:] = [f"{len(merged) - _MOST_NOTES} more notes are in the points' own summaries."]
    return merged


def _varied(scenario: Scenario, point: Point, model: PDE | None) -> Scenario:
    try:
        varied = scenario.replace({**point, "sweep": None})
        checked_settings(varied, _command(varied, model), model)
    except InputError as error:
        raise InputError(*(f"sweep, at {dict(point)}: {problem}" for problem in error.problems)) from None
    return varied


def _command(scenario: Scenario, model: PDE | None) -> str:
    """Choose to simulate if the plan is given and nothing limits an optimiser, and otherwise to optimise."""
    release, controls = scenario.release, scenario.control.values()
    if has_release(model):
        is_given = release.density or release.log or any(control.value is not None for control in controls)
        is_limited = release.budget is not None or release.budget_per_date or release.price
    else:
        is_given = sum(control.value is not None for control in controls) == len(own_controls(model))
        is_limited = any(control.model_fields_set & {"lower", "upper", "budget"} for control in controls)
    return "simulate" if is_given and not is_limited else "optimize"


def _run_point(scenario: Scenario, model: PDE | None, team: Comm, clock: Clock) -> Result:
    if _command(scenario, model) == "simulate":
        return run_simulation(open_inputs(scenario, model, team), clock)
    return run_optimization(open_inputs(scenario, model, team, is_start=True), clock, Restart())
