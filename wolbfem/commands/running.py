"""What all commands do around their work: check the output folder, catch signals, and save."""

import json
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from wolbfem.commands.given_objects import objects_in
from wolbfem.commands.identity import function_values, identity
from wolbfem.commands.inputs import Inputs
from wolbfem.planning.restart import LATTICE, Restart
from wolbfem.results.folder import check_folder, manifests_of
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario, without_lattice
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.errors import InputError
from wolbfem.support.log import stage
from wolbfem.support.parallel import Comm, aborting_unless_shared, from_root, on_root, prepare_process
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.system import ModelSystem

Folder = str | os.PathLike[str]


@dataclass(frozen=True)
class Output:
    """Where a command's result goes, and what becomes of an earlier one there."""

    given: Folder | None
    overwrite: bool
    resume: bool = False

    @property
    def folder(self) -> Path | None:
        return None if self.given is None else Path(self.given)

    def on_saved_mesh(self, scenario: Scenario, command: str, comm: Comm) -> Scenario:
        """A town's run that is resumed keeps the kind of mesh that it began on."""
        folder = self.folder
        if not (self.resume and folder and scenario.domain.is_gis):
            return scenario
        had_none = from_root(comm, lambda: any(map(_lacks_lattice, manifests_of(folder, command))))
        return without_lattice(scenario) if had_none else scenario

    def restart(self, inputs: Inputs) -> Restart:
        if self.folder is None:
            return Restart()
        settings, system, user_mesh = inputs.settings, inputs.problem.system, inputs.problem.source.user_mesh
        variant = (system.linear_cost, system.seasonal) if isinstance(system, ModelSystem) else ()
        keys = from_root(inputs.comm, lambda: identity(settings, inputs.files, inputs.model, user_mesh, *variant))
        objects = {place: value for place, value in objects_in(inputs.stated).items() if not place.startswith("sweep.")}
        keys |= function_values(objects, settings.time.horizon, lambda: inputs.hierarchy.fields().domain)
        return Restart(self.folder, keys, self.resume)


def _lacks_lattice(manifest: Path) -> bool:
    try:
        return LATTICE not in json.loads(manifest.read_text(encoding="utf-8"))["scenario"]
    except (OSError, ValueError, KeyError, TypeError):  # the damage is reported where the state is read
        return False


def run_command(
    name: str, work: Callable[[Clock], Result], comm: Comm, output: Output, optimizer: OptimizerSection | None = None
) -> Result:
    """Work with an `optimizer` can end early and in good order, at its time limit or on a signal. It can resume."""
    folder, clock = output.folder, Clock(optimizer.time_limit if optimizer else None)
    if output.resume and (output.overwrite or folder is None):
        raise InputError("resume: needs an output folder, and cannot go with overwrite")
    with prepare_process(), aborting_unless_shared(comm), clock.catching_signals() if optimizer else nullcontext():
        if folder:
            on_root(comm, lambda: check_folder(folder, output.overwrite, name if optimizer else "", output.resume))
        result = work(clock)
        if folder:
            stage("Saving")
            result._save(folder)
    clock.pass_signal_on(comm, result)
    return result
