"""Checked copies of users' Gmsh files. Gmsh is shown only the copies, so that it runs nothing we have not read.

It would run any file that is not a mesh as a script, whatever its name, and with it a neighbour named FILE.opt.
A script's copy is rewritten to mean what the original means in its own folder, but to leave meshing and saving to us.
"""

import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

from wolbfem.core.mesh.cells import refuse_too_many
from wolbfem.core.mesh.gmsh.tokens import Tokens, quoted
from wolbfem.support.errors import InputError
from wolbfem.support.text import decode, file_fault

_RUNS_COMMANDS = {"System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess", "Solver"}
_WRITES_FILES = {"CreateDir", "Plugin", "RenameFile"}
_BUILDS_NAMES = {"S2N", "StringToName"}
# Statements that ordinary scripts hold, and that have no place here: saving and display are ours.
_SKIPPED = {"Save", "Printf", "Sleep", "Draw", "SendToServer", "PartitionMesh"}
_SKIPPED_OPTIONS = {"General", "Print"}
_READS_MODEL = {"Include", "Merge", "MergeWithBoundingBox", "ShapeFromFile"}
_TAKES_PATH = {"FileExists", "ListFromFile", "FixRelativePath", "AbsolutePath"}
_CHANGES_MESH = {
    *("RefineMesh", "RecombineMesh", "SetOrder", "OptimizeMesh", "TransformMesh", "ReorientMesh", "RelocateMesh"),
    *("RenumberMeshNodes", "RenumberMeshElements", "AdaptMesh", "CreateTopology", "ClassifySurfaces", "CreateGeometry"),
}
_ASSIGNMENTS = {"=", "+=", "-=", "*=", "/="}
_BEFORE_A_VALUE = {*_ASSIGNMENTS, *",({[+-*/^%<>?:&|!", "==", "!=", "<=", ">="}

# Gmsh goes by the suffix for these, and never runs them.
_CAD_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs")
_MERGEABLE_SUFFIXES = (".stl", ".ply", ".off", ".vtk", ".unv", ".mesh", ".bdf", ".med")
_MESH_HEAD = re.compile(rb"\$(?:MeshFormat|NOD|Comments|PhysicalNames)")
_VIEW_HEAD = b"$PostFormat"
_HEAD_BYTES = 100_000  # a mesh states its format within these, even after comments
_MOST_READS = 1000  # far more than any real script; it ends includes that multiply
_DEEPEST_INCLUDE = 50  # well within Python's recursion limit

# Through these the rewritten script tells what it did.
STEPS = "wolbfem_steps"  # a list: which of `Staged.mesh_steps` it reached, from its first `Mesh n` on
FILE_PREFIX = "wolbfem file "  # of a ONELAB parameter for each path that it worked out
COUNT_PREFIX = "wolbfem count "  # of a ONELAB parameter for each number of nodes or layers that it asked for
FAILURE_PREFIX = "wolbfem failure "  # of an error that holds an index into `Staged.failures`
_EXITED = "wolbfem_exited"
_FOLLOW_EXIT = f"\nIf(Exists({_EXITED})) Abort; EndIf "  # Gmsh runs the rest of a line before the file that it merges


@dataclass
class Staged:
    path: Path  # of the copy
    is_script: bool = False
    is_old_format: bool = False  # before MSH 4
    files: list[Path] = field(default_factory=list)  # the originals that were opened or tested for
    scripts: list[Tokens] = field(default_factory=list)
    mesh_steps: list[str] = field(default_factory=list)  # statements that make or change the mesh
    failures: list[str] = field(default_factory=list)  # errors that count only if the script gets that far
    merges_a_mesh: bool = False


def stage(path: Path, folder: Path, max_bytes: float, max_nodes: int) -> Staged:
    """Puts the copies in `folder`."""
    stager = _Stager(path, folder, max_bytes, max_nodes)
    staged = stager.staged
    staged.path = stager.copy(path, within=())
    staged.is_script = staged.path.suffix == ".geo"
    with staged.path.open("rb") as copy:
        staged.is_old_format = not staged.is_script and not re.search(rb"\$MeshFormat\s+4", copy.read(_HEAD_BYTES))
    return staged


