"""The two commands that need no scenario."""

import os
import shutil
from pathlib import Path

from wolbfem.support.errors import InputError
from wolbfem.support.parallel import WORLD, from_root, on_root


def init(path: str | os.PathLike[str] = "scenario.toml", *, town: bool = False, overwrite: bool = False) -> Path:
    """Write a commented scenario to start from.

    Args:
        path: The file to write, or a folder to write scenario.toml in.
        town: Whether it is to be for a town's boundary from a GIS file, and not for a rectangle.
        overwrite: Whether an existing file may be replaced.

    Returns:
        The path of the file.

    Example:
        >>> import wolbfem
        >>> scenario = wolbfem.Scenario.load(wolbfem.init("first.toml"))  # doctest: +SKIP
    """
    starter = Path(__file__).with_name("town.toml" if town else "starter.toml").read_text(encoding="utf-8")
    target = Path(path)
    target = from_root(WORLD, lambda: target if target.suffix and not target.is_dir() else target / "scenario.toml")

    def write() -> None:
        try:
            if target.exists() and not overwrite:
                raise InputError(f"{target} exists. Use --overwrite to replace it, or name another file.")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(starter, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{target} cannot be written: {error.strerror}") from None

    on_root(WORLD, write)
    return target


def info() -> dict[str, str]:
    """Describe this installation, for a report of a fault.

    Returns:
        The versions of the libraries, and the MPI, the compiler, the renderer and the cache in use, by name.

    Example:
        >>> import wolbfem
        >>> wolbfem.info()["ranks"]
        '1'
    """
    from wolbfem.commands.record import versions
    from wolbfem.results.report.render import renderer_name
    from wolbfem.support.cache import cache_folder

    compiler = os.environ.get("CC") or "cc"
    return versions() | {
        "ranks": str(WORLD.size),
        "compiler": shutil.which(compiler.split()[0]) or f"{compiler} is missing",
        "renderer": from_root(WORLD, renderer_name) or "none: 3D pictures fall back to flat views",
        "cache": str(cache_folder()),
    }
