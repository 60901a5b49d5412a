"""The output folder: checked before the work, and changed only once all new files are complete."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wolbfem.errors import InputError
from wolbfem.results.stored import read_summary

_SIGNS = ("summary.json", "restart", "finished")  # of an earlier run, whole or not


def check_folder(folder: Path, overwrite: bool, resume: bool = False) -> None:
    """Leaves nothing behind, so that a run which is then refused has changed nothing."""
    try:
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"output folder {folder}: cannot be made, since {nearest} is a file")
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".wolbfem-") as trial:
            Path(trial, folder.absolute().relative_to(nearest)).mkdir(parents=True, exist_ok=True)
        found = [name for name in _SIGNS if (folder / name).exists()]
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"output folder {folder}: cannot be written: {getattr(error, 'strerror', error)}") from None
    resumable = bool(set(found) - {"summary.json"})
    if found and not overwrite and not (resume and resumable):
        ways = "--resume to go on from it, " if resumable else ""
        raise InputError(
            f"output folder {folder}: holds an earlier run. Use {ways}--overwrite to replace it, or another folder."
        )


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """What is written to the given folder replaces the earlier result's own files, and no others. The summary goes
    last, so a folder that has one is whole.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".wolbfem-") as name:
        draft = Path(name)
        yield draft
        earlier: list[str] = []
        with suppress(InputError):
            earlier = read_summary(folder).get("files", [])
        (folder / "summary.json").unlink(missing_ok=True)
        new = sorted(draft.iterdir(), key=lambda path: path.name == "summary.json")
        for path in folder.iterdir():
            if path.name in earlier or (draft / path.name).exists():
                shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        for path in new:
            path.replace(folder / path.name)