class _Stager:
    """`within` holds the scripts that led to the present one."""

    def __init__(self, main: Path, folder: Path, max_bytes: float, max_nodes: int) -> None:
        self.staged = Staged(main)
        self._main, self._folder, self._max_bytes, self._max_nodes = main, folder, max_bytes, max_nodes
        self._reads = self._copies = self._merge_depth = 0

    def copy(self, path: Path, within: tuple[Path, ...]) -> Path:
        data, suffix = self._read(path), path.suffix.lower()
        if within and suffix in _CAD_SUFFIXES + _MERGEABLE_SUFFIXES:
            self.staged.merges_a_mesh |= suffix in _MERGEABLE_SUFFIXES
            return self._write(data, suffix)
        if within and data.startswith(_VIEW_HEAD):
            return self._write(data, ".pos")
        is_binary = bool(re.match(rb"\$MeshFormat\s+\S+ 1 ", data))
        data = data if is_binary else decode(data).lstrip().encode()
        if _MESH_HEAD.match(data):
            _check_mesh(data, is_binary, self._max_nodes)
            self.staged.merges_a_mesh |= bool(within)
            return self._write(data.rstrip() + b"\n", ".msh")
        if b"\0" in data:
            raise InputError("it is neither a Gmsh mesh nor a .geo script")
        return self._write(self._script(path, within).encode(), ".geo")

    def _read(self, path: Path) -> bytes:
        self._reads += 1
        if self._reads > _MOST_READS:
            raise InputError(f"it includes over {_MOST_READS} files")
        self.staged.files.append(path)
        if fault := file_fault(path, self._max_bytes):
            raise InputError(fault)
        return path.read_bytes()

    def _write(self, data: bytes, suffix: str) -> Path:
        self._copies += 1
        copy = self._folder / f"input{self._copies}{suffix}"
        copy.write_bytes(data)
        return copy

    def _script(self, path: Path, within: tuple[Path, ...], is_included: bool = False) -> str:
        """Rewritten, with its includes written out."""
        tokens = Tokens(decode(self._read(path)))
        _refuse_side_effects(tokens, path.name)
        self.staged.scripts.append(tokens)
        # From the end, so that an argument is rewritten before the call that holds it.
        for place in reversed(range(len(tokens.words))):
            self._rewrite_paths(tokens, place, path)
            self._rewrite_statement(tokens, place)
            _rewrite_count(tokens, place)
            if tokens[place] == "Abort" and is_included:  # it should end that file alone, but Gmsh hangs on it
                tokens.replace(place, place + 1, self._failure(f"{path.name} stops at Abort; use If and EndIf there"))
            if tokens[place] in _READS_MODEL:
                self._rewrite_reading(tokens, place, path, (*within, path.resolve()))
        return tokens.text() + "\n"

    def _rewrite_paths(self, tokens: Tokens, place: int, script: Path) -> None:
        word = tokens[place]
        if word in ("CurrentDirectory", "CurrentDir"):
            tokens.replace(place, place, quoted(f"{script.parent}/"))
        elif word == "CurrentFileName":
            tokens.replace(place, place, quoted(script.name))
        elif tokens.words[place : place + 3] == ["General", ".", "FileName"]:
            tokens.replace(place, place + 2, quoted(self._main))
        elif word in _TAKES_PATH and tokens[place + 1] in ("(", "["):
            self._anchor(tokens, place + 2, tokens.closing(place + 1) - 1, script.parent)
        elif word == "FileName" and (tokens[place - 2], tokens[place + 1]) == ("]", "="):  # of a size field
            self._anchor(tokens, place + 2, tokens.statement_end(place) - 1, script.parent)

    def _anchor(self, tokens: Tokens, first: int, last: int, folder: Path) -> None:
        """Makes a path start from the original's folder."""
        if first == last and (name := tokens.string(first)) is not None:
            self.staged.files.append(_beside(folder, name))
            tokens.replace(first, last, quoted(self.staged.files[-1]))
        elif first <= last:
            given = tokens.text(first, last).replace("\n", " ")
            is_absolute = f'StrFind(StrSub({given}, 0, 1), "/")'
            path = f"StrChoice({is_absolute}, {given}, StrCat({quoted(f'{folder}/')}, {given}))"
            tokens.replace(first, last, f'DefineString[{path}, Name StrCat("{FILE_PREFIX}", {path})]')

    def _rewrite_statement(self, tokens: Tokens, place: int) -> None:
        word, following = tokens[place], tokens[place + 1]
        if tokens[place - 1] in _BEFORE_A_VALUE or tokens[place - 1] == "." or following in _ASSIGNMENTS:
            return
        makes_mesh = word == "Mesh" and following not in (".", ";", "{")
        changes_mesh = word in _CHANGES_MESH or (word, following) == ("Coherence", "Mesh")
        if word in _SKIPPED or word in _SKIPPED_OPTIONS:
            tokens.replace(place, tokens.statement_end(place), " ")
        elif word == "Exit":
            end = tokens.statement_end(place)
            if not self._merge_depth:
                tokens.replace(place, end, "Abort;")
            elif not tokens[end + 1]:  # Gmsh cannot Abort a merged script, but this one is over anyway
                tokens.replace(place, end, f"{_EXITED} = 1;")
            else:
                tokens.replace(place, end, self._failure("a merged script stops at Exit; use Include instead of Merge"))
        elif makes_mesh or changes_mesh:
            end = tokens.statement_end(place)
            statement = tokens.text(place, end).strip().replace("\n", " ")
            number = len(self.staged.mesh_steps)
            self.staged.mesh_steps.append(statement)
            # Until the script meshes, a statement can only concern a mesh that it merged, and runs at once.
            at_once = f"{STEPS}() = {{{number}}};" if makes_mesh else statement
            tokens.replace(place, end, f" If(Exists({STEPS})) {STEPS}() += {{{number}}}; Else {at_once} EndIf ")

    def _rewrite_reading(self, tokens: Tokens, place: int, script: Path, within: tuple[Path, ...]) -> None:
        word = tokens[place]
        is_call = word == "ShapeFromFile"
        argument = place + 1 + is_call
        name = tokens.string(argument)
        if name is None or tokens[argument + 1] != (")" if is_call else ";"):
            raise InputError(f"{script.name}: {word} needs a plain file name in quotes, so that it can be checked")
        target = _beside(script.parent, name)
        self.staged.files.append(target)
        if is_call:
            if not target.exists():  # Gmsh says so, if the script gets here
                tokens.replace(argument, argument, quoted(target))
            else:
                tokens.replace(argument, argument, quoted(self.copy(target, within).name))
        elif target.resolve() in within or len(within) > _DEEPEST_INCLUDE:
            tokens.replace(place, place + 2, self._failure(f"{target.name} includes itself"))
        elif word == "Include" and target.is_file() and not target.stat().st_size:
            tokens.replace(place, place + 2, " ")
        elif fault := file_fault(target, self._max_bytes):
            tokens.replace(place, place + 2, self._failure(fault))
        elif word == "Include":
            tokens.replace(place, place + 2, f" {self._script(target, within, is_included=True)} ")
        else:
            self._merge_depth += 1
            copy = self.copy(target, within)
            self._merge_depth -= 1
            tokens.replace(place, place + 2, f'{word} "{copy.name}";' + _FOLLOW_EXIT * (copy.suffix == ".geo"))

    def _failure(self, message: str) -> str:
        self.staged.failures.append(message)
        return f'Error("{FAILURE_PREFIX}{len(self.staged.failures) - 1}");'


