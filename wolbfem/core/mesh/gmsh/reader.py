"""Reading a user's .msh or .geo file, in a process of its own: Gmsh can crash, or exit, on a damaged one."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wolbfem.core.mesh.cells import CellMesh, node_estimate, refuse_too_many
from wolbfem.core.mesh.elements import cells_of
from wolbfem.core.mesh.gmsh.extract import model_elements
from wolbfem.core.mesh.gmsh.script import Script
from wolbfem.core.mesh.gmsh.session import gmsh_model
from wolbfem.core.mesh.gmsh.sizing import (
    CHECK_SIZES,
    MESHING,
    OwnSizes,
    out_of_memory,
    refuse_estimate,
    watching_memory,
    watching_nodes,
)
from wolbfem.core.mesh.gmsh.staging import FAILURE_PREFIX, Staged, stage
from wolbfem.core.mesh.validity import checked, refuse_degenerate
from wolbfem.support.errors import InputError
from wolbfem.support.isolation import Crash, Overtime, in_own_process, scratch_folder

_MOST_DOUBLINGS = 100  # of an estimate of the nodes, which must not overflow
_LONGEST_REASON = 300  # characters of Gmsh's own message, which may quote a whole line of junk


@dataclass(frozen=True)
class Survey:
    """What a first look at the file shows."""

    dimension: int
    space_dimension: int
    measure: float
    files: tuple[Path, ...]
    is_script: bool
    is_fixed: bool
    has_fixed_cells: bool = False
    mesh: CellMesh | None = None  # unless the file is a script


@dataclass(frozen=True)
class GmshFile:
    path: Path
    scale: float
    max_bytes: float
    max_nodes: int
    survey_seconds: float
    parameters: Mapping[str, float] = field(default_factory=dict)

    def survey(self) -> Survey:
        with self._staged() as staged:
            if staged.is_script:
                return _isolated(_survey_script, self, staged, timeout=self.survey_seconds)
            if self.parameters:
                raise InputError("domain.parameters are for a .geo script, and this is a finished mesh")
            mesh = _isolated(_read_mesh, self, staged)
        measure = float(mesh.cell_measures().sum())
        return Survey(
            mesh.dimension,
            mesh.space_dimension,
            measure,
            tuple(staged.files),
            is_script=False,
            is_fixed=True,
            mesh=mesh,
        )

    def mesh(self, mesh_size: float, coarsening: float, survey: Survey) -> CellMesh:
        """Of a script. `coarsening` multiplies `mesh_size`, and the script's own sizes too."""
        with self._staged() as staged:
            mesh = _isolated(_mesh_script, self, staged, mesh_size, coarsening, survey)
        if survey.is_fixed:
            mesh = mesh.with_notes("The script fixes its cells, so domain.mesh_size changes nothing.")
        elif survey.has_fixed_cells:
            mesh = mesh.with_notes(
                "The script fixes some of its cells (Transfinite, Layers or a merged mesh). domain.mesh_size does "
                "not refine those, and their error is not estimated."
            )
        if (options := self.path.with_name(f"{self.path.name}.opt")).exists():
            mesh = mesh.with_notes(f"Gmsh would take options from {options.name}, but they are not read here.")
        return mesh

    @contextmanager
    def _staged(self) -> Iterator[Staged]:
        with scratch_folder() as folder:
            yield stage(self.path.absolute(), folder, self.max_bytes, self.max_nodes)


def _isolated[T](work: Callable[..., T], file: GmshFile, staged: Staged, *more: Any, timeout: float | None = None) -> T:
    try:
        return in_own_process(_with_gmsh, work, file, staged, *more, timeout=timeout, folder=staged.path.parent)
    except Overtime:
        if _was_meshing(staged):
            raise InputError(
                f"Gmsh was still meshing it after {timeout:g} s, so it may ask for too many nodes, more than "
                f"limits.nodes. {CHECK_SIZES}; or raise limits.script_time."
            ) from None
        raise InputError(f"it was still running after {timeout:g} s; raise limits.script_time") from None
    except Crash:
        if _was_meshing(staged):
            raise InputError(
                "Gmsh crashed while meshing it: it asks for too many nodes for the memory here, whatever limits.nodes "
                f"allows, or its shapes cannot be meshed. {CHECK_SIZES}."
            ) from None
        raise InputError("Gmsh crashed on it: the file is damaged, or memory ran out") from None


