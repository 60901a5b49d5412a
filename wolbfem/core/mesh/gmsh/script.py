"""Running a staged .geo script with the user's parameters, and meshing its geometry as Gmsh would."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from wolbfem.core.mesh.elements import Elements
from wolbfem.core.mesh.gmsh.extract import ENTITY_NAMES, model_elements
from wolbfem.core.mesh.gmsh.staging import COUNT_PREFIX, FILE_PREFIX, STEPS, Staged
from wolbfem.core.mesh.gmsh.tokens import Tokens
from wolbfem.support.errors import InputError, suggestion

_COUNTING_OPTIONS = ("MinCurveNodes", "MinCircleNodes")


class Script:
    """Making one builds the geometry in Gmsh's current model."""

    def __init__(self, gmsh: Any, staged: Staged, parameters: Mapping[str, float]) -> None:
        self.gmsh, self._staged = gmsh, staged
        _refuse_unused(parameters, staged.scripts)
        for name, value in parameters.items():
            gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(staged.path))
        for name, value in parameters.items():
            if list(gmsh.parser.getNumber(name)) != [value] and _is_overwritten(name, staged.scripts):
                raise InputError(
                    f"domain.parameters.{name} has no effect, because the script assigns to {name}. "
                    f"Declare it as DefineConstant[ {name} = ... ];"
                )

        self._highest_dimension = gmsh.model.getDimension()
        grouped_dimension = max((dimension for dimension, _ in gmsh.model.getPhysicalGroups()), default=0)
        self._grouped_only = grouped_dimension > 0 and not gmsh.option.getNumber("Mesh.SaveAll")
        self.dimension: int = grouped_dimension if self._grouped_only else self._highest_dimension
        if self.dimension < 1:
            raise InputError("it holds no cells")
        self.scale: float = gmsh.option.getNumber("Mesh.ScalingFactor")  # which Gmsh applies when it saves
        if not self.scale > 0:
            raise InputError("its Mesh.ScalingFactor must be positive")
        self._steps = [staged.mesh_steps[int(number)] for number in gmsh.parser.getNumber(STEPS)]
        self._changes = [step for step in self._steps if Tokens(step)[0] != "Mesh"]

    @property
    def files(self) -> list[Path]:
        """With those whose names it worked out as it ran."""
        names = self.gmsh.onelab.getNames()
        computed = [Path(name.removeprefix(FILE_PREFIX)) for name in names if name.startswith(FILE_PREFIX)]
        return self._staged.files + computed

    @property
    def largest_count(self) -> float:
        """The most nodes that it puts on one curve, or layers in one extrusion."""
        names = self.gmsh.onelab.getNames()
        counts = [float(name.removeprefix(COUNT_PREFIX)) for name in names if name.startswith(COUNT_PREFIX)]
        return max(*counts, *(self.gmsh.option.getNumber(f"Mesh.{name}") for name in _COUNTING_OPTIONS))

    @property
    def refinements(self) -> int:
        """How many times it halves its cells once it has meshed."""
        return sum(Tokens(step)[0] == "RefineMesh" for step in self._changes)

    @property
    def may_fix_cells(self) -> bool:
        """Whether it says how many cells something has, or brings cells that are not meshed anew."""
        words = [(tokens[i], tokens[i + 1]) for tokens in self._staged.scripts for i in range(len(tokens.words))]
        counts_cells = {("Transfinite", "Curve"), ("Transfinite", "Line"), ("Layers", "{")}
        keeps_merged_cells = self._staged.merges_a_mesh and all(word != "CreateGeometry" for word, _ in words)
        return keeps_merged_cells or not counts_cells.isdisjoint(words)

    def generate(self) -> None:
        """With what the script goes on to do to its mesh, such as RefineMesh."""
        for step in self._steps if self._changes else ():
            file = self._staged.path.with_name("step.geo")
            file.write_text(step + "\n", encoding="utf-8")
            self.gmsh.merge(str(file))
        if not self._changes or self._empty_entities():
            self.gmsh.model.mesh.generate(self.dimension)

    def elements(self) -> Elements:
        return model_elements(self.gmsh, self.dimension, grouped_only=self._grouped_only)

    def notes(self) -> Iterator[str]:
        """Once it is meshed."""
        kept, highest = ENTITY_NAMES[self.dimension], ENTITY_NAMES[self._highest_dimension]
        if self.dimension < self._highest_dimension:
            yield (
                f"No {highest} of the script is in a physical group, so the domain is its physical {kept}s alone, as "
                f"in Gmsh. To keep the {highest}s, add a Physical {highest.title()}."
            )
        if empty := self._empty_entities():
            yield f"Gmsh made no cells in {kept}(s) {', '.join(map(str, empty))} of the script."
        if self._changes:
            changes = ", ".join(dict.fromkeys(step.rstrip("; ") for step in self._changes))
            yield f"The script's {changes} was applied after meshing at domain.mesh_size."
        asked = [
            int(Tokens(step)[1]) for step in self._steps if step not in self._changes and Tokens(step)[1].isdigit()
        ]
        if asked and max(asked) < self.dimension:
            yield f"The script stops at Mesh {max(asked)}, but it has {kept}s, and they are the domain."
        if any("Periodic" in tokens.words for tokens in self._staged.scripts):
            yield "The script's periodic boundaries get matching meshes, but are walls like any other."

    def _empty_entities(self) -> list[int]:
        model = self.gmsh.model
        return [
            tag
            for dimension, tag in model.getEntities(self.dimension)
            if not len(model.mesh.getElementTypes(dimension, tag))
            and (not self._grouped_only or len(model.getPhysicalGroupsForEntity(dimension, tag)))
        ]


def _refuse_unused(parameters: Mapping[str, float], scripts: Sequence[Tokens]) -> None:
    read, assigned, indexed = set(), set(), set()
    for tokens in scripts:
        for place, word in enumerate(tokens.words):
            if tokens[place + 1] == "~":  # width~{2} is width_2
                indexed.add(f"{word}_")
            elif tokens[place - 1] == "." or not word.isidentifier():
                continue
            elif tokens[place + 1] == "=":
                assigned.add(word)
            elif tokens[place - 2] != "Exists":
                read.add(word)
    for name in parameters:
        if name not in read and not name.startswith(tuple(indexed)):
            hint = suggestion(name, sorted(assigned & read))
            raise InputError(f"domain.parameters.{name} has no effect, because the script never uses it; {hint}")


def _is_overwritten(name: str, scripts: Sequence[Tokens]) -> bool:
    """False if the script only builds on the value, as in `width *= 1000` or `width = Max(width, 1)`."""
    builds_on_it = False
    for tokens in scripts:
        for place, word in enumerate(tokens.words):
            if word == name and tokens[place - 1] not in ("[", ",", "."):  # as it is in DefineConstant
                right_side = tokens.words[place + 2 : tokens.statement_end(place)]
                if tokens[place + 1] == "=" and name not in right_side:
                    is_default = tokens.words[max(place - 6, 0) : place] == ["!", "Exists", "(", name, ")", ")"]
                    if not is_default:
                        return True
                elif tokens[place + 1] in ("=", "+=", "-=", "*=", "/="):
                    builds_on_it = True
    return not builds_on_it
