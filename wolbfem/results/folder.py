"""The output folder: checked before the work, and changed only once all new files are complete."""

import errno
import hashlib
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wolbfem.results.stored import FIELDS, OBJECTS, PARTS, SAMPLE, read_summary
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.log import log
from wolbfem.support.parallel import Comm, from_root

RESTART, FINISHED, SHEETS = "restart", "finished", "sheets"
_SUMMARY = "summary.json"
_STORED = (_SUMMARY, "tables.json", FIELDS, SAMPLE, OBJECTS)
_NUMBERED = re.compile(r"\d{4}.*\.(p?vtu)|\d{4,}\.npz")  # frames, their pieces, and parts


@dataclass(frozen=True)
class _State:
    """What a command keeps in order to resume."""

    folder: str
    manifests: tuple[str, ...]  # any one of them makes a state
    others: tuple[str, ...]  # patterns for the rest of its files


_SEARCH_SHARDS = ("search-*.npz", "finish-*.npz")
_STATES = {
    "optimize": _State(RESTART, ("search.json", "finish.json"), _SEARCH_SHARDS),
    "budget": _State(RESTART, ("budget.json",), ("budget-*.npz", "search.json", "finish.json", *_SEARCH_SHARDS)),
    "fit": _State(RESTART, ("modes.json",), ("chains.json", "modes-*.npz", "chains-*.npz")),
    "sweep": _State(FINISHED, ("sweep.json",), ("[0-9]" * 4, "[0-9]" * 5)),
}


def check_folder(
    folder: Path, overwrite: bool, resumer: str = "", resume: bool = False, inputs: Sequence[Path] = ()
) -> None:
    """`resumer` is the command, if it is one that can resume. `inputs` are the files that the run will read.

    Leaves nothing behind, so that a run which is then refused has changed nothing.
    """
    try:
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"output folder {folder}: cannot be made, since {nearest} is a file")
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".wolbfem-") as trial:
            Path(trial, folder.absolute().relative_to(nearest)).mkdir(parents=True, exist_ok=True)
        states = [command for command in _STATES if has_state(folder, command)]
        is_used = states or has_result(folder)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"output folder {folder}: cannot be written: {getattr(error, 'strerror', error)}") from None
    if is_used and not overwrite and not (resume and resumer in states):
        what = f" with no state that {resumer} can resume" if resume else ""
        ways = "--resume to go on from it, " if resumer in states else ""
        raise InputError(
            f"output folder {folder}: holds an earlier run{what}. "
            f"Use {ways}--overwrite to replace it, or another folder."
        )
    # A sweep clears its earlier points while it still needs its inputs.
    if resumer == "sweep" and (used := _inputs_in(folder / FINISHED, inputs)):
        raise InputError(f"output folder {folder}: this sweep would replace {used[0]}, which it reads. Use another.")


def has_result(folder: Path) -> bool:
    return (folder / _SUMMARY).exists()


def manifests_of(folder: Path, command: str) -> list[Path]:
    """Those of the command's saved state that exist."""
    state = _STATES[command]
    return [path for name in state.manifests if (path := folder / state.folder / name).exists()]


def has_state(folder: Path, command: str) -> bool:
    """Whether the command could resume from the folder. The search that `budget` saved is not one for `optimize`."""
    if command not in _STATES or (command == "optimize" and has_state(folder, "budget")):
        return False
    return bool(manifests_of(folder, command))


def clear_state(folder: Path, command: str) -> None:
    """Also that of any other command which keeps its state in the same place."""
    for owner, state in _STATES.items():
        if state.folder == _STATES[command].folder and has_state(folder, owner):
            _remove_matching(folder / state.folder, *state.manifests, *state.others)


def set_aside(path: Path) -> None:
    """Renames what is in the way and is not known to be ours."""
    if os.path.lexists(path):
        kept = path.rename(_unused(path.parent, f"{path.stem}.kept", path.suffix))
        log.warning("%s was in the way, and is kept as %s", path, kept.name)


def inventory(draft: Path, folder: Path, inputs: Sequence[Path]) -> dict[str, Any]:
    """What a summary records of its files, so that a later run replaces those and no others.

    People fill in the forms among the sheets, so a sheet is ours only while it is unchanged. An input that keeps its
    place against a new file of the same name does not become ours.
    """
    sheets = {path.name: _checksum(path) for path in sorted((draft / SHEETS).glob("*"))}
    protected = _protected(folder, inputs)
    files = [path.name for path in draft.iterdir() if (folder / path.name).resolve() not in protected]
    return {"files": sorted(files), "sheet_checksums": sheets}


@contextmanager
def naming_write_errors(folder: Path) -> Iterator[None]:
    """A full or failing disk becomes an error in plain words."""
    try:
        yield
    except OSError as error:
        cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror or error
        raise SolverError(
            f"output folder {folder}: the result could not be written: {cause}. Any earlier result there is unharmed."
        ) from None


