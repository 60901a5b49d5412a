"""The files on disk behind a map: its companions, and the members of an archive."""

import re
import shutil
import zipfile
import zlib
from pathlib import Path

from wolbfem.support.errors import InputError

SHAPEFILE_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")
# Of one map in several formats, the first is taken.
_MAP_SUFFIXES = (".shp", ".gpkg", ".fgb", ".kml", ".geojson", ".topojson", ".json", ".kmz", ".zip")
_RASTER_COMPANIONS = (".tfw", ".tifw", ".tiffw", ".wld", ".tab", ".aux", ".prj")  # in place of the suffix
_ADDED_SUFFIXES = (".aux.xml", ".aux", ".msk", "-wal")  # after the whole name


def companion_files(path: Path) -> tuple[Path, ...]:
    """`path`, and then every file beside it whose content decides what is read from it."""
    suffixes = {".shp": SHAPEFILE_COMPANIONS, ".tif": _RASTER_COMPANIONS, ".tiff": _RASTER_COMPANIONS}
    names = {path.stem + suffix for suffix in suffixes.get(path.suffix.lower(), ())}
    names |= {path.name + suffix for suffix in _ADDED_SUFFIXES}
    try:
        siblings = sorted(path.parent.iterdir())
    except OSError:  # a folder may let its files be read, but not listed
        siblings = [path.with_name(name) for name in sorted(names)]
    folded = {name.casefold() for name in names}
    return (path, *(sibling for sibling in siblings if sibling.name.casefold() in folded and sibling.is_file()))


def unpacked_maps(path: Path, folder: Path, max_bytes: float) -> dict[str, Path]:
    """Unpacks the maps of a zip archive. Returns each by its name there, without the suffix.

    Of one map in several formats, only one is returned. No member's name becomes a path on disk.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = _visible_members(archive)
            if sum(member.file_size for member in members.values()) > max_bytes:
                raise InputError(f"unpacked, it is over the limit of {max_bytes:,.0f} bytes; raise limits.file_size")
            folded = {name.casefold(): member for name, member in members.items()}
            maps: dict[str, Path] = {}
            for suffix in _MAP_SUFFIXES:
                for stem in [name[: -len(suffix)] for name in members if name.lower().endswith(suffix)]:
                    if stem in maps:
                        continue
                    maps[stem] = folder / f"member{len(maps)}{suffix}"
                    for part in (suffix, *SHAPEFILE_COMPANIONS) if suffix == ".shp" else (suffix,):
                        if member := folded.get(stem.casefold() + part):
                            with archive.open(member) as packed, maps[stem].with_suffix(part).open("wb") as unpacked:
                                shutil.copyfileobj(packed, unpacked)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"the archive is damaged or truncated: {error}") from None
    except RuntimeError:
        raise InputError("the archive has a password, or an unusual compression; unpack it first") from None
    if not maps:
        held = ", ".join(list(members)[:8]) or "nothing"
        raise InputError(f"the archive holds no GeoJSON, Shapefile, GeoPackage or KML file, but {held}")
    return maps


def _visible_members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """By their names with plain separators, and without what macOS adds."""
    members = {}
    for member in archive.infolist():
        parts = [part for part in re.split(r"[/\\]", member.filename) if part not in ("", ".", "..")]
        if not (member.is_dir() or any(part.startswith((".", "__MACOSX")) for part in parts)):
            members["/".join(parts)] = member
    return members