def _was_meshing(staged: Staged) -> bool:
    return staged.path.with_name(MESHING).exists()


def _with_gmsh[T](work: Callable[..., T], file: GmshFile, staged: Staged, *more: Any) -> T:
    # Old files from other programs often give cells a group but no entity, and Gmsh would then mix the groups up.
    # It would also put partitions in the place of the entities, which here stand for the groups.
    options = {"Mesh.SwitchElementTags": 1, "Mesh.PartitionConvertMsh2": 0} if staged.is_old_format else {}
    with gmsh_model(options) as gmsh:
        try:
            return work(gmsh, file, staged, *more)
        except InputError:
            raise
        except Exception as error:  # Gmsh raises nothing more specific
            if failure := re.search(rf"{FAILURE_PREFIX}(\d+)", str(error)):
                raise InputError(staged.failures[int(failure[1])]) from None
            reason = re.sub(r"'[^']*input\d+\.\w+',? ?", "", str(error))[:_LONGEST_REASON]
            # Gmsh gives no reason when it is refused memory.
            if isinstance(error, MemoryError) or (staged.is_script and not reason):
                raise out_of_memory() from None
            reason = reason or "it is damaged"
            raise InputError(f"Gmsh cannot read it{' as a script' if staged.is_script else ''}: {reason}") from None


def _read_mesh(gmsh: Any, file: GmshFile, staged: Staged) -> CellMesh:
    gmsh.merge(str(staged.path))
    mesh, numbers = cells_of(model_elements(gmsh, entities_are_groups=staged.is_old_format))
    refuse_too_many(len(mesh.points), file.max_nodes)
    return checked(mesh, numbers).scaled(file.scale)


def _survey_script(gmsh: Any, file: GmshFile, staged: Staged) -> Survey:
    with watching_memory(file.max_nodes):  # a script may refine a mesh that it merges
        script = Script(gmsh, staged, file.parameters)
    sizes = OwnSizes(gmsh, script.dimension)
    refuse_estimate(script.largest_count, file.max_nodes)
    with watching_nodes(gmsh, file.max_nodes):
        if script.may_fix_cells:
            sizes.refuse_large_blocks(file.max_nodes)
        sizes.mesh_roughly()
    rough, numbers = cells_of(script.elements())
    refuse_degenerate(rough, numbers)
    spacing = (rough.cell_measures().sum() / len(rough.points)) ** (1 / rough.dimension)
    is_fixed = script.may_fix_cells and sizes.change_nothing(spacing)
    if not is_fixed:
        sizes.refuse_too_fine(file.max_nodes)
    measure = float(rough.scaled(file.scale * script.scale).cell_measures().sum())
    files = tuple(dict.fromkeys(script.files))
    has_fixed_cells = script.may_fix_cells and not is_fixed
    return Survey(
        rough.dimension,
        rough.space_dimension,
        measure,
        files,
        is_script=True,
        is_fixed=is_fixed,
        has_fixed_cells=has_fixed_cells,
    )


def _mesh_script(
    gmsh: Any, file: GmshFile, staged: Staged, mesh_size: float, coarsening: float, survey: Survey
) -> CellMesh:
    script = Script(gmsh, staged, file.parameters)
    sizes, scale = OwnSizes(gmsh, script.dimension), file.scale * script.scale
    largest, factor = min(mesh_size / scale, sizes.largest), coarsening * sizes.factor
    sizes.set(sizes.smallest, largest, factor)
    if not survey.is_fixed:
        size = largest * factor * scale
        refuse_too_many(node_estimate(survey.measure, survey.dimension, size), file.max_nodes, size)
    unrefined = 1.0 if survey.is_fixed else max(1.0, node_estimate(survey.measure, survey.dimension, size))
    refuse_estimate(unrefined * 2.0 ** min(survey.dimension * script.refinements, _MOST_DOUBLINGS), file.max_nodes)
    with watching_nodes(gmsh, file.max_nodes):
        script.generate()
    mesh, numbers = cells_of(script.elements())
    refuse_too_many(len(mesh.points), file.max_nodes)
    return checked(mesh, numbers, is_generated=True).with_notes(*script.notes()).scaled(scale)