def require_room(folder: Path, size: int) -> None:
    """Before a library writes about `size` bytes, if it crashes or stays silent when the disk fills."""
    with naming_write_errors(folder):
        if shutil.disk_usage(folder).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@contextmanager
def staging(folder: Path, command: str, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """What is written to the given folder replaces the earlier run's own files, but never one of the `inputs`.

    The summary goes last, so a folder that has one is whole.
    """
    with naming_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=folder, prefix=".wolbfem-")
    with scratch as name:
        draft = Path(name)
        with naming_write_errors(folder):
            yield draft
        protected = _protected(folder, inputs)
        if _is_result_among(folder, inputs):
            _keep_result(folder, protected)
        _clear_result(folder, protected)
        for other, state in _STATES.items():
            if other != command and has_state(folder, other) and not _inputs_in(folder / state.folder, inputs):
                clear_state(folder, other)
        _move_in(draft, folder, protected)


@contextmanager
def shared_scratch(comm: Comm, folder: Path) -> Iterator[Path]:
    """A place inside `folder` for all ranks to write to, before rank 0 moves the files into its draft. Collective."""

    def made() -> Path:
        with naming_write_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(dir=folder, prefix=".wolbfem-"))

    scratch = from_root(comm, made)
    try:
        yield scratch
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def _is_result_among(folder: Path, inputs: Sequence[Path]) -> bool:
    parts = {path.resolve() for path in (folder, *(folder / name for name in _STORED))}
    return has_result(folder) and any(path.resolve() in parts for path in inputs)


def _keep_result(folder: Path, protected: set[Path]) -> None:
    """Moves the earlier result's files into a folder of their own, from which it still loads."""
    kept, names = _unused(folder, "result.kept"), read_summary(folder).get("files", ())
    kept.mkdir()
    for path in list(folder.iterdir()):
        is_stored = path.name == PARTS or (path.is_file() and path.suffix != ".pvd")
        if path.name in names and is_stored and path.resolve() not in protected:
            path.rename(kept / path.name)
    shutil.copy(folder / _SUMMARY, kept)  # the original still lists the frames and sheets to clear
    log.warning("This run read the earlier result in %s, which is kept in %s", folder, kept)


def _protected(folder: Path, inputs: Sequence[Path]) -> set[Path]:
    """The inputs inside the folder, with their namesakes: mesh.xdmf is nothing without mesh.h5."""
    inside = [path for path in _inputs_in(folder, inputs) if path.is_file()]
    namesakes = {other for path in inside for other in path.parent.iterdir() if other.stem == path.stem}
    return {path for path in namesakes if path.is_file() and path.name not in _STORED}


def _inputs_in(folder: Path, inputs: Sequence[Path]) -> list[Path]:
    return [path.resolve() for path in inputs if path.resolve().is_relative_to(folder.resolve())]


def _clear_result(folder: Path, protected: set[Path]) -> None:
    earlier: dict[str, Any] = {}
    with suppress(InputError):
        earlier = read_summary(folder)
        (folder / _SUMMARY).unlink()
    names = set(earlier.get("files", ()))
    if has_state(folder, "sweep"):
        names.add("sweep.csv")  # written as the sweep goes
    checksums = earlier.get("sheet_checksums", {})
    for path in [path for path in folder.iterdir() if path.name in names]:
        if not path.is_dir():
            _remove([path], protected)
            continue
        unchanged = [sheet for sheet in path.iterdir() if sheet.name in checksums and sheet.is_file()]
        unchanged = [sheet for sheet in unchanged if checksums[sheet.name] == _checksum(sheet)]
        _remove([*(file for file in path.iterdir() if _NUMBERED.fullmatch(file.name)), *unchanged], protected)
        with suppress(OSError):
            path.rmdir()


def _move_in(draft: Path, folder: Path, protected: set[Path]) -> None:
    """An input stays where the scenario looks for it, so a new file of the same name goes elsewhere."""
    elsewhere = _unused(folder, "new")
    for path in sorted(draft.rglob("*"), key=lambda path: (path.name == _SUMMARY, path)):
        target = folder / path.relative_to(draft)
        if target.resolve() in protected:
            log.warning("%s belongs to this run's input, and is kept. The new one is in %s", target, elsewhere)
            elsewhere.mkdir(exist_ok=True)
            path.replace(elsewhere / path.name)
        elif not path.is_dir():
            set_aside(target)
            path.replace(target)
        elif not target.is_dir():
            set_aside(target)
            target.mkdir()


def _unused(folder: Path, stem: str, suffix: str = "") -> Path:
    paths = (folder / f"{stem}-{number}{suffix}" for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _remove(paths: Iterable[Path], protected: set[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.resolve() not in protected:
            path.unlink()


def _remove_matching(folder: Path, *patterns: str) -> None:
    """The folder goes too, if that empties it."""
    _remove([path for pattern in patterns for path in folder.glob(pattern)], protected=set())
    with suppress(OSError):
        folder.rmdir()
