"""A sweep's finished points, each a result in a folder of its own, and its table as it grows."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from wolbfem.commands.input_files import digest
from wolbfem.planning.restart import Identity, refuse_other_scenario
from wolbfem.results.contents import carried_out
from wolbfem.results.export.tables import as_csv
from wolbfem.results.folder import FINISHED, check_folder, clear_state, has_state, set_aside
from wolbfem.results.maps import Maps
from wolbfem.results.stored import FORMAT_VERSION, as_json, read_maps, read_summary
from wolbfem.support.errors import InputError
from wolbfem.support.files import write_text, writing

Point = Mapping[str, Any]  # a value for each swept key
_COLUMNS = (
    *("objective", "mean_infected", "fate", "budget_used"),
    *("uniform_objective", "uniform_mean_infected", "converged", "evaluations"),
)
_OUTLOOK_COLUMNS = ("mean_objective", "worst_fifth_objective", "chance")
_ROUNDED_COLUMNS = ("mosquitoes", "objective", "mean_infected", "fate", "chance")


def table_row(point: Point, summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {key: v if isinstance(v, int | float | str) else json.dumps(v, default=str) for key, v in point.items()}
    row |= {name: summary[name] for name in _COLUMNS if name in summary}
    for group, figure in (("controls", "total"), ("constraints", "value"), ("constraints", "multiplier")):
        row |= {f"{group}.{name}.{figure}": of[figure] for name, of in summary.get(group, {}).items() if figure in of}
    outlook = summary.get("outlook", {})
    row |= {name: outlook[name] for name in _OUTLOOK_COLUMNS if outlook.get(name) is not None}
    if rounded := summary.get("rounded_plan"):
        figures = rounded | {"chance": rounded.get("outlook", {}).get("chance")}
        row |= {f"rounded_{name}": figures[name] for name in _ROUNDED_COLUMNS if figures.get(name) is not None}
    if "mean_infected" in outlook:
        shown = carried_out(summary)["outlook"]
        row |= {"expected": shown["mean_infected"], "expected_objective": shown["mean_objective"]}
    return row


class SweepStore:
    """Keeps a sweep's points in its output folder, if there is one. No method is collective.

    `needs_rerun` tells from a point's number and its saved summary whether it no longer counts as finished.
    """

    def __init__(
        self,
        output: Path | None,
        points: Sequence[Point],
        identity: Identity,
        needs_rerun: Callable[[int, Mapping[str, Any]], bool],
    ) -> None:
        self._output, self._points, self._identity, self._needs_rerun = output, points, identity, needs_rerun
        self._summaries: dict[int, dict[str, Any]] = {}
        self._outdated: set[tuple[int, int]] = set()  # points' numbers, and when they were saved

    def folder_of(self, number: int) -> Path | None:
        return self._output and self._output / FINISHED / f"{number:04}"

    def maps_of(self, number: int) -> Maps | None:
        folder = self.folder_of(number)
        return read_maps(folder) if folder else None

    def open(self, resume: bool, inputs: Sequence[Path]) -> dict[int, dict[str, Any]]:
        """Make the folder ready, and give the rows of the points that are finished already."""
        output = self._output
        if output is None:
            return {}
        check_folder(output, True, "sweep", inputs=inputs)
        manifest = output / FINISHED / "sweep.json"
        if not has_state(output, "sweep"):
            set_aside(manifest.parent)
            set_aside(output / "sweep.csv")
        elif resume:
            self._refuse_changes(output, manifest)
        else:
            clear_state(output, "sweep")
        with writing(manifest):
            manifest.parent.mkdir(parents=True, exist_ok=True)
        write_text(manifest, as_json({"format_version": FORMAT_VERSION, "scenario": self._identity}))
        return self._rows(output)

    def notes(self) -> dict[int, list[str]]:
        """Give the notes of the points that are finished already."""
        finished = self._finished(self._output) if self._output else {}
        return {number: summary["notes"] for number, summary in finished.items()}

    def write_table(self) -> None:
        if self._output:
            write_text(self._output / "sweep.csv", as_csv([row for _, row in sorted(self._rows(self._output).items())]))

    def _refuse_changes(self, output: Path, manifest: Path) -> None:
        try:
            saved = json.loads(manifest.read_text(encoding="utf-8"))["scenario"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest}: the saved state is damaged. Use --overwrite.") from None
        refuse_other_scenario(output, saved, self._identity)
        # A swept value may name a file, or lead a script to read one, that the scenario itself does not.
        for summary in self._finished(output).values():
            for name, earlier in summary.get("inputs", {}).items():
                if Path(name).exists() and digest(Path(name)) != earlier:
                    raise InputError(
                        f"{output}: {name} has changed since its points were run. Use --overwrite instead."
                    )

    def _rows(self, output: Path) -> dict[int, dict[str, Any]]:
        return {number: table_row(self._points[number], summary) for number, summary in self._finished(output).items()}

    def _finished(self, output: Path) -> dict[int, dict[str, Any]]:
        for path in (output / FINISHED).glob("[0-9]*/summary.json"):
            number = int(path.parent.name)
            if number in self._summaries:
                continue
            try:
                version = (number, path.stat().st_mtime_ns)
            except FileNotFoundError:  # another team is replacing it
                continue
            if version in self._outdated:
                continue
            summary = read_summary(path.parent)
            if self._needs_rerun(number, summary):
                self._outdated.add(version)
            else:
                self._summaries[number] = summary
        return self._summaries
