"""The files that are made from a result's stored form. A new output is a function and a row of `_VIEWS`.

Each imports its libraries only when it is written, since most runs need few of them.
"""

import errno
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from wolbfem.results.contents import Contents, has_release


@dataclass(frozen=True)
class _View:
    name: str  # for the note, should it fail
    applies: Callable[[Contents], object]
    write: Callable[[Contents, Path], None]  # into an empty folder, whose parent holds the files written so far


def _paraview(contents: Contents, folder: Path) -> None:
    from wolbfem.results.export.paraview import write_series

    assert contents.maps
    write_series(contents.summary, contents.maps, folder)


def _pictures(contents: Contents, folder: Path) -> None:
    from wolbfem.results.report.pictures import write_pictures

    write_pictures(contents, folder)


def _animation(contents: Contents, folder: Path) -> None:
    from wolbfem.results.report.animation import write_animation

    shown = contents.carried_out
    assert shown.maps
    write_animation(shown.summary, shown.maps, folder / "spread.gif")


def _gis(contents: Contents, folder: Path) -> None:
    from wolbfem.results.export.gis import write_rasters, write_zones

    assert contents.plan_and_outcome
    maps = contents.plan_and_outcome()
    write_rasters(contents.summary, maps, folder)
    write_zones(contents.summary, maps, folder / "zones.geojson")


def _sheets(contents: Contents, folder: Path) -> None:
    from wolbfem.results.report.sheets import write_sheets

    write_sheets(contents, folder)


def _trap_sheets(contents: Contents, folder: Path) -> None:
    from wolbfem.results.report.trap_places import write_trap_sheets

    write_trap_sheets(contents, folder)


def _report(contents: Contents, folder: Path) -> None:
    from wolbfem.results.report.page import write_report

    write_report(contents, folder, others={path.name for path in folder.parent.iterdir()})


def _has_gis_files(contents: Contents) -> bool:
    return contents.is_town and has_release(contents.summary) and "objective" in contents.summary


def _has_report(contents: Contents) -> bool:
    return contents.is_fit or (contents.is_town and has_release(contents.summary))


def _wants_animation(contents: Contents) -> bool:
    return bool(contents.maps and contents.summary["scenario"]["time"].get("animation"))


# The report comes last, because it names the others.
_VIEWS = (
    _View("the ParaView files", lambda contents: contents.maps, _paraview),
    _View("the pictures", lambda contents: contents.maps or "sweep" in contents.tables, _pictures),
    _View("the animation", _wants_animation, _animation),
    _View("the GIS files", _has_gis_files, _gis),
    _View("the field sheets", lambda contents: contents.is_town and "points" in contents.tables, _sheets),
    _View("the traps' sheets", lambda contents: "design" in contents.summary, _trap_sheets),
    _View("the report", _has_report, _report),
)


def write_views(contents: Contents, draft: Path, replaces_a_result: bool) -> list[str]:
    """Write each view whole or not at all, and give a note for each that failed, since the numbers matter more.

    But a full disk is an error where an earlier result would give way to one with files missing.
    """
    notes = []
    for view in _VIEWS:
        if not view.applies(contents):
            continue
        try:
            with tempfile.TemporaryDirectory(dir=draft, prefix=".") as scratch:
                view.write(contents, Path(scratch))
                for path in list(Path(scratch).iterdir()):
                    path.rename(draft / path.name)
        except Exception as error:
            is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
            if is_full and replaces_a_result:
                raise
            notes.append(f"Could not write {view.name}: {'the disk is full' if is_full else repr(error)}.")
    return notes