def _rewrite_count(tokens: Tokens, place: int) -> None:
    """Makes a Transfinite Curve or a Layers tell its count, which Gmsh would let overflow, or fill the memory with."""
    if tokens[place] == "Transfinite" and tokens[place + 1] in ("Curve", "Line"):
        end = tokens.statement_end(place)
        first = next((i + 1 for i in range(place, end) if tokens[i] == "="), end)
        last = next((i for i in range(first, end) if tokens[i] == "Using"), end) - 1
    elif (tokens[place], tokens[place + 1]) == ("Layers", "{"):
        first, last = place + 2, tokens.closing(place + 1) - 1
    else:
        return
    count = tokens.text(first, last).replace("\n", " ")
    if first <= last and not re.search(r'[,"]|\+\+|--', count):  # a list, or what cannot be evaluated twice
        tokens.replace(first, last, f' DefineNumber[{count}, Name Sprintf("{COUNT_PREFIX}%.17g", {count})] ')


def _beside(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


def _refuse_side_effects(tokens: Tokens, name: str) -> None:
    for place, word in enumerate(tokens.words):
        if word in _RUNS_COMMANDS or (word in _BUILDS_NAMES and not _names_a_variable(tokens, place)):
            raise InputError(
                f"{name} is a script that uses {word}, which can run a system command. Remove that statement."
            )
        if word in _WRITES_FILES:
            raise InputError(f"{name} is a script that uses {word}, which can write files. Remove that statement.")
        if word[0] in "\"'" and (len(word) < 2 or word[-1] != word[0]):
            raise InputError(f"{name} has a quotation mark that is never closed")


def _names_a_variable(tokens: Tokens, place: int) -> bool:
    """Whether a name that is built from a string is assigned to or read. Elsewhere it could be any command."""
    is_kind_of_field = (tokens[place - 2], tokens[place - 1]) == ("]", "=")
    is_read = tokens[place - 1] in _BEFORE_A_VALUE and not is_kind_of_field
    return is_read or tokens[tokens.closing(place + 1) + 1] in _ASSIGNMENTS


def _check_mesh(data: bytes, is_binary: bool, max_nodes: int) -> None:
    if not re.search(rb"\$(?:EndElements|ENDELM)", data):
        raise InputError("its list of elements is missing or never ends: the file is truncated")
    if header := re.search(rb"\$(?:Nodes|NOD)[ \r]*\n(?=(.{1,100}))", data, re.DOTALL):
        # MSH 4 counts its blocks of nodes, and then the nodes. Older formats have only the second count.
        if is_binary and re.match(rb"\$MeshFormat\s+4", data):
            refuse_too_many(struct.unpack_from("2Q", header[1].ljust(16))[1], max_nodes)
        elif counts := re.match(rb" *(\d+)(?: +(\d+))?", header[1]):
            refuse_too_many(int(counts[2] or counts[1]), max_nodes)
