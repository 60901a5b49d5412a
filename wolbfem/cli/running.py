"""Running a command: its scenario and model, its progress, its last lines and its exit status."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

import wolbfem
from wolbfem.cli.models import load_model
from wolbfem.cli.progress import showing_progress
from wolbfem.scenario.toml import parse_value
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import (
    WORLD,
    abort_on_uncaught_errors,
    aborting_unless_shared,
    refuse_foreign_launcher,
    shared_failure,
)
from wolbfem.wolbachia.model import has_release, own_parameters

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3
_FUNCTIONS = {"budget": "least_budget", "place-traps": "place_traps"}  # where a command's function has another name
_NOT_THE_SCENARIOS = ("output", "--", "mpirun", "installation")  # how problems with something else begin
# What to look at first: the first of these that the run wrote.
_TO_OPEN = ("report.html", "plans.png", "sweep.png", "plan.png", "traps.png")


def run(
    command: str,
    path: Path,
    output: Path,
    changes: list[str] | None,
    model_name: str | None,
    vary: list[str] | None = None,
    optimum: Path | None = None,
    **options: bool,
) -> None:
    """Call the command's public function, with the `options` as its keywords."""
    repeated = {"--set": changes, "--vary": vary, "--model": [model_name] if model_name else None}
    again = ["wolbfem", command, str(path), "-o", str(output)]
    again += [word for flag, texts in repeated.items() for text in texts or () for word in (flag, text)]
    with reporting_errors(path), showing_progress(live=WORLD.rank == 0):
        with shared_failure(WORLD):
            model = None if model_name is None else load_model(model_name)
            overrides = _assignments("--set", changes)
            if has_release(model):
                scenario = wolbfem.Scenario._load(path, overrides, command, own_parameters(model))
            else:
                scenario = wolbfem.Scenario.load(path, overrides)
        arguments: list[Any] = [_assignments("--vary", vary)] if command == "sweep" else []
        if optimum:
            if optimum.resolve() == output.resolve():
                raise InputError("--optimum: is also the output folder, where it would be replaced; give another by -o")
            arguments.append(wolbfem.load(optimum))
        function = getattr(wolbfem, _FUNCTIONS.get(command, command))
        try:
            result = function(scenario, *arguments, model=model, output=output, **options)
        except (KeyboardInterrupt, SystemExit) as stop:
            result = getattr(stop, "result", None)  # a run that ended in good order has saved this
            if result is None:
                stop.add_note(_how_to_resume(command, output, again))
                raise
    say(f"\n{result}")
    say(_where_saved(output))
    if _was_cut_short(result.summary) and (advice := _how_to_resume(command, output, again)):
        say(advice)
    if result.summary.get("verified") is False:
        raise typer.Exit(FAILED)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@contextmanager
def reporting_errors(path: Path | None = None) -> Iterator[None]:
    """Print an error of ours that reached all ranks, and leave in good order. Any other error aborts the job."""
    abort_on_uncaught_errors()
    try:
        refuse_foreign_launcher()
        with aborting_unless_shared(WORLD):
            yield
    except InputError as error:
        for problem in error.problems:
            is_named = path is None or str(path) in problem or problem.startswith(_NOT_THE_SCENARIOS)
            say(f"Error: {problem}" if is_named else f"Error: {path}: {problem}", sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
    except SolverError as error:
        say(f"Error: {error}", sys.stderr)
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt as stop:
        say(" ".join(["Interrupted.", *getattr(stop, "__notes__", ())]).strip(), sys.stderr)
        if WORLD.size > 1:
            WORLD.Abort(FAILED)
        raise typer.Exit(FAILED) from None


def say(text: str, stream: Any = None) -> None:
    if WORLD.rank == 0:
        stream = stream or sys.stdout
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _assignments(option: str, texts: list[str] | None) -> dict[str, Any]:
    pairs = [text.partition("=") for text in texts or ()]
    if wrong := [key + sign + value for key, sign, value in pairs if not sign or "." not in key]:
        raise InputError(*(f"{option} {text!r}: write it as section.key=value" for text in wrong))
    return {key.strip(): parse_value(value) for key, _, value in pairs}


def _where_saved(output: Path) -> str:
    from wolbfem.results.stored import read_summary

    files = read_summary(output)["files"] if WORLD.rank == 0 else []
    lines = [f"Saved in {output}", *[f"Open {output / name}" for name in _TO_OPEN if name in files][:1]]
    if "sheets" in files:
        lines.append(f"The field teams' files are in {output / 'sheets'}")
    return "\n".join(lines)


def _was_cut_short(summary: dict[str, Any]) -> bool:
    """Tell whether resuming would get further, which it would not for a descent that has stalled."""
    if summary["command"] == "sweep":
        return bool(summary["finished"] < summary["points"])
    return bool(summary.get("stopped_by"))


def _how_to_resume(command: str, output: Path, again: Sequence[str]) -> str:
    from wolbfem.results.folder import has_state

    return f"To go on from here: {shlex.join([*again, '--resume'])}" if has_state(output, command) else ""
