"""The result of any command."""

import base64
import functools
import html
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.results import stored
from wolbfem.results.contents import Contents
from wolbfem.results.export.paraview import grid_of, write_pieces
from wolbfem.results.export.tables import write_csv_files
from wolbfem.results.folder import check_folder, has_result, inventory, naming_write_errors, shared_scratch, staging
from wolbfem.results.functions import as_function, fields_at, find_field, in_days, nodal_values
from wolbfem.results.maps import CONTROLS, FUNCTIONS, STATES, SUPPORTS, ControlMap, Maps
from wolbfem.results.objects import Objects, with_leaves
from wolbfem.results.parts import Parts
from wolbfem.results.posterior import StoredPosterior, read_posterior, write_posterior
from wolbfem.results.report import words
from wolbfem.results.shared_maps import SharedMaps, read_shared_maps
from wolbfem.results.views import write_views
from wolbfem.scenario.scenario import Scenario, without_lattice
from wolbfem.scenario.validation import validate
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import log
from wolbfem.support.parallel import WORLD, Comm, from_root, on_root, shared_failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What a command has found: its numbers, its tables, and its fields on the mesh.

    Printing a result gives its words. In a notebook, it shows as those words and its picture.

    Under MPI every rank has the summary and the tables. Only rank 0 has the arrays; on the others they are None. A
    large result stays on the ranks in parts, and rank 0 assembles an array when it is first asked for.

    Attributes:
        summary: The numbers, by the keys of summary.json.
        tables: Each table by its name, as a list of rows.

    Example:
        >>> import wolbfem
        >>> line = {"shape": "interval", "size": 10}
        >>> scenario = wolbfem.Scenario(domain=line, release={"density": 0.1}, time={"horizon": 5})
        >>> result = wolbfem.simulate(scenario)
        >>> result.summary["fate"], result.infected.shape == (len(result.times), len(result.points))
        ('takes over', True)
    """

    def __init__(
        self,
        summary: dict[str, Any],
        tables: stored.Tables,
        maps: Maps | SharedMaps | None,
        comm: Comm,
        point_maps: Sequence[Maps | None] = (),
        objects: Objects | None = None,
    ) -> None:
        """`point_maps` has an entry for each row of a sweep's table, on rank 0."""
        self.summary, self.tables, self._comm = summary, tables, comm
        self._shared = maps if isinstance(maps, SharedMaps) else SharedMaps(comm, maps)
        self._maps, self._point_maps = self._shared.maps, point_maps  # to be drawn
        self._objects = objects or Objects()
        self._domain = self._objects.domain  # of its Functions
        self._inputs: tuple[Path, ...] = ()  # the files and folders that the run read, which saving must not harm
        self._posterior: StoredPosterior | None = None  # of a fit
        places = [name.removeprefix(FUNCTIONS) for name in self._shared.names if name.startswith(FUNCTIONS)]
        functions = self._shared.functions(comm, [(FUNCTIONS + place, None, place) for place in places])
        self._functions = dict(zip(places, functions, strict=True))

    @property
    def objective(self) -> float:
        """The objective J of the plan."""
        return float(self.summary["objective"])

    @property
    def converged(self) -> bool:
        """Whether the optimiser converged and met all constraints. It is True for a command that has no optimiser."""
        return bool(self.summary.get("converged", True))

    @functools.cached_property
    def points(self) -> Array | None:
        """The nodes, with shape (nodes, 3)."""
        return self._shared.points() if self._maps else None

    @property
    def times(self) -> Array | None:
        """The times at which the states are saved."""
        return self._maps.times if self._maps else None

    @functools.cached_property
    def states(self) -> dict[str, Array] | None:
        """Each saved state by its name, with shape (times, nodes)."""
        return {name: self._shared.nodal(STATES + name) for name in self._maps.states} if self._maps else None

    @functools.cached_property
    def controls(self) -> dict[str, ControlMap] | None:
        """Each control but the release, by its name.

        A control has the `edges` of its pieces in time, its `values` with shape (pieces, nodes), and its `support`,
        which is 1 at the nodes where it acts and 0 at the others.
        """
        nodal = self._shared.nodal
        if not self._maps:
            return None
        return {
            name: ControlMap(edges, nodal(CONTROLS + name), nodal(SUPPORTS + name))
            for name, edges in self._maps.edges.items()
        }

    @functools.cached_property
    def release(self) -> Array | None:
        """The density released, with shape (dates, nodes). It is None for a PDE that is no Model."""
        return self._shared.nodal("release") if self._maps and self._maps.has_release else None

    @functools.cached_property
    def infected(self) -> Array | None:
        """The infected share, with shape (times, nodes). It is None for a PDE that is no Model."""
        return self._shared.nodal(f"{STATES}infected") if self._maps and self._maps.has_release else None

    def function(self, name: str, time: Any = None) -> Any:
        """Give a field as a `dolfinx.fem.Function`, on the user's own mesh if there is one. Call it on every rank.

        Between two saved times, a state or an adjoint is interpolated linearly, with a warning if the error may be
        over 1% of its largest value. A time is refused if a release makes the state jump between those two.

        Args:
            name: A state; a control; "adjoint.STATE", the derivative of J by that state; "support.CONTROL"; or for
                a Model also "infected", "release", "switching" or a coefficient such as "capacity".
            time: A number, or a `datetime.date` if the scenario has a `time.start`. By default a state is that at
                the horizon, and the release is that of all dates together. A control of several pieces needs a time,
                and on the edge between two it has the value of the later.

        Returns:
            A Lagrange Function of degree 1; for a state, of the degree that it was solved with.

        Example:
            >>> result = wolbfem.load("out/heat")  # doctest: +SKIP
            >>> heat, adjoint = result.function("heat", 0.25), result.function("adjoint.y", 0.5)  # doctest: +SKIP
        """
        shared, comm = self._with_fields("function"), self._comm
        field = find_field(shared, name, in_days(time, self.summary.get("start")))
        self._domain = self._domain or Domain.distribute(comm, on_root(comm, shared.mesh))
        return as_function(shared, self._domain, field)

    def to_pyvista(self, time: Any = None) -> Any:
        """Give the mesh with all its fields at one time, to be drawn or filtered by PyVista.

        Args:
            time: As for `function`. By default it is the horizon.

        Returns:
            On rank 0 a `pyvista.UnstructuredGrid`, whose point data have the names that `function` takes. Its
            "release" is that of all dates together. On other ranks, None.

        Example:
            >>> result = wolbfem.load("out/lagoon")  # doctest: +SKIP
            >>> result.to_pyvista(20).contour([0.5], scalars="infected").plot()  # doctest: +SKIP
        """
        shared = self._with_fields("to_pyvista")
        fields = fields_at(shared, in_days(time, self.summary.get("start")))
        if not self._maps:
            return None
        grid = grid_of(shared.mesh())
        for field in fields:
            grid.point_data[field.name] = nodal_values(shared, field)
        grid.set_active_scalars(next(iter(self._maps.states)))
        return grid

    @property
    def scenario(self) -> Scenario:
        """The scenario that was run. A field that was a Python function is now a map of its values."""
        objects = self._objects.given | self._functions

        def restored(place: str, value: Any) -> Any:
            if isinstance(value, str) and value in (stored.FUNCTION, stored.DOLFINX_OBJECT):
                return objects.get(place, functools.partial(_refuse_lost_function, place))
            return value

        settings = validate(with_leaves(self.summary["given"], restored), Path.cwd(), check_files=False)
        scenario = Scenario._of(settings, Path.cwd())
        scenario._saved_model = self.summary.get("model")
        return without_lattice(scenario) if stored.lacks_lattice(self.summary) else scenario

    def plot(self) -> "Figure | None":
        """Draw the result's main picture, which `save` writes as plan.png, sweep.png or fit.png.

        Returns:
            On rank 0 a Matplotlib figure, if the command has a picture. Otherwise None.

        Example:
            >>> wolbfem.load("out/lagoon").plot().savefig("lagoon.pdf")  # doctest: +SKIP
        """
        from wolbfem.results.report.pictures import main_figure

        return main_figure(self._contents) if self._comm.rank == 0 else None

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result to a folder, with its tables, pictures and ParaView files. Call it on every rank.

        Args:
            folder: Where to write. It is made if need be.
            overwrite: Whether to replace an earlier result there. Other files in the folder are kept.

        Example:
            >>> wolbfem.load("out/lagoon").save("out/copy", overwrite=True)  # doctest: +SKIP
        """
        on_root(self._comm, lambda: check_folder(Path(folder), overwrite))
        self._save(Path(folder))

    def __str__(self) -> str:
        return "\n".join(words.describe(self.summary, self.tables))

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, str]:
        """Give the words, the notes and the picture, as a notebook shows them."""
        from wolbfem.results.report.pictures import as_png

        text = "\n".join([str(self), *(f"Note: {note}" for note in self.summary["notes"])])
        page = f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'
        if figure := self.plot():
            picture = base64.b64encode(as_png(figure)).decode()
            page += f'<img style="max-width: 100%" alt="The result" src="data:image/png;base64,{picture}">'
        return {"text/plain": text, "text/html": page}

    def _with_fields(self, method: str) -> SharedMaps:
        if not self._shared.names:
            raise InputError(f"{method}: a result of {self.summary['command']} holds no fields")
        return self._shared

    @property
    def _contents(self) -> Contents:
        return Contents(self.summary, self.tables, self._maps, self._point_maps, self._shared.plan_and_outcome)

    def _save(self, folder: Path, also: Callable[[Path], None] | None = None) -> None:
        """Write the result to a folder that has been checked. `also` adds a command's own files to the draft."""
        comm, parts = self._comm, self._shared.parts
        if parts is None:
            on_root(comm, lambda: self._write(folder, also))
            return
        with shared_scratch(comm, folder) as scratch:
            with shared_failure(comm), naming_write_errors(folder):
                self._write_own_parts(parts, scratch)
            on_root(comm, lambda: self._write(folder, also, sorted(scratch.iterdir())))

    def _write_own_parts(self, parts: Parts, scratch: Path) -> None:
        (scratch / stored.PARTS).mkdir(exist_ok=True)
        for number, arrays in parts.own():
            np.savez(stored.part_path(scratch, number), **arrays)
            write_pieces(self.summary, stored.maps_from(arrays), scratch, number, parts.count)

    def _write(self, folder: Path, also: Callable[[Path], None] | None, written: Sequence[Path] = ()) -> None:
        with staging(folder, self.summary["command"], self._inputs) as draft:
            for path in written:
                path.rename(draft / path.name)
            if self._maps:
                stored.write_maps(self._maps, draft)
            if self._posterior:
                write_posterior(self._posterior, draft)
            if arrays := self._objects.arrays():
                np.savez(draft / stored.OBJECTS, **arrays)
            stored.write_tables(self.tables, draft)
            write_csv_files(self.tables, draft)
            if also:
                also(draft)
            notes = write_views(self._contents, draft, has_result(folder))
            for note in notes:
                log.warning("%s", note)
            summary = self.summary | {"notes": self.summary["notes"] + notes}
            stored.write_summary(summary | inventory(draft, folder, self._inputs), draft)


def load(folder: str | os.PathLike[str], *, comm: Comm = WORLD) -> Result:
    """Read a saved result, on any number of ranks, whichever release wrote it. Call it on every rank.

    Args:
        folder: The output folder of a command, or one that `Result.save` wrote.
        comm: The ranks that are to share the result.

    Returns:
        The `Result`. A sweep has only its table; each of its points is a result under finished/.

    Example:
        >>> import wolbfem
        >>> print(wolbfem.load("out/lagoon"))  # doctest: +SKIP
    """
    path = Path(folder)
    if from_root(comm, lambda: not (path / "summary.json").is_file()):
        raise InputError(f"{path} holds no result: it has no summary.json")
    summary, tables = from_root(comm, lambda: (stored.read_summary(path), stored.read_tables(path)))
    shared, objects = read_shared_maps(path, summary, comm), None
    if stored.OBJECTS in summary.get("files", ()):
        with shared_failure(comm):
            arrays = stored.read_arrays(path / stored.OBJECTS, dict)
        objects = Objects.from_arrays(arrays, comm)
    summary.pop("parts", None)
    result = Result(summary | shared.format_facts(), tables, shared, comm, objects=objects)
    if summary["command"] == "fit":
        result._posterior = on_root(comm, lambda: read_posterior(path))
    return result


def _refuse_lost_function(place: str, _: Array) -> Array:
    raise InputError(f"{place}: was a Python function, which this result could not save; give it again, by `replace`")
